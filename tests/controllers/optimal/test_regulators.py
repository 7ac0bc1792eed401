"""`optimal` beside tap changers and capacitors, and in command of them."""

import numpy as np
import pytest

from rig import opendss
from rig.closed_loop import played
from rig.needs import REPOSITORY
from rig.scenarios import plant, steady
from voltroom import compare, load_scenario

COMMANDING = {"regulators": True}
HEAD = {"id": "oltc", "from_bus": "1", "to_bus": "2", "setpoint_pu": 1.03}
REGULATED = """\
New Transformer.reg phases=3 buses=[end out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01
New RegControl.oltc transformer=reg winding=2 vreg=124.5 band=2 ptratio=60
New Line.far bus1=out bus2=field r1=5 x1=1 r0=7 x0=3 c1=0 c0=0"""


def curtailed_kw(state):
    return (state.available_kw - state.p_kw).sum()


def test_the_valley_is_held_in_band_for_little_more_than_its_losses_without_control():
    flags = {"steps": 2160, "controller.regulators": True}
    ours = compare(load_scenario(REPOSITORY / "examples/valley.toml", flags), ["optimal"])[
        "optimal"
    ]
    assert ours["out_of_band_s"] == 0 and ours["tap_operations"] <= 12
    assert ours["loss_kwh"] + ours["curtailed_kwh"] <= 1270


@pytest.mark.parametrize("kind", ["balanced", "opendss"])
def test_a_tap_is_lowered_in_place_of_curtailing(kind, tmp_path):
    tables = steady(steps=40, regulator=[HEAD])
    if kind == "opendss":
        file = opendss.lane(tmp_path, REGULATED)
        tables = steady(load_scale=1, steps=40, feeder=str(file), pv=[plant("field", 1000)])
    beside, commanding = (played(tables | {"controller": each}) for each in ({}, COMMANDING))
    assert curtailed_kw(beside.last) > 100 and curtailed_kw(commanding.last) < 1
    assert commanding.last.positions[0] < beside.last.positions[0]
    assert commanding.last.v_pu.min() >= 0.95 and commanding.last.v_pu.max() <= 1.05


def test_a_move_that_costs_more_than_it_saves_is_not_made():
    dear = COMMANDING | {"move_cost_kwh": 1e6}
    run = played(steady(steps=40, regulator=[HEAD], controller=dear))
    assert run.summary["tap_operations"] == 0 and run.last.v_pu.max() <= 1.05


def test_a_bank_that_lifts_the_voltage_is_switched_off_and_comes_back_when_needed():
    outage = [{"at_s": 300, "do": "outage", "plant": "pv14"}]
    bank = {"id": "bank", "bus": "14", "kvar": 600}
    tables = steady(load_scale=0.7, pv=[plant(14, 4000)], steps=60, capacitor=[bank])
    run = played(tables | {"schedule": outage, "controller": COMMANDING})
    assert (run.states[30].positions[0], run.last.positions[0]) == (0, 1)


def test_late_commands_do_not_make_the_tap_overshoot():
    tables = steady(steps=120, regulator=[HEAD], controller=COMMANDING)
    late = played(tables | {"link": [{"direction": "setpoints", "delay_s": 120}]})
    assert late.last.positions[0] < late.states[0].positions[0]
    assert min(state.v_pu.min() for state in late.states) >= 0.95


def test_an_operators_tap_is_left_alone_and_taken_up_where_it_stands():
    held = {"at_s": 0, "do": "regulator", "id": "oltc", "tap": 3}
    schedule = [held, {"at_s": 200, "do": "regulator", "id": "oltc"}]
    run = played(steady(steps=50, regulator=[HEAD], schedule=schedule, controller=COMMANDING))
    assert {state.positions[0] for state in run.states[1:22]} == {3}
    assert run.last.positions[0] < 3


def test_a_rating_is_held_on_an_opendss_feeder(tmp_path):
    file = opendss.lane(tmp_path, "Line.trunk.normamps=50")
    tables = steady(load_scale=1, steps=90, feeder=str(file), pv=[plant("mid", 2500)])
    tables |= {"band_pu": [0.9, 1.1]}
    none, ours = (played(tables | {"controller": {"name": name}}) for name in ("none", "optimal"))
    assert none.summary["loading_max_pct"] > 150
    assert "overload" not in ours.last.alarms
    assert np.nanmax(ours.last.tables["branch"]["loading_pct"]) == pytest.approx(99, abs=1)


def test_an_overload_by_the_load_alone_costs_no_sun(tmp_path):
    file = opendss.lane(tmp_path, "Line.trunk.normamps=10")
    run = played(steady(load_scale=1, steps=20, feeder=str(file), pv=[plant("end", 200)]))
    assert "overload" in run.last.alarms and curtailed_kw(run.last) < 0.1
