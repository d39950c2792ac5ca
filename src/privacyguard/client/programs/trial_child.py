"""Inside the child of a free trial: as a real run, but it tells all that goes wrong."""

import traceback
from collections.abc import Iterator

from privacyguard.trusted.sandbox import runner


def work(items: Iterator[bytearray]) -> bytes:
    try:
        return b"+" + runner.work(items)
    except BaseException as error:
        # Our own frames would only bury the author's.
        report = traceback.TracebackException.from_exception(error)
        ours = (__file__, runner.__file__)
        report.stack[:] = [
            frame
            for frame in report.stack
            if frame.filename not in ours and "importlib" not in frame.filename
        ]
        return b"-" + "".join(report.format())[-20_000:].encode(errors="backslashreplace")
