"""Reports in a real browser, which is the machine's own Chromium."""

import contextlib
import io
import shutil

import pytest
from playwright.sync_api import sync_playwright
from pypdf import PdfReader


@contextlib.contextmanager
def opened(path, **options):
    """Open a page. It must ask for no other file, and raise no error."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("Chromium is not installed")
    faults = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page = browser.new_page(offline=True, **options)
        page.on("request", lambda request: faults.append(request.url))
        page.on("pageerror", faults.append)
        page.on("console", lambda message: faults.append(message.text))
        page.goto(path.as_uri())
        yield page
        browser.close()
    assert faults == [path.as_uri()]


def printed_pages(page):
    return [each.extract_text() for each in PdfReader(io.BytesIO(page.pdf(format="A4"))).pages]


def point_at(page, map_, x, y):
    """Move the pointer to some shares of a map's width and height, and read what it shows."""
    map_.scroll_into_view_if_needed()
    box = map_.bounding_box()
    page.mouse.move(box["x"] + x * box["width"], box["y"] + y * box["height"])
    return map_.locator("output").inner_text()
