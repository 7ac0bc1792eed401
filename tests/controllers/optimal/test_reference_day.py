from dataclasses import replace

import numpy as np
import pytest

from rig.closed_loop import played
from rig.scenarios import OTHER_FEEDERS, OTHER_WEATHER, other_day, reference_day
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


def assert_a_real_inverter_accepts_the_curves(run):
    plants = run.model.plants
    for setpoints in run.answers:
        for command, kva in zip(setpoints.pv.values(), plants.rated_kva, strict=True):
            volt_var, volt_watt = command.volt_var, command.volt_watt
            falls = -np.diff(volt_var.q_kvar) / np.diff(volt_var.v_pu)
            assert falls.min() >= 0 and falls.max() <= 22 * kva
            assert volt_watt.v_pu[-1] - volt_watt.v_pu[0] >= 0.01
            assert min(volt_var.response_s, volt_watt.response_s) >= 1
            assert min(volt_var.q_kvar) <= command.q_kvar <= max(volt_var.q_kvar)


def swing_of_late_inverters_pu(run, step, response_s=None):
    """Two minutes on one answer's curves, second by second, each inverter seeing the last voltage.

    This is written apart from the simulator's own model of a delay.
    """
    plants, state, commands = run.model.plants, run.states[step + 1], run.answers[step].pv.values()
    flow, generation_kva = PowerFlow(run.model.feeder), np.zeros(33, complex)
    q_kvar, limit_kw, voltages = np.zeros(6), plants.rated_kw.copy(), []
    for _ in range(120):
        p_kw = np.minimum(state.available_kw, limit_kw)
        generation_kva[plants.bus] = (
            np.minimum(p_kw, np.sqrt(plants.rated_kva**2 - q_kvar**2)) + 1j * q_kvar
        )
        voltages.append(
            abs(flow.solve(state.load_kw + 1j * state.load_kvar, generation_kva))[plants.bus]
        )
        for k, command in enumerate(commands):
            for output, curve, values in (
                (q_kvar, command.volt_var, command.volt_var.q_kvar),
                (limit_kw, command.volt_watt, command.volt_watt.p_kw),
            ):
                wanted = np.interp(voltages[-1][k], curve.v_pu, values)
                output[k] += (wanted - output[k]) * (
                    1 - 0.1 ** (1 / (response_s or curve.response_s))
                )
    return np.ptp(voltages[-10:], axis=0).max()


def test_energy_holds_the_band_for_less_than_the_default_curves_lose():
    run = played(reference_day())
    assert run.summary["out_of_band_s"] <= 360
    assert 2176 < run.spent_kwh < 2370  # between the bound and the IEEE 1547 curves
    assert_a_real_inverter_accepts_the_curves(run)


def test_deviation_flattens_the_voltage_and_holds_the_band():
    run = played(reference_day(controller={"objective": "deviation"}))
    assert run.summary["v_rms_deviation_pu"] <= 0.0115
    assert run.summary["out_of_band_s"] <= 360
    assert run.summary["curtailed_kwh"] <= 650
    assert_a_real_inverter_accepts_the_curves(run)


@pytest.mark.parametrize("objective", ["energy", "deviation"])
def test_the_curves_do_not_hunt_at_one_second_steps_with_a_second_of_delay(objective):
    tables = reference_day(step_s=1, start="12:00", steps=600, controller={"objective": objective})
    run = played(tables)
    steps = range(20, 599, 20)
    assert max(swing_of_late_inverters_pu(run, step) for step in steps) < 1e-4
    assert any(swing_of_late_inverters_pu(run, step, response_s=1) > 0.01 for step in steps)


@pytest.mark.parametrize("wrong", ["all low", "either way"])
def test_a_wrong_model_noise_and_lost_messages_cost_little(wrong):
    def believing(model):
        sides = np.random.default_rng(1).choice([-1, 1], (2, 32))
        r, x = 1 + 0.2 * (-abs(sides) if wrong == "all low" else sides)
        feeder = replace(model.feeder, r_pu=r * model.feeder.r_pu, x_pu=x * model.feeder.x_pu)
        return replace(model, feeder=feeder)

    run = played(reference_day(link=[{"v_noise": 0.002, "loss": 0.1}]), believing)
    assert run.summary["out_of_band_s"] <= 0.05 * 36_000
    assert run.spent_kwh <= 2900


@pytest.mark.parametrize("feeder", OTHER_FEEDERS)
@pytest.mark.parametrize("weather", OTHER_WEATHER)
def test_it_holds_the_band_on_other_days_and_feeders(feeder, weather):
    run = played(other_day(feeder, weather))
    standard = played(other_day(feeder, weather, controller={"name": "ieee1547"}))
    one_percent_s = 0.01 * run.summary["steps"] * run.model.step_s
    assert run.summary["out_of_band_s"] < one_percent_s < standard.summary["out_of_band_s"] / 10
    assert run.spent_kwh < 1.15 * standard.spent_kwh
