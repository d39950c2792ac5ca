"""Landlock: the process may read beneath some paths, and do nothing else to any file."""

import ctypes
import os
import struct
from collections.abc import Iterable
from pathlib import Path

# These numbers are the same on every architecture.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_PR_SET_NO_NEW_PRIVS = 38
_READ_FILE, _READ_DIR = 1 << 2, 1 << 3
_PATH_BENEATH = 1

# How many file rights each version of the interface knows.
_RIGHTS = {1: 13, 2: 14, 3: 15, 4: 15}
_LATEST_RIGHTS = 16


def restrict(readable: Iterable[Path]) -> None:
    """Binds this thread and those that it starts. Raises OSError where there is no Landlock."""
    version = _call("syscall", _CREATE_RULESET, 0, 0, 1)
    handled = struct.pack("=Q", (1 << _RIGHTS.get(version, _LATEST_RIGHTS)) - 1)
    ruleset = _call("syscall", _CREATE_RULESET, handled, len(handled), 0)
    for path in readable:
        if path.exists():
            descriptor = os.open(path, os.O_PATH)
            rights = _READ_FILE | _READ_DIR if path.is_dir() else _READ_FILE
            rule = struct.pack("=Qi", rights, descriptor)
            _call("syscall", _ADD_RULE, ruleset, _PATH_BENEATH, rule, 0)
            os.close(descriptor)
    _call("prctl", _PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    _call("syscall", _RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)


def _call(function: str, *arguments: int | bytes) -> int:
    words = (ctypes.c_long(a) if isinstance(a, int) else ctypes.c_char_p(a) for a in arguments)
    answer: int = getattr(ctypes.CDLL(None, use_errno=True), function)(*words)
    if answer < 0:
        raise OSError(ctypes.get_errno(), "Landlock is not available")
    return answer
