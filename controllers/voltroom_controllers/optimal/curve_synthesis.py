"""The points of each plant's Q(U) and P(U), through its optimum. Compiled, as one call."""

import numpy as np

from voltroom_controllers.optimal.slopes import stable_slopes
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray, compiled
from voltroom_simulator.devices.inverter.response import rest_of_circle

SCALE_PU = 0.1, 1.9
_LEAST_SPACING_PU = 0.0002
_TIED_PU = 5e-5
# Q(U) has reached this share of the rating, either way, this far inside the band.
_GUARD_SHARE, _GUARD_PU = 0.45, 0.002
_FLOOR_SHARE = 0.6  # absorbing more would cost more real power than P(U) does
_BELOW_OPTIMUM_SHARE = 0.05  # the floor is at least this far beyond the optimum


@compiled
def draw(
    dv: FloatArray,
    idle_dv: FloatArray,
    planned_pu: FloatArray,
    shaded_pu: FloatArray,
    p_kw: FloatArray,
    q_kvar: FloatArray,
    rest_kvar: FloatArray,
    offered_kw: FloatArray,
    available_kw: FloatArray,
    brightest_kw: FloatArray,
    behind_a_full_branch: BoolArray,
    buses: IntArray,
    zone_of: IntArray,
    rated_kw: FloatArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
    low_band_pu: float,
    high_band_pu: float,
    q_reaction: float,
    p_reaction: float,
    rests: bool,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray, bool]:
    """Q(U)'s voltages and kvar, P(U)'s voltages and kW, and whether all are on the scale.

    The arrays are [plant, point].
    """
    v_pu, floor_kvar = np.zeros(len(buses)), np.zeros(len(buses))
    for k in range(len(buses)):
        v_pu[k] = planned_pu[buses[k]]
        floor = min(-_FLOOR_SHARE * rated_kva[k], q_kvar[k] - _BELOW_OPTIMUM_SHARE * rated_kva[k])
        floor_kvar[k] = max(floor, -q_max_kvar[k])
    q_slope, p_slope = stable_slopes(
        dv, buses, zone_of, rated_kw, rated_kva, floor_kvar, idle_dv, q_reaction, p_reaction
    )
    # The guards stand where a plant's terminal would be as the worst bus meets a limit.
    low_pu = _terminal_limits_pu(dv, buses, zone_of, shaded_pu, low_band_pu, -1.0)
    high_pu = _terminal_limits_pu(dv, buses, zone_of, planned_pu, high_band_pu, 1.0)
    reactive = v_pu, low_pu, high_pu, q_kvar, floor_kvar, rest_kvar, rests
    q_xs, q_ys = _volt_var(*reactive, available_kw, brightest_kw, rated_kva, q_max_kvar, q_slope)
    p_xs, p_ys = _volt_watt(
        v_pu, high_pu, p_kw, q_kvar, offered_kw, behind_a_full_branch, rated_kw, rated_kva, p_slope
    )
    return q_xs, q_ys, p_xs, p_ys, _is_on_the_scale(q_xs) and _is_on_the_scale(p_xs)


@compiled
def _is_on_the_scale(v_pu: FloatArray) -> bool:
    count = 0
    for each in v_pu.flat:
        if SCALE_PU[0] <= each <= SCALE_PU[1]:
            count += 1
    return count == v_pu.size


