"""A controller that decides less often than the steps, on realistic inverters."""

import pytest

from rig.scenarios import cloudy, simulate, steady, write
from voltroom import compare, load_scenario, messages
from voltroom.controller.loop import ControlLoop
from voltroom_simulator.model.setpoints import Setpoints


def test_a_users_class_is_asked_once_a_period_and_its_setpoints_last(tmp_path):
    asked = []

    class Absorbing:
        def __init__(self, model):
            pass

        def decide(self, state):
            asked.append((state.step, state.q_kvar[2]))
            return {"pv": {"pv17": {"q_kvar": -100}}}

    scenario = load_scenario(write(tmp_path, steady(500, steps=70, controller={"period_s": 300})))
    compare(scenario, [Absorbing])
    assert [step for step, _ in asked] == [0, 30, 60]
    assert [q_kvar for _, q_kvar in asked[1:]] == [-100, -100]


def test_an_outside_programs_setpoints_outlast_the_period():
    simulation = simulate(steady(500, controller={"name": "external", "period_s": 300}))
    simulation.apply(Setpoints(pv={"pv17": {"q_kvar": -100}}))
    assert [simulation.advance().commander[2] for _ in range(151)] == ["mqtt"] * 150 + ["own"]


def test_a_live_controller_that_misses_a_periods_first_state_decides_on_the_next():
    simulation = simulate(steady(500, controller={"period_s": 50}))
    loop, decided = ControlLoop("run", simulation.model, simulation.scenario.controller), []
    for step in range(1, 13):
        state = simulation.advance()
        if step != 5 and b'"why"' in messages.encode_setpoints(loop.answer(state)):
            decided.append(step)
    assert decided == [1, 6, 10]


@pytest.mark.parametrize("via", ["mqtt", "modbus"])
def test_lockstep_gives_the_offline_result(via, voltroom, tmp_path):
    inverters = {"delay_s": 1, "reports_available": False, "v_sensor_gain": 0.995}
    scenario = write(tmp_path, cloudy(steps=40, controller={"period_s": 100}, inverters=inverters))
    summary = voltroom.run(scenario, "--speed", "max", "--transport", via).result()
    offline = compare(load_scenario(scenario), ["optimal"])["optimal"]
    assert summary["timeouts"] == 0
    for name in ("loss_kwh", "pv_kwh", "reactive_kvarh", "v_max_pu"):
        assert summary[name] == pytest.approx(offline[name], rel=1e-9 if via == "mqtt" else 5e-3)
