from itertools import islice

import numpy as np
import pytest

from rig.bench import events_of
from rig.scenarios import cloudy, plant, simulate, steady
from voltroom import Setpoints
from voltroom_controllers.registry import make_controller
from voltroom_simulator.analysis.hunting import Loops
from voltroom_studies.closed_loop.play import play


def volt_var(width_pu, response_s=1):
    v_pu = [1.02 - width_pu / 2, 1.02 + width_pu / 2]
    return {"volt_var": {"v_pu": v_pu, "q_kvar": [500, -500], "response_s": response_s}}


def one_plant(settings):
    return simulate(steady(500, pv=[plant(17, 1200, settings=settings)], step_s=1))


def swing_kvar(settings):
    """What is left of the swing of an inverter that acts on the voltage of a second ago."""
    simulation, curve, q_kvar = one_plant({"q_kvar": 0}), settings["volt_var"], [0.0]
    for _ in range(200):
        wanted = np.interp(simulation.state.terminal_v_pu[0], curve["v_pu"], curve["q_kvar"])
        q_kvar.append(float(wanted + (q_kvar[-1] - wanted) * 10 ** (-1 / curve["response_s"])))
        simulation.apply(Setpoints(pv={"pv17": {"q_kvar": q_kvar[-1]}}))
        simulation.advance()
    return np.ptp(q_kvar[-10:])


@pytest.mark.parametrize(
    ("width_pu", "response_s", "hunts"),
    [(0.06, 1, False), (0.035, 1, True), (0.016, 5, False), (0.009, 5, True)],
)
def test_the_warning_comes_just_when_a_late_inverter_does_hunt(width_pu, response_s, hunts):
    settings = volt_var(width_pu, response_s)
    assert (swing_kvar(settings) > 50) == hunts
    assert bool(events_of(one_plant(settings), "curve_hunts")) == hunts


def test_a_curve_that_is_sent_is_named_at_once_and_not_at_every_repeat():
    simulation, warnings = simulate(steady()), []
    steep = {"volt_watt": {"v_pu": [1.04, 1.041], "p_kw": [1000, 0], "response_s": 1}}
    for command in (volt_var(0.2), steep, steep, volt_var(0.2), steep):
        simulation.apply(Setpoints(pv={"pv33": command}))
        simulation.advance()
        warnings.append(events_of(simulation, "curve_hunts"))
    assert list(map(len, warnings)) == [0, 1, 0, 0, 1]
    assert warnings[1][0].message.startswith("pv33: volt_watt would hunt")


@pytest.fixture
def analyses(monkeypatch):
    calls, worst = [], Loops.worst
    monkeypatch.setattr(Loops, "worst", lambda *given: calls.append(1) or worst(*given))
    return calls


def test_a_hunting_curve_that_changes_at_every_step_gets_one_warning_and_few_analyses(analyses):
    simulation = one_plant({"q_kvar": 0})
    for step in range(300):
        simulation.apply(Setpoints(pv={"pv17": volt_var(0.01 + step * 1e-5)}))
        simulation.advance()
    assert len(events_of(simulation, "curve_hunts")) == 1 and len(analyses) < 15


@pytest.mark.parametrize("objective", ["energy", "deviation"])
def test_the_optimal_controller_gets_no_warning_and_few_analyses(objective, analyses):
    simulation, events = simulate(cloudy(controller={"objective": objective})), []
    controller = make_controller(simulation.scenario.controller, simulation.model)
    list(islice(play(simulation, controller, events.append), 200))
    assert "curve_hunts" not in {event.kind for event in events} and 1 <= len(analyses) <= 3
