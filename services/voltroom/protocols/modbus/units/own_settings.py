"""Models 704, 705, 706 and 712 as they start: filled in from the plant's own settings."""

from voltroom.protocols.modbus.sunspec import curves
from voltroom.protocols.modbus.sunspec.nameplate import VAR_MAX_PCT, VARS, Nameplate
from voltroom.protocols.modbus.units import adoption
from voltroom.protocols.modbus.units.chain import Chain
from voltroom.protocols.modbus.units.readings import power_scale_factor
from voltroom_simulator.model.setpoints import PlantCommand, WattVar, ieee1547_default

CURVES, POINTS = 3, 10


def show(chain: Chain, plate: Nameplate, own: PlantCommand) -> None:
    """A curve that the plant lacks shows the default of IEEE 1547, disabled."""
    _show_setpoints(chain, plate, own)
    _show_curves(chain, plate, own)


def _show_setpoints(chain: Chain, plate: Nameplate, own: PlantCommand) -> None:
    block = chain[704]
    fine = power_scale_factor(plate) - 2
    block.update(dict.fromkeys(("WMaxLimPct_SF", "WSetPct_SF", "VarSetPct_SF"), -2))
    block.update({"PF_SF": -4, "WSet_SF": fine, "VarSet_SF": fine})
    power_factor, q_kvar = own.power_factor or 1.0, own.q_kvar or 0.0
    block.update({"PFWInj.PF": abs(power_factor), "PFWInj.Ext": power_factor < 0})
    block.update({"VarSetMod": VARS if q_kvar else VAR_MAX_PCT, "VarSet": 1000 * q_kvar})
    block["VarSetPct"] = _pct(q_kvar, plate.q_max_kvar, -100)
    block["VarSetPri"] = own.priority == "q"
    limit_kw = plate.rated_kw if own.p_limit_kw is None else own.p_limit_kw
    block["WMaxLimPctEna"] = own.p_limit_kw is not None
    block["WMaxLimPct"] = _pct(limit_kw, plate.rated_kw, 0)
    block.update({"WSetEna": 0, "WSetMod": 0, "WSet": 1000 * plate.rated_kw, "WSetPct": 100})


def _show_curves(chain: Chain, plate: Nameplate, own: PlantCommand) -> None:
    q_kvar = min(0.44 * plate.rated_kva, plate.q_max_kvar)
    p_kw = 0.2 * plate.rated_kw, 0.5 * plate.rated_kw, plate.rated_kw
    standard = ieee1547_default(plate.rated_kw, plate.rated_kva, plate.q_max_kvar).model_copy(
        update={"watt_var": WattVar(p_kw=p_kw, q_kvar=(0.0, 0.0, -q_kvar))}
    )
    for model_id in (705, 706, 712):
        block = chain[model_id]
        block.registers("Ena", [*block.layout.points][-1])[:] = bytes(len(block.data) - 4)
        scale_factors = {"V_SF": -2, "W_SF": -2, "DeptRef_SF": -2, "RspTms_SF": -3}
        block.update({k: v for k, v in scale_factors.items() if k in block.layout.points})
        block["NPt"] = POINTS
        if model_id == 705:
            block.update({"Crv[1].VRefAuto": None, "Crv[1].VRefAutoTms": 300})
        curve = curves.curve_of(model_id, own, plate)
        if curve is None or len(set(curve.x_pct)) < 2:
            curve = curves.curve_of(model_id, standard, plate)
        assert curve
        block.update(curves.curve_points(block, 1, _thinned(curve)))
        adoption.prepare_stored(block, CURVES)
    chain[706]["Ena"] = own.volt_watt is not None


def _pct(value: float, base: float, least_pct: float) -> float:
    return min(max(100 * value / base, least_pct), 100) if base else 0.0


def _thinned(curve: curves.Curve) -> curves.Curve:
    """For show, where a plant's own curve has more points than the model or lies beyond it."""
    count = len(curve.x_pct)
    kept = sorted({round(n * (count - 1) / (POINTS - 1)) for n in range(POINTS)})
    return curve._replace(
        x_pct=[curve.x_pct[n] for n in kept], y_pct=[curve.y_pct[n] for n in kept]
    )
