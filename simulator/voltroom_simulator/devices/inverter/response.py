"""The inverters' output at the end of a step, as a function of their voltage. Compiled."""

from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, compiled
from voltroom_simulator.model.program import HOLD_V, PF_BY_P, PF_BY_V, Q_BY_P, Q_BY_V, Programs

# Rows of the array that `respond` returns, and takes back as the last step's.
OUTPUT_ROWS = 9
P_KW, Q_KVAR, CURVE_LIMIT_KW, PLAIN_LIMIT_KW, DP_DV, DQ_DV = range(6)
WANTED_KVAR, HELD_V_PU, V_REF_PU = range(6, OUTPUT_ROWS)

# Rows of `bounds`: the ratings, then all else that a step fixes before its voltages are known.
BOUND_ROWS = 11
RATED_KW, RATED_KVA, Q_MAX_KVAR, CEILING_KW, LIMIT_KW_S, KVAR_S, CURRENT_PU = range(7)
DROOP_KW, GATE, MEASURED_KW, MEASURED_KVAR = range(7, BOUND_ROWS)
# Values of the gate. A ceased inverter's functions run on; those of one that is off start anew.
RUNNING, CEASED, OFF, MEASURED = range(4)

# All that `respond` takes but the voltages.
Step = tuple[Programs, FloatArray, FloatArray, FloatArray, float]

_LN_10 = float(np.log(10.0))
_NUDGE_PU = 1e-7
_HOLD_SPAN_PU = 5e-4  # the error at which a voltage-holding plant moves by q_max_kvar in a step
_V_REF_RANGE_PU = (0.95, 1.05)


def free_bounds(rated_kw: FloatArray, rated_kva: FloatArray, q_max_kvar: FloatArray) -> FloatArray:
    bounds = np.zeros((BOUND_ROWS, len(rated_kw)))
    bounds[[RATED_KW, RATED_KVA, Q_MAX_KVAR]] = rated_kw, rated_kva, q_max_kvar
    bounds[[CEILING_KW, LIMIT_KW_S, KVAR_S, CURRENT_PU]] = np.inf
    bounds[DROOP_KW] = np.nan
    return bounds


def at_rest(rated_kw: FloatArray) -> FloatArray:
    last = np.zeros((OUTPUT_ROWS, len(rated_kw)))
    last[[CURVE_LIMIT_KW, PLAIN_LIMIT_KW]] = rated_kw
    last[[HELD_V_PU, V_REF_PU]] = np.nan
    return last


@compiled
def respond(
    programs: Programs,
    bounds: FloatArray,
    last: FloatArray,
    available_kw: FloatArray,
    step_s: float,
    v_pu: FloatArray,
) -> FloatArray:
    """Each inverter's output, and its slope by voltage, after `step_s` at `v_pu`."""
    out = np.zeros((OUTPUT_ROWS, len(programs)))
    for k in range(len(programs)):
        program, rated_kw, gate = programs[k], bounds[RATED_KW, k], bounds[GATE, k]
        if gate >= OFF:
            out[CURVE_LIMIT_KW, k] = out[PLAIN_LIMIT_KW, k] = rated_kw
            out[HELD_V_PU, k] = out[V_REF_PU, k] = v_pu[k]
            if gate == MEASURED:
                out[P_KW, k] = bounds[MEASURED_KW, k]
                out[Q_KVAR, k] = out[WANTED_KVAR, k] = bounds[MEASURED_KVAR, k]
            continue
        before_kw, limit_kw = last[PLAIN_LIMIT_KW, k], min(max(program["p_limit_kw"], 0), rated_kw)
        limit_kw = lag(before_kw, limit_kw, step_s, program["p_limit_response_s"])
        limit_kw = _within(limit_kw, before_kw, bounds[LIMIT_KW_S, k] * step_s)
        allowed_kw = bounds[DROOP_KW, k]  # while it acts, droop takes the place of other limits
        if np.isnan(allowed_kw):
            allowed_kw = min(limit_kw, bounds[CEILING_KW, k])
        ratings = rated_kw, bounds[RATED_KVA, k], bounds[Q_MAX_KVAR, k]
        rates = bounds[KVAR_S, k], bounds[CURRENT_PU, k]
        before = (
            last[WANTED_KVAR, k],
            last[CURVE_LIMIT_KW, k],
            last[HELD_V_PU, k],
            last[V_REF_PU, k],
        )
        given = program, ratings, rates, before, available_kw[k], allowed_kw, step_s
        p, q, after = _output(*given, v_pu[k])
        out[WANTED_KVAR, k], out[CURVE_LIMIT_KW, k], out[HELD_V_PU, k], out[V_REF_PU, k] = after
        out[PLAIN_LIMIT_KW, k] = limit_kw
        if gate == RUNNING:
            p_above, q_above, _ = _output(*given, v_pu[k] + _NUDGE_PU)
            out[P_KW, k], out[Q_KVAR, k] = p, q
            out[DP_DV, k], out[DQ_DV, k] = (p_above - p) / _NUDGE_PU, (q_above - q) / _NUDGE_PU
    return out


