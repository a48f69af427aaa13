"""A real Chromium, whose pages fail the test on any script error or any request to another host."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.support.servers import missing

QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
DESKTOP = {"viewport": {"width": 1440, "height": 900}}
PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}


@contextmanager
def chromium():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        missing("chromium")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=path, args=QUIET) as browser:
        yield browser


@contextmanager
def visit(browser, url, device=DESKTOP, **options):
    """The browser's own zone is far from any site's in the tests."""
    faults = []

    def heard(message):
        is_network = "Failed to " in message.text or "TimeoutError" in message.text
        if message.type in ("error", "warning") and not is_network:
            faults.append(message.text)

    with browser.new_context(timezone_id="America/Anchorage", **device, **options) as context:
        page = context.new_page()
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("console", heard)
        page.on("request", lambda request: request.url.startswith((url, "data:")) or faults.append(request.url))
        page.goto(url)
        try:
            yield page
        finally:
            print(*faults, sep="\n")
    assert not faults


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]


def inked_share(canvas):
    """The share of a chart's pixels that are dark, as its lines and bars are and its grid is not."""
    return canvas.evaluate(
        """(canvas) => {
            const { data } = canvas.getContext("2d").getImageData(120, 0, canvas.width - 120, canvas.height - 25);
            let dark = 0;
            for (let at = 0; at < data.length; at += 4) dark += data[at + 3] > 128 && data[at] < 190;
            return dark / (data.length / 4);
        }"""
    )
