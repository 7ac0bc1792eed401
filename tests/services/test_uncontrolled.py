import math

import pytest

from rig.scenarios import cloudy, simulate
from voltroom.simulator.uncontrolled import UncontrolledRun
from voltroom_simulator.scenario.actions import parse_action


def test_with_no_time_to_spare_it_falls_behind_and_later_catches_up_exactly():
    alone = simulate(cloudy(controller={"name": "none"}))
    day = UncontrolledRun(simulate(cloudy()).scenario)
    for step in range(10):
        if step == 4:
            action = parse_action({"do": "load", "scale": 2})
            alone.act(action)
            day.repeat_action(step, action)
        alone.advance()
        day.catch_up(step + 1, spare_s=-1.0)
    assert day.use_idle_time(10, wait_s=0.001) == 0.001 and day.report["step"] == 0
    day.catch_up(10, math.inf)
    assert day.report["totals"]["loss_kwh"] == pytest.approx(alone.totals.summary()["loss_kwh"])
