import pytest
from playwright.sync_api import expect

from rig.browser import chromium
from rig.processes import Shell

expect.set_options(timeout=40_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    """For processes that a module's tests share."""
    shared = Shell(tmp_path_factory.mktemp("console"))
    yield shared
    shared.close()


class Tabs:
    """Notes each console error, dialog, and request to another host."""

    def __init__(self, browser):
        self._browser, self.contexts, self.faults = browser, [], []

    def open(self, url, query="", tolerate=(), size=(1400, 900), **options):
        def note(line):
            if line.type == "error" and not any(each in line.text for each in tolerate):
                faults.append(line.text)

        faults, viewport = self.faults, {"width": size[0], "height": size[1]}
        self.contexts.append(self._browser.new_context(viewport=viewport, **options))
        page = self.contexts[-1].new_page()
        page.set_default_timeout(40_000)
        page.on("console", note)
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append("a script ran"), dialog.dismiss()))
        page.on("request", lambda asked: asked.url.startswith(url) or faults.append(asked.url))
        page.goto(url + query)
        return page


@pytest.fixture(scope="module")
def tabs(browser):
    """For a page that a module's tests share."""
    shared = Tabs(browser)
    yield shared
    assert shared.faults == []


@pytest.fixture
def visit(browser):
    own = Tabs(browser)
    yield own.open
    for context in own.contexts:
        context.close()
    assert own.faults == []
