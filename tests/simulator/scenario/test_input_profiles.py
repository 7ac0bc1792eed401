from datetime import time

import numpy as np
import pytest

import voltroom
from voltroom_simulator.devices.pv.output import PvOutput
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.scenario import input_profiles
from voltroom_simulator.simulation import Simulation

TRACKED = {"id": "a", "bus": "18", "rated_kw": 1000, "tracking": "perturb-and-observe"}
CHANGES = {
    "nothing": lambda profiles, step: None,
    "clear cloud": lambda profiles, step: profiles.shade(step, [0], 0.0, 60),
    "cloud": lambda profiles, step: profiles.shade(step, [0], 0.7, 60),
    "sun": lambda profiles, step: profiles.fix_sun(900.0),
    "jump": lambda profiles, step: profiles.jump(step, time(9)),
    "weather": lambda profiles, step: profiles.change_weather(step, WeatherSettings(ghi_w_m2=700)),
    "same step again": lambda profiles, step: profiles.at(step - 1, 1.0, []),
}


def tracked_plant():
    overrides = {"pv": [TRACKED], "start": "12:00", "step_s": 10, "schedule": []}
    simulation = Simulation(voltroom.load_scenario("demo", overrides | {"inverters.delay_s": 0}))
    return simulation.scenario, simulation.inputs


@pytest.mark.parametrize("block_steps", [1, 7, 128])
@pytest.mark.parametrize("change", CHANGES)
def test_a_tracker_moves_once_a_step_whatever_is_read_ahead(change, block_steps, monkeypatch):
    monkeypatch.setattr(input_profiles, "_VALUES_PER_BLOCK", block_steps)
    scenario, profiles = tracked_plant()
    stepped_singly = PvOutput(scenario.pv)
    for step in range(30):
        if step in (1, 3, 7, 8):
            CHANGES[change](profiles, step)
        inputs = profiles.at(step, 1.0, [])
        weather = inputs.irradiance_w_m2[None], np.array([inputs.temp_air_c])
        assert inputs.available_kw == pytest.approx(stepped_singly.available_kw(*weather)[0])


def test_a_tracker_rests_through_skipped_steps_whatever_is_read_ahead(monkeypatch):
    found_kw = []
    for block_steps in (1, 7, 128):
        monkeypatch.setattr(input_profiles, "_VALUES_PER_BLOCK", block_steps)
        found_kw.append(tracked_plant()[1].at(20, 1.0, []).available_kw.item())
    assert found_kw == pytest.approx([found_kw[0]] * 3)
