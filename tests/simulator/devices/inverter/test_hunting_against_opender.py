"""A steep Q(U) curve in closed loop, here and in OpenDSS with `opender` inverters."""

from dataclasses import replace

import numpy as np
import pytest

from rig import needs
from rig.scenarios import plant, simulate, steady

STEP_S, STEPS, RESPONSE_S = 0.1, 900, 5.0
CORNERS_PU = {"QV_CURVE_V3": 1.015, "QV_CURVE_V4": 1.035}
PLANTS_KW = {14: 1000, 17: 1000, 33: 1000}


def ours(delay_s):
    """The simulation, and bus 17's voltage in the second half of the run."""
    curve = {"v_pu": [0.92, 0.98, *CORNERS_PU.values()], "q_kvar": [484, 0, 0, -484]}
    settings = {"volt_var": curve | {"response_s": RESPONSE_S}}
    pv = [plant(bus, kw, settings=settings) for bus, kw in PLANTS_KW.items()]
    sunrise = [{"at_s": 0, "do": "sun", "w_m2": 600}]
    tables = steady(400, pv=pv, step_s=0.2, inverters={"delay_s": delay_s}, schedule=sunrise)
    simulation = simulate(tables)
    v_pu = [simulation.advance().v_pu[16] for _ in range(round(STEPS * STEP_S / 0.2))]
    return simulation, v_pu[len(v_pu) // 2 :]


def theirs(model, delay_s):
    """Their loop is a step late by itself, and their response time includes the reaction time."""
    from opendss_peer import with_opender

    reaction_s = delay_s - STEP_S
    changes = CORNERS_PU | {"NP_REACT_TIME": reaction_s, "QV_OLRT": RESPONSE_S + reaction_s}
    available_kw = np.full((STEPS, len(PLANTS_KW)), 600.0)
    voltages = with_opender(replace(model, step_s=STEP_S), 0.4, available_kw, changes)
    return [v_pu[16] for v_pu in voltages][STEPS // 2 :]


@pytest.mark.parametrize(("delay_s", "hunts"), [(1.8, False), (2.4, True), (4.0, True)])
def test_it_hunts_at_the_same_delay_and_by_the_same_swing(delay_s, hunts, monkeypatch):
    import opender

    monkeypatch.syspath_prepend(needs.REPOSITORY / "benchmarks")
    monkeypatch.setattr(opender.DER, "t_s", STEP_S)  # so that the class gets its own back
    simulation, v_pu = ours(delay_s)
    swing_pu, their_swing_pu = np.ptp(v_pu), np.ptp(theirs(simulation.model, delay_s))
    assert (swing_pu > 0.002) == (their_swing_pu > 0.002) == hunts
    assert swing_pu == pytest.approx(their_swing_pu, rel=0.2, abs=1e-4)
    assert "hunting" in simulation.state.alarms or not hunts


@pytest.mark.parametrize(("delay_s", "hunts"), [(1.5, False), (3.0, True)])
def test_the_warning_takes_the_plants_own_delay(delay_s, hunts):
    simulation, v_pu = ours(delay_s)
    is_warned_of = any(event.kind == "curve_hunts" for event in simulation.take_events())
    assert is_warned_of == (np.ptp(v_pu) > 0.002) == hunts
