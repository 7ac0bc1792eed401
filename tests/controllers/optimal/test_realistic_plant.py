"""On inverters with a delay. The limits on the fast day lie between what a separate plant model
gave for fixed curves set by hand (194 s, 2,829 kWh) and for the AC optimum (0 s, 2,282 kWh)."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rig.closed_loop import played
from rig.scenarios import SIX_PLANTS_KW, cloudy, fast_day, plant, simulate, steady
from voltroom import load_scenario
from voltroom_controllers.registry import make_controller
from voltroom_studies.closed_loop.play import play

DATA = Path(__file__).parents[2] / "data"
QUICKLY = {"stability": {"enabled": False}, "harmonics": {"enabled": False}}
REALISTIC = {"step_s": 1, "inverters": {"delay_s": 1}, "controller": {"period_s": 10}, **QUICKLY}


def outcome(tables):
    """The summary with `spent_kwh`, and the kinds of event."""
    simulation, events = simulate(tables | QUICKLY), []
    controller = make_controller(simulation.scenario.controller, simulation.model)
    for _ in play(simulation, controller, events.append):
        pass
    summary = simulation.totals.summary()
    summary["spent_kwh"] = summary["loss_kwh"] + summary["curtailed_kwh"]
    return summary, {event.kind for event in events}


def spent_kw(state):
    return state.loss_kw + (state.available_kw - state.p_kw).sum()


def demo(late_s, name="optimal"):
    link = [{"direction": "setpoints", "delay_s": late_s}]
    changes = {"steps": 1441, "controller.name": name, "inverters.delay_s": 1, "link": link}
    return load_scenario(None, changes).model_dump(exclude_unset=True) | QUICKLY


def test_it_holds_the_fast_day_for_less_than_fixed_curves_spend():
    summary, kinds = outcome(fast_day())
    assert summary["out_of_band_s"] <= 232 and 2282 < summary["spent_kwh"] <= 2600
    assert not kinds & {"curves_softened", "plants_not_following", "controller_late", "curve_hunts"}


def test_strict_holds_the_band_through_cloud_edges():
    summary, _ = outcome(fast_day(controller={"strict": True}))
    assert summary["out_of_band_s"] <= 70 and summary["v_max_pu"] <= 1.053
    assert summary["spent_kwh"] <= 2850


def test_within_the_ranges_of_ieee_1547_no_curve_is_refused_and_little_is_lost():
    summary, _ = outcome(fast_day(midday=True, inverters={"curve_limits": "ieee1547"}))
    assert summary["curves_refused"] == 0
    assert summary["out_of_band_s"] <= 141 and summary["spent_kwh"] <= 750


def test_a_rating_is_held_on_its_ten_minute_rms():
    summary, _ = outcome(fast_day(midday=True, feeder=str(DATA / "control/rated_feeder.toml")))
    assert summary["loading_10min_max_pct"] <= 100 < summary["loading_max_pct"]
    assert 1339 < summary["spent_kwh"] <= 1600


def test_a_decision_each_minute_is_enough():
    summary, kinds = outcome(fast_day(midday=True, controller={"period_s": 60}))
    assert summary["out_of_band_s"] <= 200 and "controller_late" not in kinds


@pytest.mark.parametrize("limits", ["none", "ieee1547"])
@pytest.mark.parametrize("gains", [[0.99] * 6, [1.01] * 6, [1.01, 0.99, 0.993, 1.0, 1.008, 0.99]])
def test_biased_sensors_are_corrected_and_reported(gains, limits):
    def settled(gains):
        sited = zip(SIX_PLANTS_KW.items(), gains, strict=True)
        pv = [plant(bus, kw, v_sensor_gain=gain, curve_limits=limits) for (bus, kw), gain in sited]
        return played(steady(pv=pv, steps=300, **REALISTIC))

    true, run = settled([1.0] * 6), settled(gains)
    assert max(state.v_pu.max() for state in run.states[-100:]) <= 1.05
    assert spent_kw(run.last) == pytest.approx(spent_kw(true.last), rel=0.02)
    assert "pv14" in run.why["alerts"]["sensors_biased"] and not true.why["alerts"]


@pytest.mark.parametrize("period_s", [1, 5, 10])
@pytest.mark.parametrize("delay_s", [2, 3])
def test_hunting_on_a_delay_that_it_was_not_told_is_found_and_ended(delay_s, period_s):
    changes = {"inverters": {"delay_s": delay_s}, "controller": {"period_s": period_s}}
    run = played(steady(steps=660, **REALISTIC | changes))
    swings = [
        max(
            np.ptp([getattr(state, power) for state in minute], axis=0) / run.model.plants.rated_kva
        )
        for minute in (run.states[30:60], run.states[600:])
        for power in ("q_kvar", "p_kw")
    ]
    assert swings[0] > 0.01 and max(swings[2:]) < 0.01
    assert "curves_softened" in run.why["alerts"] and run.last.v_pu.max() <= 1.05
    assert "plants_not_following" not in run.why["alerts"]


def test_hunting_between_clouds_is_ended_too():
    untold, told = (
        outcome(fast_day(midday=True, inverters={"delay_s": 3}, controller=controller))
        for controller in ({}, {"inverter_delay_s": 3})
    )
    assert "curves_softened" in untold[1] - told[1]
    assert untold[0]["spent_kwh"] < 1.05 * told[0]["spent_kwh"] and untold[0]["hunting_s"] < 400


@pytest.mark.parametrize("link", [{}, {"v_noise": 0.002, "power_noise": 0.01}])
def test_neither_noise_nor_steady_sun_is_taken_for_hunting_or_for_a_bias(link):
    _, kinds = outcome(steady(steps=1800, link=[link], **REALISTIC))
    assert not kinds & {"curves_softened", "sensors_biased", "plants_not_following"}


@pytest.mark.parametrize("late_s", [30, 60, 300])
def test_late_setpoints_do_no_harm(late_s):
    run, (standard, _) = played(demo(late_s)), outcome(demo(0, "ieee1547"))
    assert run.spent_kwh <= 1.4 * standard["spent_kwh"]
    assert run.summary["v_min_pu"] >= 0.95 and run.summary["out_of_band_s"] <= 720
    assert run.why["late_s"] == late_s
    assert ("controller_late" in run.why["alerts"]) == (late_s > 45)
    for setpoints in run.answers:
        assert all(command.volt_watt.v_pu[0] >= 1.03 for command in setpoints.pv.values())
    assert (run.answers[-1].pv == run.answers[-500].pv) == (late_s > 45)


def test_only_a_plant_whose_link_is_out_gets_fixed_curves_and_only_until_it_is_back():
    link = {"plants": ["pv17"], "direction": "setpoints", "outages_s": [[100, 400]]}
    run = played(steady(800, steps=80, link=[link]))
    assert run.answers[30].why["alerts"]["controller_late"].endswith("fixed curves: pv17.")
    assert max(state.v_pu.max() for state in run.states[25:40]) <= 1.05
    assert not run.why["alerts"]
    assert spent_kw(run.last) == pytest.approx(spent_kw(run.states[9]), rel=0.01)


def test_forty_roofs_on_a_resistive_cable_settle_near_the_optimum():
    summary, _ = outcome(load_scenario(DATA / "control/lv.toml").model_dump(exclude_unset=True))
    assert summary["out_of_band_s"] <= 60 and 50.7 < summary["spent_kwh"] <= 53.5


@pytest.mark.parametrize("source_pu", [1.07, 1.08])
def test_a_band_out_of_reach_is_reported_and_costs_little_sun(source_pu):
    tables = steady(source_pu=source_pu, pv=[plant(17, 600), plant(33, 600)], steps=40)
    run, unity = played(tables), played(tables | {"controller": {"name": "none"}})
    assert "cannot be reached" in run.why["alerts"]["band_not_held"] and not run.why["holds_band"]
    assert run.last.p_kw == pytest.approx(run.last.available_kw, rel=0.01)
    assert run.last.v_pu.max() <= unity.last.v_pu.max()


def test_a_band_out_of_reach_does_not_let_the_voltage_run_away():
    assert played(steady(source_pu=1.08, steps=40)).last.v_pu.max() <= 1.10


def without(share, *fields):
    random = np.random.default_rng(1)

    def spoil(values):
        return np.where(random.random(np.shape(values)) < share, np.nan, values)[()]

    return lambda state: replace(state, **{name: spoil(getattr(state, name)) for name in fields})


BY_BUS = "v_pu", "angle_deg", "load_kw", "load_kvar"
BY_PLANT = "p_kw", "q_kvar", "available_kw", "terminal_v_pu"


@pytest.mark.parametrize(
    ("share", "fields"),
    [
        (0.2, (*BY_BUS, *BY_PLANT, "head_kw")),
        (1, BY_BUS),
        (1, ("available_kw",)),
        (1, ("terminal_v_pu", "q_kvar")),
    ],
    ids=["some of all", "the buses", "available power", "terminals and Q"],
)
def test_it_works_with_missing_values(share, fields):
    tables = cloudy(steps=300, **QUICKLY)
    whole, run = played(tables), played(tables, receiving=without(share, *fields))
    assert all(len(setpoints.pv) == 6 for setpoints in run.answers)
    assert run.summary["out_of_band_s"] <= whole.summary["out_of_band_s"] + 0.03 * 3000
    assert run.spent_kwh < 1.15 * whole.spent_kwh
    assert "nan" not in "".join(run.why["plants"].values())


def test_its_reasons_agree_with_the_state_that_they_answer():
    run = played(fast_day(midday=True, steps=3600, **QUICKLY))
    told_curtailed = left_band = planned = 0
    for setpoints in run.answers:
        state, why = run.states[setpoints.step], setpoints.why
        if state.v_pu.max() > 1.05:
            left_band += 1
            assert not why["holds_band"]
        for k, sentence in enumerate(why["plants"].values()):
            now, _, plan = sentence.partition(". Plan for ")
            q_kvar, *curtailed_kw = re.findall(r"([\d,]+) k(?:var|W)", now.replace(",", ""))
            assert float(q_kvar) == round(abs(state.q_kvar[k])) and "curtailing" not in plan
            shortfall_kw = state.available_kw[k] - state.p_kw[k]
            assert float(*curtailed_kw or [0]) == pytest.approx(shortfall_kw, abs=1.3)
            told_curtailed, planned = told_curtailed + len(curtailed_kw), planned + bool(plan)
    assert told_curtailed and left_band and planned
