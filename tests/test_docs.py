"""The manual's examples, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from harness import ROOT
from harness.commands import server
from scripts.surface import surface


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
