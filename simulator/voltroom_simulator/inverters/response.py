"""The inverters' output at the end of a step, as a function of their voltage. Compiled."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.arrays import FloatArray, compiled
from voltroom_simulator.inverters.commands import MAX_CURVE_POINTS, PlantCommand

# A command in the form that the compiled loop reads. A plain Q is a curve of one point.
PROGRAM = np.dtype(
    [
        ("q_points", np.int64),
        ("q_curve_v_pu", np.float64, MAX_CURVE_POINTS),
        ("q_curve_kvar", np.float64, MAX_CURVE_POINTS),
        ("q_response_s", np.float64),
        ("p_points", np.int64),
        ("p_curve_v_pu", np.float64, MAX_CURVE_POINTS),
        ("p_curve_kw", np.float64, MAX_CURVE_POINTS),
        ("p_curve_response_s", np.float64),
        ("p_limit_kw", np.float64),
        ("p_limit_response_s", np.float64),
        ("keeps_q", np.int64),
        ("q_follows_p", np.int64),
    ]
)
Programs = NDArray[np.void]

# Rows of the array that `respond` returns, and takes back as the last step's.
P_KW, Q_KVAR, CURVE_LIMIT_KW, PLAIN_LIMIT_KW, DP_DV, DQ_DV = range(6)
_NUDGE_PU = 1e-7


def program_of(command: PlantCommand) -> tuple[Any, ...]:
    """The command as one `PROGRAM` record."""
    volt_var, volt_watt, watt_var = command.volt_var, command.volt_watt, command.watt_var
    return (
        *(
            _curve(volt_var.v_pu, volt_var.q_kvar, volt_var.response_s)
            if volt_var
            else _curve(watt_var.p_kw, watt_var.q_kvar, watt_var.response_s)
            if watt_var
            else _curve((1.0,), (command.q_kvar or 0.0,), command.response_s)
        ),
        *(
            _curve(volt_watt.v_pu, volt_watt.p_kw, volt_watt.response_s)
            if volt_watt
            else _curve((1.0,), (np.inf,), 0.0)
        ),
        np.inf if command.p_limit_kw is None else command.p_limit_kw,
        command.response_s,
        command.priority == "q" or (command.priority is None and bool(volt_var or watt_var)),
        not volt_var and bool(watt_var),
    )


def _curve(v_pu: tuple[float, ...], values: tuple[float, ...], response_s: float) -> Any:
    padding = (0.0,) * (MAX_CURVE_POINTS - len(v_pu))
    return len(v_pu), v_pu + padding, values + padding, response_s


@compiled
def respond(
    programs: Programs,
    rated_kw: FloatArray,
    rated_kva: FloatArray,
    q_max_kvar: FloatArray,
    last: FloatArray,
    available_kw: FloatArray,
    step_s: float,
    v_pu: FloatArray,
) -> FloatArray:
    """Each inverter's output, and its slope by voltage, after `step_s` at `v_pu`."""
    out = np.empty((6, len(programs)))
    for k in range(len(programs)):
        plant = programs[k], rated_kw[k], rated_kva[k], q_max_kvar[k]
        before = last[Q_KVAR, k], last[CURVE_LIMIT_KW, k]
        limit_kw = _lag(
            last[PLAIN_LIMIT_KW, k],
            min(max(programs[k]["p_limit_kw"], 0.0), rated_kw[k]),
            step_s,
            programs[k]["p_limit_response_s"],
        )
        offered_kw = min(available_kw[k], limit_kw)
        p, q, curve_limit_kw = _output(*plant, *before, offered_kw, step_s, v_pu[k])
        p_above, q_above, _ = _output(*plant, *before, offered_kw, step_s, v_pu[k] + _NUDGE_PU)
        out[P_KW, k], out[Q_KVAR, k] = p, q
        out[CURVE_LIMIT_KW, k], out[PLAIN_LIMIT_KW, k] = curve_limit_kw, limit_kw
        out[DP_DV, k], out[DQ_DV, k] = (p_above - p) / _NUDGE_PU, (q_above - q) / _NUDGE_PU
    return out


@compiled
def _output(
    program: Any,
    rated_kw: float,
    rated_kva: float,
    q_max_kvar: float,
    last_q_kvar: float,
    last_limit_kw: float,
    offered_kw: float,
    step_s: float,
    v_pu: float,
) -> tuple[float, float, float]:
    limit = _on_curve(program["p_curve_v_pu"], program["p_curve_kw"], program["p_points"], v_pu)
    limit = min(max(limit, 0.0), rated_kw)
    limit = _lag(last_limit_kw, limit, step_s, program["p_curve_response_s"])
    p = min(offered_kw, limit)
    x = p if program["q_follows_p"] else v_pu
    q = _on_curve(program["q_curve_v_pu"], program["q_curve_kvar"], program["q_points"], x)
    q = _lag(last_q_kvar, min(max(q, -q_max_kvar), q_max_kvar), step_s, program["q_response_s"])
    if program["keeps_q"]:
        return min(p, np.sqrt(max(rated_kva**2 - q**2, 0.0))), q, limit
    room_kvar = np.sqrt(max(rated_kva**2 - p**2, 0.0))
    return p, min(max(q, -room_kvar), room_kvar), limit


@compiled
def _on_curve(xs: FloatArray, ys: FloatArray, points: int, x: float) -> float:
    if x <= xs[0]:
        return float(ys[0])
    for k in range(1, points):
        if x < xs[k]:
            return float(ys[k - 1] + (ys[k] - ys[k - 1]) * (x - xs[k - 1]) / (xs[k] - xs[k - 1]))
    return float(ys[points - 1])


@compiled
def _lag(last: float, target: float, step_s: float, response_s: float) -> float:
    """First order, covering 90 % of a change in `response_s`."""
    if response_s == 0.0 or last == target:
        return target
    return float(target + (last - target) * 10.0 ** (-step_s / response_s))
