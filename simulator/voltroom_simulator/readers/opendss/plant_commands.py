"""An OpenDSS plant's control as a plant's own settings, which for most models say all of it."""

import math
from typing import Any

import numpy as np

from voltroom_simulator.devices.pv.array import Points, on_line
from voltroom_simulator.devices.pv.model_control import ModelControl
from voltroom_simulator.model.setpoints import MAX_CURVE_POINTS


def is_plain(own: ModelControl) -> bool:
    """Whether `nearest_command` does exactly what the control does."""
    peak_kw = own.peak_kw * own.limit_share
    curves = [each for each in (own.volt_var, own.volt_watt) if each]
    if own.watt_var or own.watt_pf or own.dynamic_current or own.adaptive:
        return False
    if curves and (own.monitor or own.mean_role != "rated" or own.ramp_per_s < math.inf):
        return False
    if any(_points(curve, 1.0) is None for curve in curves):
        return False
    if own.volt_watt and not own.watt_base_kw:  # the sun may give more than the plant is rated for
        return False
    if not own.volt_var and not own.kvar and (own.kvar == 0 or abs(own.power_factor) == 1):
        return True
    has_limits = own.no_vars_below_kw or own.all_vars_from_kw or own.vars_need_sun
    if has_limits or own.inject_kvar != own.absorb_kvar or own.priority == "pf":
        return False
    if own.volt_var:
        return not own.of_available or own.inject_kvar == own.kva
    return own.kvar is not None or peak_kw <= own.kva * abs(own.power_factor)


def nearest_command(
    own: ModelControl, response_s: float = 0.0, hold_v_pu: float | None = None
) -> dict[str, Any]:
    """The keys of a `PlantCommand`. OpenDSS's controls take no time unless they are told to."""
    command: dict[str, Any] = {"priority": "p" if own.priority == "p" else "q"}
    q_max_kvar = max(own.inject_kvar, own.absorb_kvar)
    volt_var = own.volt_var and _points(own.volt_var, own.rated_v_pu)
    if adaptive := own.adaptive:
        ends = [(1 + (adaptive.bias - q) / adaptive.slope, q) for q in adaptive.q_range[::-1]]
        volt_var = [min(max(v, 0), 2) for v, _ in ends], [q for _, q in ends]
        q_max_kvar = own.kva
    if hold_v_pu:
        command["hold_v_pu"] = hold_v_pu
    elif volt_var:
        q_kvar = [q_max_kvar * share for share in volt_var[1]]
        command["volt_var"] = {"v_pu": volt_var[0], "q_kvar": q_kvar, "response_s": response_s}
        command["q_of_available"] = (own.of_available and not adaptive) or None
    elif own.kvar is not None:
        command["q_kvar"] = own.kvar
    else:
        command["power_factor"] = own.power_factor
    if own.volt_watt and (volt_watt := _points(own.volt_watt, own.rated_v_pu)):
        base_kw = own.watt_base_kw or min(own.peak_kw * own.limit_share, own.kva)
        p_kw = [base_kw * share for share in volt_watt[1]]
        command["volt_watt"] = {"v_pu": volt_watt[0], "p_kw": p_kw, "response_s": response_s}
        command["p_of_available"] = not own.watt_base_kw or None
    return command | {"response_s": response_s}


def _points(curve: Points, rated_v_pu: float) -> tuple[list[float], list[float]] | None:
    """A curve between 0 and 2 pu, or None if a plant cannot hold it. A sloping end is extended."""
    v_pu = [v * rated_v_pu for v, _ in curve if 0 < v * rated_v_pu < 2]
    if len(set(curve)) != len(dict(curve)):  # it has a step
        return None
    for end, inner, limit in ((0, 1, 0.0), (-1, -2, 2.0)):
        is_flat = len(curve) > 1 and curve[end][1] == curve[inner][1]
        if not (is_flat and curve[end][0] * rated_v_pu in v_pu):
            v_pu.append(limit)
    v_pu.sort()
    shares = on_line(curve, np.array(v_pu) / rated_v_pu).round(12).tolist()
    return (v_pu, shares) if len(v_pu) <= MAX_CURVE_POINTS else None
