"""How long the command takes to show its help."""

import compileall
import subprocess
import sys
from pathlib import Path

import privacyguard
from benchmarks.clock import in_turns, timed
from benchmarks.report import Report, table, target


def _seconds(*command):
    return timed(subprocess.check_call, command, stdout=subprocess.DEVNULL)[0]


def compare(setting):
    compileall.compile_dir(Path(privacyguard.__file__).parent, quiet=1)  # as an install does
    bare, helped = in_turns(
        setting.size(21, 1),
        lambda: _seconds(sys.executable, "-c", "pass"),
        lambda: _seconds(Path(sys.executable).with_name("privacyguard"), "--help"),
    )
    times = [f"{seconds * 1000:.0f} ms" for seconds in (bare, helped)]
    return Report(
        table(("`python -c pass`", "`privacyguard --help`"), [times]),
        target("at most 12 times as long", f"{helped / bare:.1f} times"),
    )
