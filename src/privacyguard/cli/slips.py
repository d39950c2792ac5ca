"""The likely fix for a command that failed with two arguments in each other's place."""

import re
import shlex
from collections.abc import Sequence
from itertools import pairwise

_NUMBER, _ADDRESS = r"\d{1,19}", r"0x[0-9a-fA-F]{40}"
_AMOUNT, _FILE = r"[\d.]+ ?[A-Za-z]+", r".*([/\\].*|\.(json|key|txt))"

# For each command, what its first two arguments look like. Empty is anything but the other.
_ORDER = {
    "join": (_NUMBER, ""),
    "query": (_NUMBER, ""),
    "invite": ("", _ADDRESS),
    "contact add": ("", _ADDRESS),
    "account send": (_AMOUNT, ""),
    "account import": ("", _FILE),
    "account export": ("", _FILE),
    "publish": ("", r".*\.toml"),  # the table, and the value of --policy
}


def swapped(arguments: Sequence[str]) -> str:
    """The sentence to add to its error, or nothing."""
    words = list(arguments)
    for command, (first, second) in _ORDER.items():
        start = len(command.split())
        if words[:start] != command.split():
            continue
        pairs = enumerate(pairwise(words[start - 1 :]), start)
        places = [at for at, (before, word) in pairs if _is_argument(before, word)][:2]
        if command == "publish" and "--policy" in words[:-1]:
            places = [*places[:1], words.index("--policy") + 1]
        if len(places) < 2:
            break
        given = [words[at] for at in places]
        fits = [bool(re.fullmatch(first or second, word, re.DOTALL)) for word in given]
        if fits == [not first, bool(first)]:
            words[places[0]], words[places[1]] = reversed(given)
            return f" Did you mean: privacyguard {shlex.join(words)}"
    return ""


def _is_argument(before: str, word: str) -> bool:
    switches = ("--yes", "--json", "--dry-run", "--no-copy")
    return not word.startswith("-") and (
        not before.startswith("-") or before in switches or "=" in before
    )
