"""The peak memory of each process that this one has started. Needs Linux."""

import os
import re
import threading
from contextlib import contextmanager, suppress
from pathlib import Path


def descendants(pid):
    for listing in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            for child in map(int, listing.read_text().split()):
                yield child
                yield from descendants(child)


def megabytes(pid, field):
    """`field` is VmHWM for the peak, or VmRSS for now."""
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0


@contextmanager
def peaks():
    """Yields a dict that fills with megabytes, by the last words of each process's command."""
    found, done = {}, threading.Event()

    def watch():
        while not done.wait(0.05):
            with suppress(OSError):
                for pid in descendants(os.getpid()):
                    words = Path(f"/proc/{pid}/cmdline").read_text().split("\0")
                    if "-m" in words:
                        name = " ".join(words[words.index("-m") + 1 :][:2])
                        found[name] = max(found.get(name, 0), megabytes(pid, "VmHWM"))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield found
    finally:
        done.set()
        thread.join()
