"""Models 123, 126 and 132: the older registers for functions that the 700 series also has.

The 700 series holds the settings. A write here is translated to it, and its changes are mirrored
here.
"""

from collections.abc import Callable

from voltroom.protocols.modbus.server.requests import bad_value
from voltroom.protocols.modbus.sunspec import curves
from voltroom.protocols.modbus.sunspec import functions as f
from voltroom.protocols.modbus.sunspec.block import BadSettingError, Block
from voltroom.protocols.modbus.sunspec.functions import Function, Nameplate, percent_of
from voltroom.protocols.modbus.units.chain import Chain

CURVES = 2
CURVE_FUNCTIONS = {126: f.VOLT_VAR, 132: f.VOLT_WATT}

Check = Callable[[Block, int], curves.Curve]
"""It reads a stored curve, and raises `BadSettingError` if the inverter cannot follow it."""

_VAR_PERCENTAGES = ("VArWMaxPct", "VArMaxPct", "VArAvalPct")  # by VArPct_Mod, less 1
_SETPOINTS = [f.POWER_FACTOR, f.FIXED_VAR, f.POWER_LIMIT]  # the functions of model 123
_RAMP_TIMES = {each.legacy_enable: each.legacy_timer.replace("Rvrt", "Rmp") for each in _SETPOINTS}
_IN_BOTH_SERIES = [function for function in f.COMMANDING if function.legacy_model]


def prepare(chain: Chain, nameplate: Nameplate, points: int, connected: bool) -> None:
    """Fill in the older models from the 700 series, which must be filled in already."""
    for model_id in (123, 126, 132):
        chain[model_id].data[4:] = bytes(len(chain[model_id].data) - 4)
    chain[123].update({"WMaxLimPct_SF": -2, "OutPFSet_SF": -4, "VArPct_SF": -2, "Conn": connected})
    for model_id, legacy_id in curves.LEGACY_OF.items():
        block, curve = chain[legacy_id], curves.read_curve(chain[model_id], 1)
        block.update({"NCrv": CURVES, "NPt": points, "V_SF": -2, "DeptRef_SF": -2, "ActCrv": 1})
        for index in range(1, CURVES + 1):
            block.update(curves.curve_points(block, index, curve))
    mirror(chain, nameplate, _SETPOINTS)


def response_s(chain: Chain) -> float:
    """The longest ramp time among the setpoints that are enabled, as a time to 90 %."""
    block = chain[123]
    times_s = [block[ramp] for enable, ramp in _RAMP_TIMES.items() if block[enable]]
    return max(times_s, default=0.0) / curves.TIME_TO_95_PCT


def translate(chain: Chain, block: Block, names: list[str], written: list[Function]) -> list[str]:
    """Carry a write over to the 700 series. Returns the names of the switches written there."""
    switches = []
    for name in names:
        if not name.startswith("curve"):
            block.checked_value(name, *_range(name))
    for function in written:
        if function == f.CONNECTION:
            continue
        newer = chain[function.model]
        if function.legacy_timer in names:
            newer[function.timer] = block[function.legacy_timer]
        if block.layout.id == 123:
            _translate_setpoint(newer, block, function, names)
        elif names == ["ActCrv"] and not block["ActCrv"]:
            block["ModEna"], names = 0, ["ModEna"]
        if function.legacy_enable in names:
            newer[function.enable] = block[function.legacy_enable]
            switches.append(function.enable)
    return switches


def _range(name: str) -> tuple[float, float]:
    if name in _VAR_PERCENTAGES:
        return -100, 100
    ranges = {"WMaxLimPct": (0, 100), "OutPFSet": (-1, 1), "ModEna": (0, 1), "ActCrv": (0, CURVES)}
    return ranges.get(name, (0, 65_534))


