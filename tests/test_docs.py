"""The manual's examples, run as they are written."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from scripts.surface import surface
from tests.support.commands import server
from tests.support.needs import ROOT


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


def test_the_readmes_python_runs():
    done = subprocess.run(
        [sys.executable, "-c", blocks("README.md", "python")], capture_output=True, text=True
    )
    assert "{'ward': 'B', 'mean:days': 20.0}]} 0.0098 ETH" in done.stdout, done.stderr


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


def test_the_size_of_the_trusted_code_is_as_stated():
    script = """
import sys
import privacyguard.attestation.platform_choice, privacyguard.cee.http
from privacyguard.keeper import quality, service
from privacyguard.programs import runner, syscalls, warm
for name, module in sys.modules.items():
    name.startswith("privacyguard") and print(module.__file__)
"""
    enclave = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    builtin = ROOT.glob("src/privacyguard/programs/builtin/*.py")
    stated = re.findall(r"\| ([\d,]+) \|$", (ROOT / "docs/architecture.md").read_text(), re.M)
    for files, most in zip((ROOT.glob("contracts/**/*.vy"), enclave, builtin), stated, strict=True):
        lines = sum(len(Path(file).read_text().splitlines()) for file in files)
        assert 0.85 < lines / int(most.replace(",", "")) <= 1, lines
