"""The system's Chromium, driven by Playwright."""

import os
import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

DEADLINE_MS = 120_000


def chromium_path():
    names = (os.environ.get("TIELINE_CHROMIUM", "chromium"), "chromium-browser", "google-chrome")
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=["--disable-gpu"])
        try:
            yield browser
        finally:
            browser.close()


class Tab:
    """A page, with the errors on its console and the addresses that it asked for."""

    def __init__(self, browser, width=1440, height=860):
        self.page = browser.new_page(viewport={"width": width, "height": height})
        self.page.set_default_timeout(DEADLINE_MS)
        self.errors, self.requests = [], []
        self.page.on("console", lambda message: message.type == "error" and self.errors.append(message.text))
        self.page.on("pageerror", lambda error: self.errors.append(error.stack))
        self.page.on("request", lambda request: self.requests.append(request.url))

    def open(self, address):
        """Returns once the verdict, the map and the charts in sight are drawn."""
        self.page.goto(address)
        self.page.wait_for_selector("body[data-drawn=true]")
        return self.page
