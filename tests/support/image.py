"""A Python like the image's: it has a copy of `trusted/`, and finds only the image's libraries."""

import shutil
import sysconfig
import venv
from importlib.metadata import packages_distributions, requires
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from harness import ROOT

# The libraries stay where they are. Those that the image lacks are not found there.
_SITE = """
import sys
sys.path.append({site!r})
finder = sys.path_hooks[-1]({site!r})
find = finder.find_spec
finder.find_spec = lambda name, target=None: None if name in {absent!r} else find(name, target)
sys.path_importer_cache[{site!r}] = finder
"""


def libraries():
    lines = (ROOT / "deploy/libraries.txt").read_text().splitlines()
    return [Requirement(line) for line in lines if not line.startswith("#")]


def _installed():
    seen, unread = set(), libraries()
    while unread:
        wanted = unread.pop()
        for extra in ("", *wanted.extras):
            if (key := (canonicalize_name(wanted.name), extra)) not in seen:
                seen.add(key)
                needs = map(Requirement, requires(wanted.name) or ())
                unread += [n for n in needs if not n.marker or n.marker.evaluate({"extra": extra})]
    return {name for name, _ in seen}


def build(folder):
    """Returns its interpreter."""
    venv.create(folder, symlinks=True)
    own = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    shutil.copytree(ROOT / "src/privacyguard/trusted", own / "privacyguard/trusted")
    installed = _installed()
    absent = {
        module
        for module, names in packages_distributions().items()
        if installed.isdisjoint(map(canonicalize_name, names))
    }
    site = sysconfig.get_path("purelib")
    (own / "image_site.py").write_text(_SITE.format(site=site, absent=absent | {"privacyguard"}))
    (own / "image_site.pth").write_text("import image_site\n")
    return folder / "bin/python"
