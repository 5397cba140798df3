"""A real Chromium, which may load nothing but the page itself."""

import shutil
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

NAMES = ("chromium", "chromium-browser", "google-chrome")


@contextmanager
def chromium():
    """Yield a function that opens a report or a live page, and returns it once it is drawn."""
    installed = next(filter(None, map(shutil.which, NAMES)), None)
    with sync_playwright() as playwright:
        browser, trouble = playwright.chromium.launch(executable_path=installed), []

        def show(path, width=1200, height=1700, **device):
            is_served = str(path).startswith("http://127.0.0.1:")
            own = path if is_served else Path(path).absolute().as_uri()
            size = {"width": width, "height": height}
            page = browser.new_page(viewport=size, offline=not is_served, **device)
            page.set_default_timeout(120_000)
            page.on("pageerror", trouble.append)
            page.on("dialog", trouble.append)
            page.on("console", lambda line: line.type == "error" and trouble.append(line.text))
            page.on(
                "request",
                lambda sent: sent.url.startswith((own, "data:", "blob:")) or trouble.append(sent),
            )
            page.goto(own)
            page.wait_for_selector("body[data-ready]")
            return page

        yield show
        browser.close()
    assert trouble == []
