import shutil
from pathlib import Path

import pytest

import privacyguard
from privacyguard.dev.simulator.measure import PACKAGE, measure, measure_package


def write(package, name, text):
    (package / name).parent.mkdir(parents=True, exist_ok=True)
    (package / name).write_text(text)


def both(package):
    return {role: measure_package(package, role) for role in ("keeper", "cee")}


@pytest.mark.parametrize(
    ("name", "affected"),
    [
        ("errors.py", {"keeper", "cee"}),
        ("chain/market.json", {"keeper", "cee"}),
        ("bundles/cee/program.toml", {"keeper", "cee"}),
        ("keeper/core.py", {"keeper"}),
        ("cee/core.py", {"cee"}),
        ("cee/__pycache__/core.pyc", set()),
        ("cee/.mypy_cache/core.json", set()),
    ],
)
def test_a_changed_byte_changes_the_measurement_of_the_roles_that_run_it(tmp_path, name, affected):
    write(tmp_path, name, "a")
    before = both(tmp_path)
    write(tmp_path, name, "b")
    assert {role for role, value in both(tmp_path).items() if value != before[role]} == affected


def test_a_renamed_file_changes_the_measurement(tmp_path):
    write(tmp_path, "a.py", "code")
    before = measure_package(tmp_path, "cee")
    (tmp_path / "a.py").rename(tmp_path / "b.py")
    assert measure_package(tmp_path, "cee") != before


def test_two_files_do_not_measure_as_one(tmp_path):
    write(tmp_path, "two/a.py", "x")
    write(tmp_path, "two/b.py", "y")
    write(tmp_path, "one/a.py", "xb.pyy")
    assert measure_package(tmp_path / "one", "cee") != measure_package(tmp_path / "two", "cee")


def test_the_measurement_does_not_depend_on_where_the_package_is(tmp_path):
    first = shutil.copytree(PACKAGE, tmp_path / "checkout")
    second = shutil.copytree(
        first,
        tmp_path / ".venv" / "dev" / "privacyguard",
        ignore=shutil.ignore_patterns("__pycache__"),
        copy_function=shutil.copyfile,
    )
    assert both(first) == both(second)


def test_only_the_trusted_folder_is_measured():
    assert Path(privacyguard.__file__).resolve().with_name("trusted") == PACKAGE
    assert measure("cee") == measure_package(PACKAGE, "cee") != measure("keeper")
