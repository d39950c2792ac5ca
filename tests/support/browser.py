"""Chromium, which talks to loopback alone."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support import needs

_QUIET = ["--disable-gpu", "--disable-quic", "--no-proxy-server"]
_QUIET += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=needs.chromium(), args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()
