"""A real browser, in which any complaint from a page, or any request for the network, fails the test."""

import os
import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("google-chrome", "chromium", "chromium-browser"))), None)
    if not program:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("no Chromium or Chrome on the PATH")
    with sync_playwright() as playwright:
        quiet = ["--disable-gpu", "--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND"]
        yield playwright.chromium.launch(executable_path=program, args=quiet)


@pytest.fixture
def visit(browser):
    """``visit(path, width)`` opens a file on a laptop, or under 600 pixels on a phone with a touch screen."""
    pages, faults = [], []

    def visit(path, width=1366):
        phone = width < 600
        size = {"width": width, "height": 844 if phone else 768}
        page = browser.new_page(offline=True, viewport=size, has_touch=phone, is_mobile=phone)
        pages.append(page)
        page.set_default_timeout(120_000)
        page.on("pageerror", faults.append)
        page.on("console", lambda said: said.type in ("error", "warning") and faults.append(said.text))
        page.on(
            "request",
            lambda asked: (
                asked.is_navigation_request() or asked.url.startswith("data:") or faults.append(asked.url)
            ),
        )
        page.goto(path.as_uri())
        return page

    yield visit
    for page in pages:
        page.close()
    assert faults == []
