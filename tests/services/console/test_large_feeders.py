import numpy as np
from playwright.sync_api import expect

from rig import needs
from rig.console import find, painted, paused_run, pixels
from rig.scenarios import plant, steady


def test_ten_thousand_buses_are_laid_out_and_a_search_zooms_to_one(voltroom, tmp_path, visit):
    back = np.random.default_rng(0).integers(1, 20, 10_000)
    rows = [f"n{max(far - back[far], 0)},n{far},0.005,0.005,0.3,0.1" for far in range(1, 10_000)]
    (tmp_path / "big.csv").write_text("\n".join(["from,to,r_ohm,x_ohm,p_kw,q_kvar", *rows]))
    tables = steady(feeder="big.csv", kv=12.66, name="big", pv=[plant("n9990", 500)])
    client = paused_run(voltroom, tables, "ieee1547")
    page = visit(client.url)
    painted(page, client.step())
    across = [x for x, _ in pixels(page, "#diagram", "wire")]
    assert max(across) - min(across) > 0.7 * page.locator("#diagram").bounding_box()["width"]
    find(page, "n7777")
    assert float(page.locator("#diagram").get_attribute("data-zoom")) > 10


def test_the_8500_node_feeder_is_drawn_on_its_map(voltroom, visit):
    master = needs.shared_file("opendss/8500-Node/Master.dss")
    tables = steady(feeder=str(master), name="big", pv=[plant("m1026808", 500)])
    client = paused_run(voltroom, tables, "ieee1547")
    page = visit(client.url)
    painted(page, client.step())
    expect(page.locator("#on-map")).to_have_attribute("aria-pressed", "true")
    expect(page.locator("#selected")).to_have_text("pvm1026808")
    assert pixels(page, "#diagram", "sun")
    find(page, "sx3312692a.1")
    expect(page.locator("#selected-facts")).to_contain_text("0.21 kV")