@compiled
def _output(
    program: Any,
    ratings: tuple[float, float, float],
    rates: tuple[float, float],
    before: tuple[float, float, float, float],
    available_kw: float,
    allowed_kw: float,
    step_s: float,
    v_pu: float,
) -> tuple[float, float, tuple[float, float, float, float]]:
    """P, Q, and what takes the place of `before` in the next step."""
    (rated_kw, rated_kva, q_max_kvar), (kvar_s, current_pu) = ratings, rates
    last_kvar, last_limit_kw, held_v_pu, v_ref_pu = before
    limit = on_curve(program["p_curve_v_pu"], program["p_curve_kw"], program["p_points"], v_pu)
    if program["p_of_available"]:
        limit *= available_kw / rated_kw
    limit = min(max(limit, 0.0), rated_kw)
    limit = lag(last_limit_kw, limit, step_s, program["p_curve_response_s"])
    p = min(available_kw, allowed_kw, limit)

    if np.isnan(held_v_pu):
        held_v_pu = v_ref_pu = v_pu
    held_v_pu = _within(held_v_pu, v_pu, program["hysteresis_pu"] / 2)
    v_ref_pu = lag(v_ref_pu, v_pu, step_s, program["v_ref_time_s"] * _LN_10)
    centre_pu = program["v_ref_pu"]
    if program["v_ref_time_s"]:
        centre_pu = min(max(v_ref_pu, _V_REF_RANGE_PU[0]), _V_REF_RANGE_PU[1])

    if program["q_mode"] == HOLD_V:
        wanted = last_kvar + q_max_kvar * (program["q_curve_x"][0] - v_pu) / _HOLD_SPAN_PU
    else:
        wanted = _asked_kvar(program, p, held_v_pu - (centre_pu - 1))
    if program["q_mode"] != PF_BY_V:  # there, the kVA limit first needs the true ratio of Q to P
        wanted = _within(wanted, 0.0, q_max_kvar)
    if program["q_of_available"] and program["q_mode"] in (Q_BY_V, Q_BY_P) and q_max_kvar:
        wanted *= min(rest_of_circle(rated_kva, p) / q_max_kvar, 1.0)
    wanted = lag(last_kvar, wanted, step_s, program["q_response_s"])
    wanted = _within(wanted, last_kvar, kvar_s * step_s)

    p, q = _on_the_circle(program, rated_kva, q_max_kvar, p, wanted)
    if not program["keeps_q"]:
        wanted = q  # or a later curve would start from a Q that was never given
    if current_pu < np.inf:
        most_kva = current_pu * rated_kva * max(v_pu, 0.0)
        q = _within(q, 0.0, most_kva)
        p = min(p, rest_of_circle(most_kva, q))
    return p, q, (wanted, limit, held_v_pu, v_ref_pu)


@compiled
def _asked_kvar(program: Any, p_kw: float, v_pu: float) -> float:
    mode = program["q_mode"]
    x = p_kw if mode in (Q_BY_P, PF_BY_P) else v_pu
    y = on_curve(program["q_curve_x"], program["q_curve_y"], program["q_points"], x)
    if mode in (Q_BY_V, Q_BY_P):
        return y
    power_factor = 1 - abs(y)
    return float(np.sign(y) * p_kw * rest_of_circle(1.0, power_factor) / power_factor)


@compiled
def _on_the_circle(
    program: Any, rated_kva: float, q_max_kvar: float, p: float, wanted: float
) -> tuple[float, float]:
    """Bring P and Q within the kVA rating. A mode that ties Q to P keeps that tie."""
    q, mode = _within(wanted, 0.0, q_max_kvar), program["q_mode"]
    if p * p + q * q <= rated_kva * rated_kva:
        return p, q
    if not program["keeps_q"]:
        return p, _within(q, 0.0, rest_of_circle(rated_kva, p))
    if mode == PF_BY_V:
        q = _within(wanted * rated_kva / np.hypot(p, wanted), 0.0, q_max_kvar)
    elif mode in (Q_BY_P, PF_BY_P):
        inside_kw, outside_kw = 0.0, rated_kva
        for _ in range(50):
            middle_kw = (inside_kw + outside_kw) / 2
            asked_kvar = _within(_asked_kvar(program, middle_kw, 1.0), 0.0, q_max_kvar)
            if np.hypot(middle_kw, asked_kvar) < rated_kva:
                inside_kw = middle_kw
            else:
                outside_kw = middle_kw
        p = min(p, inside_kw)
        q = _within(q, 0.0, rest_of_circle(rated_kva, p))
    return min(p, rest_of_circle(rated_kva, q)), q


@compiled
def on_curve(xs: FloatArray, ys: FloatArray, points: int, x: float) -> float:
    if x <= xs[0]:
        return float(ys[0])
    for k in range(1, points):
        if x < xs[k]:
            return float(ys[k - 1] + (ys[k] - ys[k - 1]) * (x - xs[k - 1]) / (xs[k] - xs[k - 1]))
    return float(ys[points - 1])


@compiled
def lag(last: float, target: float, step_s: float, response_s: float) -> float:
    """First order, covering 90 % of a change in `response_s`."""
    if response_s == 0.0 or last == target:
        return target
    return float(target + (last - target) * np.exp(-_LN_10 * step_s / response_s))


@compiled
def _within(value: float, centre: float, reach: float) -> float:
    return min(max(value, centre - reach), centre + reach)


@compiled
def rest_of_circle(whole: float, used: float) -> float:
    return float(np.sqrt(max(whole * whole - used * used, 0.0)))
