"""What the registers of models 704, 705, 706 and 712 ask for, as fields of a plant's command."""

from typing import Any

from voltroom.protocols.modbus.sunspec import curves
from voltroom.protocols.modbus.sunspec import functions as f
from voltroom.protocols.modbus.sunspec.functions import Function
from voltroom.protocols.modbus.sunspec.nameplate import VAR_AVAILABLE_PCT, VARS, Nameplate
from voltroom.protocols.modbus.units.chain import Chain
from voltroom_simulator.model.setpoints import REACTIVE_MODES, VoltVar, VoltWatt, WattVar

OWN_MODE = Function("a mode that SunSpec has no model for", 0, "")

_UNDER_EXCITED = _WATTS = 1
_WATT_VAR_RESPONSE_S = 0.0  # model 712 has no response time
_REACTIVE_FIELDS = (*REACTIVE_MODES, "priority", "q_of_available")

Fields = dict[str, Any]


def power_limit(chain: Chain, plate: Nameplate) -> Fields:
    block, limits_kw = chain[704], []
    if block["WMaxLimPctEna"]:
        limits_kw.append(block["WMaxLimPct"] / 100 * plate.rated_kw)
    if block["WSetEna"]:
        in_watts = block["WSetMod"] == _WATTS
        share = block["WSet"] / 1000 / plate.rated_kw if in_watts else block["WSetPct"] / 100
        limits_kw.append(min(share, 1) * plate.rated_kw)
    return {"p_limit_kw": min(limits_kw, default=None)}


def reactive(chain: Chain, plate: Nameplate, mode: Function | None) -> Fields:
    """`mode` is the one that rules. The fields of all others are None."""
    block, fields = chain[704], dict.fromkeys(_REACTIVE_FIELDS)
    if mode is None:
        return fields | {"q_kvar": 0.0}
    if mode == OWN_MODE:
        return fields
    if mode == f.POWER_FACTOR:
        sign = -1 if block["PFWInj.Ext"] == _UNDER_EXCITED else 1
        return fields | {"power_factor": sign * block["PFWInj.PF"]}
    if mode == f.FIXED_VAR:
        reference, priority = block["VarSetMod"], block["VarSetPri"]
        q_kvar = block["VarSetPct"] / 100 * plate.kvar_at_100_pct(reference)
        fields["q_kvar"] = block["VarSet"] / 1000 if reference == VARS else q_kvar
    else:
        curve = curves.read_curve(chain[mode.model], 1)
        reference, priority = curve.reference, curve.priority
        fields |= _reactive_curve(plate, mode, curve)
    fields["q_of_available"] = reference == VAR_AVAILABLE_PCT or None
    return fields | {"priority": "q" if priority == curves.KEEP_Q else "p"}


def _reactive_curve(plate: Nameplate, mode: Function, curve: curves.Curve) -> Fields:
    base_kvar = plate.kvar_at_100_pct(curve.reference)
    q_kvar = tuple(y / 100 * base_kvar for y in curve.y_pct)
    if mode == f.WATT_VAR:
        p_kw = tuple(x / 100 * plate.rated_kw for x in curve.x_pct)
        return {"watt_var": WattVar(p_kw=p_kw, q_kvar=q_kvar, response_s=_WATT_VAR_RESPONSE_S)}
    volt_var = VoltVar(
        v_pu=tuple(x / 100 for x in curve.x_pct),
        q_kvar=q_kvar,
        response_s=curve.response_s,
        v_ref_pu=None if curve.v_ref_pct == 100 else curve.v_ref_pct / 100,
        v_ref_time_s=curve.v_ref_time_s or None,
    )
    return {"volt_var": volt_var}


def volt_watt(chain: Chain, plate: Nameplate) -> Fields:
    if not chain[706]["Ena"]:
        return {"volt_watt": None, "p_of_available": None}
    curve = curves.read_curve(chain[706], 1)
    followed = VoltWatt(
        v_pu=tuple(x / 100 for x in curve.x_pct),
        p_kw=tuple(max(y, 0) / 100 * plate.rated_kw for y in curve.y_pct),
        response_s=curve.response_s,
    )
    return {"volt_watt": followed, "p_of_available": bool(curve.reference) or None}