@compiled
def _terminal_limits_pu(
    dv: FloatArray,
    buses: IntArray,
    zone_of: IntArray,
    v_pu: FloatArray,
    limit_pu: float,
    outward: float,
) -> FloatArray:
    """Each plant's voltage at which its own P takes a worst bus to a side of the band.

    An optimum often has several buses on its limit, and rounding must not choose among them.
    """
    least_gap_pu, closest_dv = np.inf, np.full(dv.shape[1] // 2, -np.inf)
    for each_pu in v_pu:
        least_gap_pu = min(least_gap_pu, outward * (limit_pu - each_pu))
    for bus in range(len(v_pu)):
        if outward * (limit_pu - v_pu[bus]) <= least_gap_pu + _TIED_PU:
            for zone in range(len(closest_dv)):
                closest_dv[zone] = max(closest_dv[zone], dv[bus, zone])
    limits_pu = np.zeros(len(buses))
    for k in range(len(buses)):
        own_pu, own = v_pu[buses[k]], max(abs(dv[buses[k], zone_of[k]]), 1e-15)
        coupling = min(max(closest_dv[zone_of[k]] / own, 1e-3), 1.0)
        room_pu = min(outward * (limit_pu - own_pu), least_gap_pu / coupling)
        limits_pu[k] = own_pu + outward * room_pu
    return limits_pu


@compiled
def _volt_var(
    v_pu: FloatArray,
    low_pu: FloatArray,
    high_pu: FloatArray,
    q_kvar: FloatArray,
    floor_kvar: FloatArray,
    rest_kvar: FloatArray,
    rests: bool,
    available_kw: FloatArray,
    brightest_kw: FloatArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
    slope_share: float,
) -> tuple[FloatArray, FloatArray]:
    """Three slopes: one through the optimum, and a guard for each side of the band.

    If it `rests`, the middle one only leads from the optimum to `rest_kvar`.
    """
    xs, ys = np.zeros((len(v_pu), 6)), np.zeros((len(v_pu), 6))
    for k in range(len(v_pu)):
        kva, optimum, slope = rated_kva[k], q_kvar[k], slope_share * rated_kva[k]
        room_now = min(rest_of_circle(kva, available_kw[k]), q_max_kvar[k])
        room_in_sun = min(rest_of_circle(kva, brightest_kw[k]), q_max_kvar[k])
        most, least = room_now, -room_in_sun
        if rests:
            most = least = min(max(rest_kvar[k], -room_in_sun), room_in_sun)
        most, least = max(most, optimum), min(least, optimum)
        top, floor = max(room_now, most), min(floor_kvar[k], least)
        guard = min(_GUARD_SHARE * kva, q_max_kvar[k])
        x, y = xs[k], ys[k]
        x[2] = v_pu[k] - (most - optimum) / slope
        x[3] = max(v_pu[k] + (optimum - least) / slope, x[2] + _LEAST_SPACING_PU)
        x[1] = min(low_pu[k] + _GUARD_PU + max(guard - most, 0.0) / slope, x[2] - _LEAST_SPACING_PU)
        x[4] = max(high_pu[k] - _GUARD_PU - (least + guard) / slope, x[3] + _LEAST_SPACING_PU)
        x[0] = x[1] - max((top - most) / slope, _LEAST_SPACING_PU)
        x[5] = x[4] + max((least - floor) / slope, _LEAST_SPACING_PU)
        y[0], y[1], y[2], y[3], y[4], y[5] = top, most, most, least, least, floor
    return xs, ys


@compiled
def _volt_watt(
    v_pu: FloatArray,
    high_pu: FloatArray,
    p_kw: FloatArray,
    q_kvar: FloatArray,
    offered_kw: FloatArray,
    behind_a_full_branch: BoolArray,
    rated_kw: FloatArray,
    rated_kva: FloatArray,
    slope_share: float,
) -> tuple[FloatArray, FloatArray]:
    """It passes through the planned P: at the planned voltage if it bites, else at the limit.

    A full branch does not show in the voltage, so behind one the planned P is a ceiling.
    """
    xs, ys = np.zeros((len(v_pu), 2)), np.zeros((len(v_pu), 2))
    for k in range(len(v_pu)):
        unlimited_kw = min(offered_kw[k], rest_of_circle(rated_kva[k], q_kvar[k]))
        bites = p_kw[k] < unlimited_kw - 1e-4 * rated_kw[k]
        is_capped = bites and behind_a_full_branch[k]
        through_pu = v_pu[k] if bites and not is_capped else max(v_pu[k], high_pu[k])
        ys[k, 0] = p_kw[k] if is_capped else rated_kw[k]
        xs[k, 0] = through_pu - (ys[k, 0] - p_kw[k]) / (slope_share * rated_kw[k])
        xs[k, 1] = xs[k, 0] + 1 / slope_share
    return xs, ys
