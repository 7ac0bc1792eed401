import numpy as np
import pytest

from rig.scenarios import simulate, steady
from voltroom_simulator.devices.load.noise import LoadNoise


def test_the_tahsai_shape_gives_each_bus_its_recorded_mean_at_its_peak_power_factor():
    tables = steady(feeder="tahsai34", pv=[], load={"profile": "tahsai"}, start="13:30")
    simulation = simulate(tables)
    bus = simulation.model.feeder.bus_ids.index("24")
    assert simulation.state.load_kw[bus] == pytest.approx(1378.7)
    assert simulation.state.load_kvar[bus] == pytest.approx(1378.7 * 1022 / 1650)


def test_the_tahsai_shape_keeps_an_extra_load():
    load = {"profile": "tahsai", "extra": [{"bus": "24", "kw": 1650}]}  # as much again as its peak
    simulation = simulate(steady(feeder="tahsai34", pv=[], load=load, start="13:30"))
    bus = simulation.model.feeder.bus_ids.index("24")
    assert simulation.state.load_kw[bus] == pytest.approx(2 * 1378.7)


def test_a_shape_follows_the_clock_of_the_replayed_day():
    weather = {"ghi_w_m2": 0, "tz": "Asia/Bangkok"}
    tables = steady(pv=[], load={"profile": "residential"}, weather=weather, step_s=3600)
    simulation = simulate(tables)
    totals_kw = [simulation.state.load_kw.sum()]
    totals_kw += [simulation.advance().load_kw.sum() for _ in range(23)]
    assert np.argmax(totals_kw) == 19 and max(totals_kw) == pytest.approx(3715)


def test_noise_spreads_as_its_equation_says_and_restarts_each_hour():
    noise, mean_kw = LoadNoise(beta=0.05, seed=3), np.full(20_000, 4000.0)
    factors = [noise.factors(mean_kw, hour=9, step_s=60) for _ in range(31)]
    assert (factors[0] == 1).all()
    assert np.std(4 * factors[30]) == pytest.approx(0.05 * np.sqrt(4) * np.sqrt(0.5), rel=0.02)
    assert (noise.factors(mean_kw, hour=10, step_s=60) == 1).all()


def test_noise_follows_the_seed_and_keeps_the_power_factor():
    def second_state(seed):
        return simulate(steady(load={"noise": 0.1}, seed=seed)).advance()

    state = second_state(1)
    assert (state.load_kw == second_state(1).load_kw).all()
    assert (state.load_kw != second_state(2).load_kw).any()
    assert state.load_kvar[1] / state.load_kw[1] == pytest.approx(60 / 100)
