"""The modes that EPRI's model lacks. Expected values are worked by hand."""

import numpy as np
import pytest
from pydantic import ValidationError

from rig.bench import Bench, events_of
from rig.scenarios import cloudy, plant, simulate, steady
from voltroom import Setpoints

KVAR_AT_09, KVAR_AT_095 = 0.484322, 0.328684  # for each kW: tan(acos(power factor))


@pytest.mark.parametrize(
    ("sma", "given", "q_kvar"),
    [
        ("Off", {}, 0),
        ("VArCtlCom", {"command": {"q_kvar": -250}}, -250),
        ({"mode": "VArCtlCom", "q_kvar": 80}, {}, 80),
        ("PFCtlCom", {"command": {"power_factor": -0.9}}, -800 * KVAR_AT_09),
        ({"mode": "VArCnst", "q_kvar": 120}, {"command": {"q_kvar": -250}}, 120),
        ({"mode": "VArCnstNom", "q_percent": -30}, {}, -300),
        ({"mode": "PFCnst", "power_factor": 0.95}, {}, 800 * KVAR_AT_095),
        ("VArCnstNomAnIn", {"command": {"analog_ma": 4}}, -500),
        ("VArCnstNomAnIn", {"command": {"analog_ma": 16}}, 250),
        ("VArCnstNomAnIn", {"command": {"analog_ma": 0}}, 0),  # a broken wire
        ("PFCnstAnIn", {"command": {"analog_ma": 8}}, -800 * KVAR_AT_095),
        ("PFCnstAnIn", {"command": {"analog_ma": 20}}, 800 * KVAR_AT_09),
        ("PFCtlW", {"available_pu": 0.75}, -750 * KVAR_AT_095),
        ("PFCtlW", {"available_pu": 0.4}, 0),
        ("VArCtlVol", {"v_pu": 1.02}, -200),
        ("VArCtlVol", {"v_pu": 0.9}, 500),
        ("VArCtlVolHystDb", {"v_pu": 1.012}, 0),
        ("VArCtlVolHystDb", {"v_pu": 1.035}, -200),
    ],
)
def test_each_sma_mode_gives_its_reactive_power(sma, given, q_kvar):
    assert Bench(sma=sma).step(**{"available_pu": 0.8} | given)[1] == pytest.approx(
        q_kvar, abs=0.01
    )


def test_an_sma_plant_takes_a_power_limit_in_any_mode_and_says_what_it_ignores():
    bench = Bench(sma={"mode": "VArCnst", "q_kvar": 120})
    assert bench.step(command={"q_kvar": 0, "p_limit_kw": 300}) == pytest.approx((300, 120))
    (event,) = events_of(bench.simulation, "setpoints_ignored")
    assert event.message == "pv1 is in mode VArCnst, and ignores q_kvar."


def test_a_setting_of_another_sma_mode_is_refused():
    with pytest.raises(ValidationError, match="gradient has no effect in mode PFCnst"):
        Bench(sma={"mode": "PFCnst", "gradient": 5})


def test_hysteresis_holds_q_until_the_voltage_has_come_back_by_its_width():
    curve = {"v_pu": [1.0, 1.1], "q_kvar": [0, -1000], "hysteresis_pu": 0.02}
    bench = Bench(settings={"volt_var": curve})
    q_kvar = [
        bench.step(v_pu=v_pu, available_pu=0.5)[1] for v_pu in (1.05, 1.04, 1.03, 1.02, 1.035)
    ]
    assert q_kvar == pytest.approx([-400, -400, -400, -300, -300], abs=0.01)


@pytest.mark.parametrize(("v_pu", "q_kvar"), [(0.9, KVAR_AT_09), (1, 0), (1.025, -KVAR_AT_095)])
def test_power_factor_by_voltage_passes_through_unity(v_pu, q_kvar):
    bench = Bench(settings={"volt_pf": {"v_pu": [0.95, 1.05], "power_factor": [0.9, -0.9]}})
    assert bench.step(v_pu=v_pu, available_pu=0.5)[1] == pytest.approx(500 * q_kvar, abs=0.01)


def test_a_power_factor_is_kept_at_the_kva_limit():
    assert Bench(settings={"power_factor": -0.8}).step() == pytest.approx((880, -660))


def test_a_plant_holds_its_voltage_as_far_as_its_kvar_reach():
    def settled(q_max_kvar):
        pv = [plant(17, 1200, q_max_kvar=q_max_kvar, settings={"hold_v_pu": 1.0})]
        simulation = simulate(steady(800, pv=pv))
        return [simulation.advance() for _ in range(3)][-1]

    assert settled(900).terminal_v_pu[0] == pytest.approx(1.0, abs=1e-6)
    short = settled(100)
    assert short.q_kvar[0] == pytest.approx(-100) and short.terminal_v_pu[0] > 1.01


def test_plants_that_hold_voltages_against_each_other_settle_and_keep_their_power():
    simulation, random = simulate(cloudy()), np.random.default_rng(1)
    for _ in range(60):
        held = {
            each: {"hold_v_pu": random.uniform(0.98, 1.04)} for each in simulation.model.plants.ids
        }
        simulation.apply(Setpoints(pv=held))
        state = simulation.advance()
        assert "unsettled" not in state.alarms and state.p_kw == pytest.approx(state.available_kw)


def test_curves_can_be_shares_of_what_is_available():
    flat = {"v_pu": [0.5, 1.5]}
    settings = {"volt_watt": flat | {"p_kw": [500, 500]}, "p_of_available": True}
    assert Bench(settings=settings).step(available_pu=0.6)[0] == pytest.approx(300)
    settings = {"volt_var": flat | {"q_kvar": [550, 550]}, "q_of_available": True}
    assert Bench(settings=settings).step(available_pu=0.88) == pytest.approx((880, 330))


def test_ramps_limit_a_rise_of_power_and_any_change_of_kvar_but_not_a_fall_of_the_sun():
    bench = Bench(1, settings={"q_kvar": 0, "ramp": {"up_kw_s": 100, "kvar_s": 40}})
    assert bench.step(available_pu=0.2) == (200, 0)
    bench.set(available_pu=0.45, command={"q_kvar": -100})
    assert [bench.step() for _ in range(3)] == [(300, -40), (400, -80), (450, -100)]


def test_a_plain_setpoint_with_a_response_time_covers_nine_tenths_in_it():
    command = {"q_kvar": 100, "p_limit_kw": 0, "response_s": 4}
    assert Bench(4).step(command=command) == pytest.approx((100, 90))
