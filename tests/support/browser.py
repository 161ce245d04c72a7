"""Headless Chromium, and a page that is watched for faults."""

import os
import shutil
from contextlib import contextmanager

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

MARKUP = '"></td></style><script>document.title="run"</script><img src=x onerror="document.title=`run`">&amp;'
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

expect.set_options(timeout=60_000)


@contextmanager
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        missing = pytest.fail if os.environ.get("CI", "").lower() in ("true", "1") else pytest.skip
        missing("install Chromium to test the web pages: apt-get install chromium")
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=program, args=QUIET) as opened,
    ):
        yield opened


@contextmanager
def visit(browser, server, path="/", **options):
    """A page of the console. It may ask nothing of another server, break no policy and raise no error."""
    with browser.new_context(base_url=f"http://{server.http}", **options) as context:
        page, urls, problems = context.new_page(), [], []
        page.set_default_timeout(60_000)
        page.on("request", lambda request: urls.append(request.url))
        page.on("pageerror", problems.append)
        page.on("response", lambda response: response.status == 500 and problems.append(response.url))
        page.on("console", lambda message: "Policy" in message.text and problems.append(message.text))
        page.goto(path)
        yield page
    assert problems == []
    assert all(url.startswith(f"http://{server.http}/") for url in urls)


def serious_faults(page):
    """What axe finds that would keep some people from using the page."""
    found = Axe().run(page).response["violations"]
    return [
        (fault["id"], node["html"])
        for fault in found
        if fault["impact"] in ("serious", "critical")
        for node in fault["nodes"]
    ]
