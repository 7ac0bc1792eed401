"""A command in the form that the compiled loop reads."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.model.setpoints import MAX_CURVE_POINTS, PlantCommand

# A plain setpoint is a curve of one point.
PROGRAM = np.dtype(
    [
        ("q_mode", np.int64),
        ("q_points", np.int64),
        ("q_curve_x", np.float64, MAX_CURVE_POINTS),
        ("q_curve_y", np.float64, MAX_CURVE_POINTS),
        ("q_response_s", np.float64),
        ("p_points", np.int64),
        ("p_curve_v_pu", np.float64, MAX_CURVE_POINTS),
        ("p_curve_kw", np.float64, MAX_CURVE_POINTS),
        ("p_curve_response_s", np.float64),
        ("hysteresis_pu", np.float64),
        ("v_ref_pu", np.float64),
        ("v_ref_time_s", np.float64),
        ("p_limit_kw", np.float64),
        ("p_limit_response_s", np.float64),
        ("keeps_q", np.bool_),
        ("q_of_available", np.bool_),
        ("p_of_available", np.bool_),
    ],
    align=True,
)
Programs = NDArray[np.void]

# What the reactive curve gives, and by what. A power factor is stored as its signed distance
# from 1, so that a line from injecting to absorbing passes through unity.
Q_BY_V, Q_BY_P, PF_BY_V, PF_BY_P, HOLD_V = range(5)


def program_of(command: PlantCommand) -> tuple[Any, ...]:
    """The command as one `PROGRAM` record."""
    volt_var, volt_watt = command.volt_var, command.volt_watt
    mode, xs, ys, response_s = _reactive_curve(command)
    # Giving up P to hold a voltage up would lower it, and end with no power at all.
    yields_q = mode == HOLD_V or (mode == Q_BY_V and not volt_var)
    return (
        mode,
        *_curve(xs, ys, response_s),
        *(_curve(volt_watt.v_pu, volt_watt.p_kw, volt_watt.response_s) if volt_watt else _NO_LIMIT),
        *(
            (volt_var.hysteresis_pu or 0.0, volt_var.v_ref_pu or 1.0, volt_var.v_ref_time_s or 0.0)
            if volt_var
            else (0.0, 1.0, 0.0)
        ),
        np.inf if command.p_limit_kw is None else command.p_limit_kw,
        command.response_s,
        command.priority == "q" or (command.priority is None and not yields_q),
        bool(command.q_of_available),
        bool(command.p_of_available and volt_watt),
    )


def _reactive_curve(
    command: PlantCommand,
) -> tuple[int, tuple[float, ...], tuple[float, ...], float]:
    if volt_var := command.volt_var:
        return Q_BY_V, volt_var.v_pu, volt_var.q_kvar, volt_var.response_s
    if command.hold_v_pu is not None:
        return HOLD_V, (command.hold_v_pu,), (0.0,), command.response_s
    if watt_var := command.watt_var:
        return Q_BY_P, watt_var.p_kw, watt_var.q_kvar, watt_var.response_s
    if watt_pf := command.watt_pf:
        return PF_BY_P, watt_pf.p_kw, _from_unity(*watt_pf.power_factor), watt_pf.response_s
    if volt_pf := command.volt_pf:
        return PF_BY_V, volt_pf.v_pu, _from_unity(*volt_pf.power_factor), volt_pf.response_s
    if command.power_factor is not None:
        return PF_BY_V, (1.0,), _from_unity(command.power_factor), command.response_s
    return Q_BY_V, (1.0,), (command.q_kvar or 0.0,), command.response_s


def _from_unity(*power_factors: float) -> tuple[float, ...]:
    return tuple(math.copysign(1 - abs(each), each) for each in power_factors)


def _curve(xs: tuple[float, ...], ys: tuple[float, ...], response_s: float) -> Any:
    padding = (0.0,) * (MAX_CURVE_POINTS - len(xs))
    return len(xs), xs + padding, ys + padding, response_s


_NO_LIMIT = _curve((1.0,), (np.inf,), 0.0)
