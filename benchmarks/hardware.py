"""The machine that the figures come from. Needs Linux."""

import os
import platform
import re
from pathlib import Path

import numpy as np


def describe():
    cpu = Path("/proc/cpuinfo").read_text()
    model = re.search(r"model name\s*: (.*)", cpu)
    widest = next((name for name in ("avx512f", "avx2") if name in cpu), platform.machine())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return (
        f"Hardware: {'a virtual machine with ' if 'hypervisor' in cpu else ''}"
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else 'an unnamed processor'} "
        f"({widest}) and {memory:.0f} GiB. Linux, Python {platform.python_version()}, "
        f"NumPy {np.__version__}."
    )
