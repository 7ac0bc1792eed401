from itertools import islice

import pytest

from rig.bench import act, events_of
from rig.scenarios import cloudy, plant, simulate, steady
from voltroom import Setpoints
from voltroom_controllers.registry import make_controller
from voltroom_simulator.analysis.expectations import verdicts
from voltroom_studies.closed_loop.play import play


def passed(simulation):
    found = verdicts(simulation.scenario.expect, simulation.totals.summary())
    return {verdict.name: verdict.passed for verdict in found}


@pytest.mark.parametrize(("margin", "passes"), [(0.01, True), (-0.01, False)])
def test_each_figure_is_judged_against_its_limit(margin, passes):
    """For 30 s the source is at 1.06 pu, and 120 kW are curtailed."""
    limits = {"out_of_band_s": 30, "curtailed_kwh": 1, "latency_s": 0.2, "v_max_pu": 1.06}
    expect = {name: limit + margin for name, limit in limits.items()} | {"v_min_pu": 1.06 - margin}
    pv = [plant(1, 1000, settings={"p_limit_kw": 880})]
    simulation = simulate(steady(load_scale=0, pv=pv, source_pu=1.06, expect=expect))
    for latency_s in (0.2, 0.1):
        simulation.totals.note_latency(latency_s)
        simulation.advance()
    assert passed(simulation) == dict.fromkeys(expect, passes)


def test_latency_fails_if_no_controller_ever_answered():
    assert passed(simulate(steady(expect={"latency_s": 1}))) == {"latency_s": False}


@pytest.mark.parametrize("tables", [steady(500), cloudy()], ids=["steady", "cloudy"])
@pytest.mark.parametrize(("kvar_per_pu", "hunts"), [(5_000, False), (60_000, True)])
def test_a_controller_with_too_much_gain_is_caught_hunting(tables, kvar_per_pu, hunts):
    simulation = simulate(tables | {"pv": [plant(17, 1200)], "expect": {"hunting_s": 0}})
    for _ in range(100):
        q_kvar = kvar_per_pu * (1.01 - simulation.state.terminal_v_pu[0])
        simulation.apply(Setpoints(pv={"pv17": {"q_kvar": q_kvar}}))
        simulation.advance()
    assert passed(simulation) == {"hunting_s": not hunts}
    assert bool(events_of(simulation, "hunting")) == hunts


@pytest.mark.parametrize("name", ["none", "ieee1547", "optimal"])
def test_following_clouds_is_not_hunting(name):
    simulation = simulate(cloudy(controller={"name": name}, expect={"hunting_s": 0}))
    controller = make_controller(simulation.scenario.controller, simulation.model)
    list(islice(play(simulation, controller), 500))
    assert passed(simulation) == {"hunting_s": True}


def test_a_run_that_collapsed_does_not_pass_on_its_other_steps():
    expect = {"v_min_pu": 0.9, "v_max_pu": 1.1, "loss_kwh": 1000, "curtailed_kwh": 1000}
    simulation = simulate(steady(pv=[], expect=expect))
    assert passed(simulation) == dict.fromkeys(expect, True)
    for scale in (50, 1):
        act(simulation, "load", scale=scale)
        simulation.advance()
    assert passed(simulation) == dict.fromkeys(expect, False)
