"""Converting a model's PVSystem elements and their InvControl curves to Voltroom's plants."""

import json
import re
from typing import Any

import numpy as np

from voltroom_simulator.base.checked import errors_in
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.network.feeder import OwnPlant
from voltroom_simulator.network.terminals import split_connection
from voltroom_simulator.readers.opendss.engine import Engine


def extract_pv_systems(engine: Engine, file_name: str) -> tuple[OwnPlant, ...]:
    """Return the PVSystems as plants, and disable them and their controls in the circuit."""
    if unknown := engine.names("ExpControl"):
        raise InputError(
            f"{file_name}: {unknown[0]} is not a control that Voltroom has. Disable it."
        )
    systems, controls = engine.names("PVSystem"), engine.names("InvControl")
    control_of: dict[str, str] = {}
    for control in controls:
        listed = re.findall(r"[^\s,\[\]]+", engine.text(control, "derlist").lower())
        if others := [name for name in listed if not name.startswith("pvsystem.")]:
            raise InputError(f"{file_name}: {control} controls {others[0]}, which is not PV.")
        control_of |= dict.fromkeys(listed or map(str.lower, systems), control)
    with errors_in(file_name):
        plants = [OwnPlant(_plant(engine, name, control_of.get(name.lower()))) for name in systems]
    for name in (*controls, *systems):
        engine.select(name).Enabled(False)
    return tuple(plants)


def _plant(engine: Engine, name: str, control: str | None) -> PlantSettings:
    def number(property_name: str) -> float:
        return float(engine.text(name, property_name))

    element = engine.select(name)
    bus, _ = split_connection(element.BusNames()[0])
    connection = ".".join([bus, *map(str, element.NodeOrder())])
    rated_kva, peak_kw = number("kva"), number("pmpp")
    rated_kw = min(peak_kw * min(number("%pmpp"), 100) / 100, rated_kva)
    q_max_kvar = min(number("kvarmax"), number("kvarmaxabs"), rated_kva)
    settings: dict[str, Any] = {"q_kvar": number("kvar")}
    if not _has_fixed_kvar(engine, name):
        settings = {"power_factor": number("pf")}
    if control:
        curves = _curves(engine, control, peak_kw, rated_kva, q_max_kvar)
        settings = curves if "volt_var" in curves else settings | curves
    ratings = {"rated_kw": rated_kw, "rated_kva": rated_kva, "q_max_kvar": q_max_kvar}
    plant = {"id": name.partition(".")[2], "bus": connection, "model": "linear", "position_m": 0.0}
    with errors_in(name):
        return PlantSettings.model_validate({**plant, **ratings, "settings": settings})


def _has_fixed_kvar(engine: Engine, name: str) -> bool:
    """Tell whether a PVSystem holds its kvar: of kvar and pf, the one set last applies."""
    engine.select(name)
    in_order = [key.lower() for key in json.loads(engine.dss.Element.ToJSON())]
    return [key for key in in_order if key in ("kvar", "pf")][-1:] == ["kvar"]


def _curves(
    engine: Engine, control: str, peak_kw: float, rated_kva: float, q_max_kvar: float
) -> dict[str, Any]:
    """Return the InvControl's volt-var and volt-watt curves, in kvar and kW."""

    def curve(property_name: str, scale: float) -> tuple[list[float], list[float]]:
        if not (name := engine.text(control, property_name)):
            raise InputError(f"{control} has no {property_name}. Give it one.")
        curves = engine.dss.XYCurves
        curves.Name(name)
        return np.clip(curves.XArray(), 0, 2).tolist(), [scale * y for y in curves.YArray()]

    mode = (engine.text(control, "combimode") or engine.text(control, "mode")).lower()
    if mode not in ("voltvar", "voltwatt", "vv_vw"):
        raise InputError(
            f"{control} is in mode {mode.upper()}, and Voltroom takes over VOLTVAR, VOLTWATT "
            "and VV_VW. Disable it, and give the plant's settings in the scenario."
        )
    settings = {}
    if mode != "voltwatt":
        v_pu, q_kvar = curve("vvc_curve1", q_max_kvar)
        settings["volt_var"] = {"v_pu": v_pu, "q_kvar": q_kvar}
    if mode != "voltvar":
        of_kva = engine.text(control, "voltwattyaxis").lower() == "kvaratingpu"
        v_pu, p_kw = curve("voltwatt_curve", rated_kva if of_kva else peak_kw)
        settings["volt_watt"] = {"v_pu": v_pu, "p_kw": p_kw}
    return settings
