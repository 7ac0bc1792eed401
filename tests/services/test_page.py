import httpx
from playwright.sync_api import expect

from rig.browser import chromium_page
from rig.scenarios import cloudy, write
from rig.waiting import until

HOSTILE = "<img src=x onerror=alert(1)>"


def test_the_page_shows_a_live_feeder_with_nothing_from_another_host(voltroom, tmp_path):
    tables = cloudy()
    tables["pv"][0]["id"] = HOSTILE
    run = voltroom.run(write(tmp_path, tables), "--speed", 100, "--controller", "ieee1547")
    with chromium_page() as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", errors.append)
        page.on("console", lambda line: line.type == "error" and errors.append(line.text))
        page.goto(run.page_url)
        expect(page.locator("#clock")).to_contain_text("2007-04-20 12:", timeout=60_000)

        for shown in ("#clock", "#v-max", "#irradiance", "#pv", "#load", "#losses", "#plants"):
            first = page.locator(shown).text_content()
            expect(page.locator(shown)).not_to_have_text(first, timeout=30_000)
        for canvas in page.locator("#profile, #trends canvas").all()[:3]:
            first = canvas.evaluate("canvas => canvas.toDataURL()")
            until(lambda c=canvas, first=first: c.evaluate("c => c.toDataURL()") != first)
        expect(page.locator("#alarms")).to_contain_text("above 1.05", timeout=30_000)
        expect(page.locator("#run-facts")).to_contain_text("synthetic clouds")
        assert page.locator("#plants td").first.text_content() == HOSTILE
        assert errors == []
        assert all(url.startswith(run.page_url) for url in requests)

        run.stop()
        expect(page.locator("#condition")).to_have_text("Run ended")


def test_on_loopback_a_request_for_another_host_name_is_refused(voltroom, mosquitto):
    url = voltroom("console", "--mqtt", mosquitto.url).page_url
    with httpx.Client(trust_env=False, timeout=60) as client:
        assert client.get(url).status_code == 200
        assert client.get(url, headers={"Host": "elsewhere.example"}).status_code == 400
