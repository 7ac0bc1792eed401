from contextlib import contextmanager

from rig import needs

_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    program = needs.program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        yield browser
        browser.close()


@contextmanager
def chromium_page(width=1400, height=900, **options):
    with chromium() as browser:
        yield browser.new_page(viewport={"width": width, "height": height}, **options)
