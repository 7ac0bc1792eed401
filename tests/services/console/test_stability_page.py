from playwright.sync_api import expect

from rig.browser import chromium_page
from rig.scenarios import plant, steady, write

HOSTILE = "<img src=x onerror=alert(1)>"


def test_the_page_shows_stability_harmonics_machines_and_a_collapse(voltroom, tmp_path):
    tables = steady(
        feeder="tahsai34",
        load={"extra": [{"bus": "27", "kw": 10_000}]},
        machine=[{"id": HOSTILE, "bus": "12", "units": 10}],
        pv=[plant(30, 1)],
        harmonics={"background_pct": 25},
        step_s=1,
    )
    run = voltroom.run(write(tmp_path, tables), "--speed", 5, "--controller", "none")
    with chromium_page() as page:
        errors, panel = [], page.locator("#tables")
        page.on("pageerror", errors.append)
        page.goto(run.page_url)

        def shows(tab, text):
            page.locator("#tabs").get_by_text(tab).click(timeout=60_000)
            expect(panel).to_contain_text(text, timeout=60_000)

        def set_output(kw):
            action = {"do": "machine", "id": HOSTILE, "output_kw": kw}
            page.evaluate(
                "async (action) => (await import('./static/actions.js')).act(action)", action
            )

        shows("Stability", "0.204 on 11-12")
        shows("Harmonics", "voltage THD 5 %")
        shows("Machines", f"{HOSTILE}0.91610,000")
        set_output(1200)
        shows("Stability", "The feeder has collapsed.")
        expect(page.locator("#condition")).to_contain_text("Collapsed", timeout=60_000)
        set_output(1000)
        shows("Stability", "0.204 on 11-12")
        assert errors == []
