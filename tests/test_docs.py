"""The manual's examples, run as they are written."""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

from harness import ROOT
from harness.commands import server
from scripts.surface import surface
from tests.support import needs


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def test_the_readmes_python_runs():
    done = subprocess.run(
        [sys.executable, "-c", blocks("README.md", "python")], capture_output=True, text=True
    )
    assert "'days': 5.6, 'error:days': 0.1}]} 0.0098 ETH\nSELECT ward" in done.stdout, done.stderr


def follow(page, tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with server(tmp_path / "home", "devnet"):
        done = subprocess.run(
            ["bash", "-eu", "-c", blocks(page, "sh")],
            cwd=tmp_path,
            env=os.environ | {"PATH": path, "PRIVACYGUARD_HOME": str(tmp_path / "home")},
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stderr
    return [line.split() for line in done.stdout.splitlines()]


def test_the_guides_commands_run(tmp_path):
    lines = follow("docs/guide.md", tmp_path)
    assert ["A", "50", "13.5"] in lines
    assert ["Collected", "0.0098", "ETH."] in lines


def test_the_example_program_gives_the_same_when_tried_and_when_bought(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path, dirs_exist_ok=True)
    lines = follow("docs/writing-programs.md", tmp_path)
    ages = [row.split(",")[1] for row in (tmp_path / "rows.csv").read_text().splitlines()[1:]]
    young = sum(int(age) < 20 for age in ages if age)
    assert lines.count(["0", str(young)]) == 2


def test_the_joint_study_runs_and_its_cox_model_is_that_of_the_joined_rows(tmp_path):
    shutil.copytree(ROOT / "examples/study", tmp_path, dirs_exist_ok=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    folders = [
        Path(sys.executable).parent,
        *(Path(needs.program(n)).parent for n in ("anvil", "jq")),
    ]
    script = "trap 'kill $(jobs -p) 2> /dev/null; wait' EXIT\n" + blocks(
        "docs/joint-study.md", "sh"
    )
    done = subprocess.run(
        ["bash", "-eu", "-c", script.replace("8545", port)],
        cwd=tmp_path,
        env=os.environ | {"PATH": os.pathsep.join([*map(str, folders), os.environ["PATH"]])},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=500,
    )
    assert done.returncode == 0, done.stderr

    visits = pd.concat(
        pd.read_csv(tmp_path / f"{n}.csv", dtype={"national_id": str}) for n in ("north", "south")
    )
    visits["national_id"] = visits.national_id.str.replace("-", "").astype(int)
    rows = visits.merge(pd.read_csv(tmp_path / "deaths.csv"), how="left")
    rows["days"] = (
        pd.to_datetime(rows.died.fillna("2025-12-31")) - pd.to_datetime(rows.admitted)
    ).dt.days
    first = rows.sort_values("admitted").drop_duplicates("national_id")
    terms = pd.DataFrame({"age": first.age, "ward=surgical": first.ward == "surgical"}).astype(
        float
    )
    fit = PHReg(first.days.to_numpy(), terms, first.died.notna().to_numpy(), ties="efron").fit()
    found = json.loads((tmp_path / "cox/result.json").read_text())["rows"]
    assert [row["term"] for row in found] == list(terms)
    assert [row["estimate"] for row in found] == pytest.approx(fit.params, rel=1e-6)
    assert [row["std_error"] for row in found] == pytest.approx(fit.bse, rel=1e-6)

    early = rows[rows.died.notna() & (rows.days <= 90)].national_id.nunique()
    assert f"early_deaths: {round(early, -1)}\n" in done.stdout
    assert f"{5 * round(first.died.count() / 5)}   2\n" in done.stdout
    for words in (
        "Your rows go into `deaths`, and are linked by `national_id` to `visits`, from ",
        "For the safety report",
        "pc.days_between",
        "covariates=age,ward end=died",
        "0 of 19 used",
    ):
        assert words in done.stdout
    assert not re.search(r"(?i)\bearn|owner gets|withdraw", done.stdout)


def test_every_link_between_pages_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_command_and_flag_that_a_page_shows_exists():
    known, shown = set(surface()), 0
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        text = page.read_text().replace("\\\n", " ")
        for command, rest in re.findall(r"(?:^|`|\$ )privacyguard ([a-z]+)([^`\n|]*)", text, re.M):
            if f"privacyguard {command} --json" not in known:
                command += f" {rest.split()[0]}"
            for flag in ("--json", *re.findall(r"--[a-z-]+", rest)):
                assert f"privacyguard {command} {flag}" in known, page
            shown += 1
    assert shown > 30


def test_the_map_names_each_part_of_the_trusted_code_with_its_size():
    page, trusted = (ROOT / "docs/architecture.md").read_text(), ROOT / "src/privacyguard/trusted"
    rows = re.findall(r"^\| (?:\d+ \| )?\**`([^`]+)`.* \| \**([\d,]+)\** \|$", page, re.M)
    parts = {
        f"{part.name}/": part.rglob("*.py")
        for part in trusted.iterdir()
        if (part / "__init__.py").exists()
    }
    parts |= {
        "*.py": trusted.glob("*.py"),
        "trusted/": trusted.rglob("*.py"),
        "contracts/": ROOT.glob("contracts/**/*.vy"),
        "builtin/": trusted.parent.glob("builtin/*.py"),
    }
    assert sorted(name for name, _ in rows) == sorted(parts)
    for name, most in rows:
        lines = sum(len(file.read_text().splitlines()) for file in parts[name])
        assert 0 <= int(most.replace(",", "")) - lines < 100, (name, lines)


def test_each_file_that_the_map_names_exists():
    named = re.findall(r"`([\w/]+\.(?:py|vy|json))`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 20
    for name in named:
        assert [*ROOT.glob(f"src/**/{name}"), *ROOT.glob(f"contracts/**/{name}")], name


def test_no_folder_is_a_heap():
    for top in "src", "tests", "harness", "benchmarks":
        sizes = Counter(
            file.parent for file in (ROOT / top).rglob("*.py") if file.stem != "__init__"
        )
        assert [folder.name for folder, size in sizes.items() if size > 21] in ([], ["builtin"])
