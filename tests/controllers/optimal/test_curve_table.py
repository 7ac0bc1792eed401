"""Curves for inverters with limits, as the inverter's own check and OpenDER's ranges take them."""

import pytest

from rig.closed_loop import played
from rig.scenarios import cloudy, steady

LIMITS = {
    "ieee1547": "ieee1547",
    "two points": {"q_points": 2},
    "six points": {"q_points": 6, "q_reach_pu": 0.06},
    "narrow": {"q_deadband_pu": 0.01, "v_ref_pu": [1.0, 1.0], "p_response_s": [20, 30]},
}
CONDITIONS = {
    "clouds": cloudy(steps=60),
    "heavy load": steady(300, load_scale=1.2, steps=15),
    "flat voltage": cloudy(steps=40, controller={"objective": "deviation"}),
    "wide band": steady(source_pu=1.05, band_pu=[0.9, 1.1], steps=15),
    "narrow band": steady(band_pu=[0.98, 1.02], steps=15),
    "late": cloudy(steps=20, link=[{"direction": "setpoints", "delay_s": 100}]),
}


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("conditions", CONDITIONS)
def test_no_curve_is_refused(limits, conditions):
    inverters = {"curve_limits": LIMITS[limits], "v_sensor_gain": 0.995}
    assert played(CONDITIONS[conditions] | {"inverters": inverters}).summary["curves_refused"] == 0


def test_the_curves_are_within_the_ranges_of_the_standard():
    for setpoints in played(cloudy(steps=100, inverters={"curve_limits": "ieee1547"})).answers:
        for command in setpoints.pv.values():
            v1, v2, v3, v4 = command.volt_var.v_pu
            assert v1 <= v2 - 0.02 and v2 <= v3 <= v2 + 0.06 and v3 + 0.02 <= v4
            start_pu, end_pu = command.volt_watt.v_pu
            assert 1.05 <= start_pu <= 1.09 and start_pu + 0.01 <= end_pu <= 1.10


@pytest.mark.parametrize("tables", [steady(), steady(800), steady(300, load_scale=1.2)])
def test_the_limits_do_not_move_the_steady_optimum(tables):
    free, limited = (
        played(tables | {"steps": 40, "inverters": {"curve_limits": limits}}).last
        for limits in ("none", "ieee1547")
    )
    assert limited.q_kvar == pytest.approx(free.q_kvar, abs=11)  # 1 % of a plant's kVA
    assert limited.p_kw == pytest.approx(free.p_kw, abs=11)