def _translate_setpoint(newer: Block, block: Block, function: Function, names: list[str]) -> None:
    if function == f.POWER_LIMIT and "WMaxLimPct" in names:
        newer["WMaxLimPct"] = block["WMaxLimPct"]
    if function == f.POWER_FACTOR and "OutPFSet" in names:
        if abs(power_factor := block["OutPFSet"]) < 0.01:
            raise bad_value(f"123.OutPFSet is {power_factor:g}, and must be 0.01 to 1 either way.")
        # The EEI convention: a generator that absorbs has a positive power factor.
        newer.update({"PFWInj.PF": abs(power_factor), "PFWInj.Ext": power_factor > 0})
    if function == f.FIXED_VAR and {*names} & {*_VAR_PERCENTAGES, "VArPct_Mod"}:
        mode = int(block["VArPct_Mod"])
        newer["VarSetMod"] = max(mode - 1, 0)
        newer["VarSetPct"] = block[_VAR_PERCENTAGES[mode - 1]] if mode else 0


def edited_active_curve(block: Block, names: list[str]) -> Function | None:
    """The function whose active curve a write to these points of a model has changed, if any."""
    if (function := CURVE_FUNCTIONS.get(block.layout.id)) is None:
        return None
    active = curves.prefix(block, int(block["ActCrv"]))
    return function if any(name.startswith(active) for name in names) else None


def follow_active_curve(chain: Chain, function: Function, check: Check) -> str | None:
    """Put the curve that `ActCrv` names in force. Returns why it cannot be followed.

    A client may write `ActCrv`, `ModEna` and the points in any order, so a curve that is not valid
    is no reason to refuse a write. The last valid one stays in force until it is.
    """
    assert function.legacy_model
    block, newer = chain[function.legacy_model], chain[function.model]
    if index := int(block["ActCrv"]):
        try:
            newer.update(curves.curve_points(newer, 1, check(block, index)))
        except BadSettingError as error:
            return f"curve {index} of model {block.layout.id} is selected but not followed: {error}"
    return None


def mirror(chain: Chain, nameplate: Nameplate, changed: list[Function]) -> None:
    """Copy every enable point from the 700 series, and the settings of `changed` functions."""
    for function in _IN_BOTH_SERIES:
        assert function.legacy_model
        newer, block = chain[function.model], chain[function.legacy_model]
        block.registers(function.legacy_enable)[:] = newer.registers(function.enable)
        if function not in changed:
            continue
        block[function.legacy_timer] = newer[function.timer]
        if function == f.POWER_LIMIT:
            block["WMaxLimPct"] = newer["WMaxLimPct"]
        elif function == f.POWER_FACTOR:
            absorbs = newer["PFWInj.Ext"] or newer["PFWInj.PF"] == 1
            block["OutPFSet"] = newer["PFWInj.PF"] * (1 if absorbs else -1)
        elif function == f.FIXED_VAR:
            _mirror_fixed_var(newer, block, nameplate)
        elif block["ActCrv"] and not _is_in_force(newer, block):
            block["ActCrv"] = 0


def _mirror_fixed_var(newer: Block, block: Block, nameplate: Nameplate) -> None:
    mode, pct = int(newer["VarSetMod"]), newer["VarSetPct"]
    if mode > f.VAR_AVAILABLE_PCT:
        q_kvar = newer["VarSet"] / 1000 if mode == f.VARS else pct / 100 * nameplate.rated_kva
        mode, pct = f.VAR_MAX_PCT, percent_of(q_kvar, nameplate.q_max_kvar)
    block.update({"VArPct_Mod": mode + 1, _VAR_PERCENTAGES[mode]: min(max(pct, -100), 100)})


def _is_in_force(newer: Block, block: Block) -> bool:
    """Whether the selected older curve has the points of the curve that the inverter follows."""
    try:
        return curves.read_curve(block, int(block["ActCrv"]))[:3] == curves.read_curve(newer, 1)[:3]
    except BadSettingError:  # it is being edited
        return False
