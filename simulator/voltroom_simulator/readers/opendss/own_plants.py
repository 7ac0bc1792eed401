"""Converting a model's PVSystem elements and their controls to Voltroom's plants."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal, NamedTuple

from voltroom_simulator.base.checked import errors_in
from voltroom_simulator.base.errors import some_of
from voltroom_simulator.devices.pv.array import Points, on_line
from voltroom_simulator.devices.pv.model_control import (
    AdaptiveVoltVar,
    DynamicCurrent,
    ModelControl,
    Monitor,
)
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.network.feeder import OwnPlant
from voltroom_simulator.network.terminals import split_connection
from voltroom_simulator.readers.opendss.engine import Engine
from voltroom_simulator.readers.opendss.plant_commands import is_plain, nearest_command
from voltroom_simulator.readers.opendss.wiring import phase_ends

_CURVES = {
    "voltvar": {"volt_var": "vvc_curve1"},
    "voltwatt": {"volt_watt": "voltwatt_curve"},
    "vv_vw": {"volt_var": "vvc_curve1", "volt_watt": "voltwatt_curve"},
    "vv_drc": {"volt_var": "vvc_curve1"},
    "wattpf": {"watt_pf": "wattpf_curve"},
    "wattvar": {"watt_var": "wattvar_curve"},
    "dynamicreaccurr": {},
    "avr": {},
}
"""By InvControl's mode: its curves, and their properties."""
_SAME_LEVEL = 1.2
"""A plant whose rated voltage is further than this from its bus's was left at the default."""

_Note = Callable[[str], None]


class _Element:
    """The properties of one element of the circuit."""

    def __init__(self, engine: Engine, name: str) -> None:
        self.name, self._engine = name, engine
        self.text = cache(lambda key: engine.text(name, key).lower())

    def number(self, key: str) -> float:
        return float(self.text(key))

    def is_set(self, key: str) -> bool:
        return self.text(key) == "yes"

    def listed(self, key: str) -> list[str]:
        return re.findall(r"""[^\s,\[\]"']+""", self.text(key))

    def curve(self, key: str) -> Points | None:
        if not (name := self.text(key)):
            return None
        curves = self._engine.dss.XYCurves
        curves.Name(name)
        points = zip(curves.XArray(), curves.YArray(), strict=True)
        return tuple(sorted(points, key=lambda point: point[0])) or None


class PvSystems(NamedTuple):
    plants: tuple[OwnPlant, ...] = ()
    controls: Mapping[str, ModelControl] = {}  # by id, where a plant's settings do not say it all
    notes: tuple[str, ...] = ()


def extract_pv_systems(engine: Engine, file_name: str) -> PvSystems:
    """Return the PVSystems as plants, with notes, and disable them and their controls."""
    systems = engine.names("PVSystem")
    controls = [_Element(engine, n) for k in ("InvControl", "ExpControl") for n in engine.names(k)]
    controls_of = defaultdict(list)
    for control in controls:
        listed = control.listed("derlist") or control.listed("pvsystemlist")
        for name in listed or map(str.lower, systems):
            controls_of[name if "." in name else f"pvsystem.{name}"].append(control)
    noted: dict[str, list[str]] = defaultdict(list)

    def note(name: str, text: str) -> None:
        noted[text].append(name)

    with errors_in(file_name):
        plants = [
            _plant(engine, _Element(engine, name), controls_of[name.lower()], partial(note, name))
            for name in systems
        ]
    for name in (*(control.name for control in controls), *systems):
        engine.select(name).Enabled(False)
    if plants:
        engine.run("makebuslist")
        nodes = set(engine.dss.Circuit.AllNodeNames())
        placed = [(_on_the_network(settings, nodes, note), control) for settings, control in plants]
        plants = [(settings, control) for settings, control in placed if settings]
    return PvSystems(
        tuple(OwnPlant(settings) for settings, _ in plants),
        {settings.id: control for settings, control in plants if control},
        tuple(f"{text}: {some_of(names)}." for text, names in noted.items()),
    )


def _on_the_network(
    plant: PlantSettings, nodes: set[str], note: Callable[[str, str], None]
) -> PlantSettings | None:
    """Without the centre of its star if that floats, or None if nothing else is on its phases."""
    bus, given = split_connection(plant.bus)
    found = [number for number in given if number == "0" or f"{bus}.{number}" in nodes]
    if found == given:
        return plant
    if len(given) == 4 and found == given[:3]:
        return plant.model_copy(update={"bus": ".".join([bus, *found])})
    note(f"PVSystem.{plant.id}", "These are on nodes that nothing supplies, and are left out")
    return None


def _plant(
    engine: Engine, system: _Element, controls: list[_Element], note: _Note
) -> tuple[PlantSettings, ModelControl | None]:
    element = engine.select(system.name)
    bus, _ = split_connection(element.BusNames()[0].lower())
    nodes, phases = element.NodeOrder(), element.NumPhases()
    in_order = [key.lower() for key in json.loads(engine.dss.Element.ToJSON())]
    has_fixed_kvar = [key for key in in_order if key in ("kvar", "pf")][-1:] == ["kvar"]
    engine.dss.Circuit.SetActiveBus(bus)
    base_kv, is_delta = engine.dss.Bus.kVBase(), system.text("conn") == "delta"

    kva, peak_kw = system.number("kva"), system.number("pmpp")
    priority: Literal["p", "q", "pf"] = "p" if system.is_set("wattpriority") else "q"
    own = ModelControl(
        kva=kva,
        peak_kw=peak_kw,
        limit_share=system.number("%pmpp") / 100,
        inject_kvar=min(abs(system.number("kvarmax")), kva),
        absorb_kvar=min(abs(system.number("kvarmaxabs")), kva),
        priority="pf" if system.is_set("pfpriority") else priority,
        no_vars_below_kw=max(system.number("%pminnovars"), 0) * peak_kw / 100,
        all_vars_from_kw=max(system.number("%pminkvarmax"), 0) * peak_kw / 100,
        vars_need_sun=system.is_set("varfollowinverter"),
        kvar=_asked_kvar(engine, system) if has_fixed_kvar else None,
        power_factor=system.number("pf"),
    )
    # One phase may be rated to the neutral, between phases, or across a 240 V service.
    ratios = [system.number("kv") / (base_kv * each) for each in (math.sqrt(3), 1, 2)]
    ratio = min(ratios if phases == 1 else ratios[:1], key=lambda each: abs(each - 1))
    ratio = ratio if 1 / _SAME_LEVEL < ratio < _SAME_LEVEL else 1.0
    ends = phase_ends(nodes, phases, is_delta)
    own_nodes = tuple(f"{bus}.{node}" for pair in ends for node in pair)
    rated_v = 1000 * system.number("kv") / (1 if is_delta or phases == 1 else math.sqrt(3))
    at_terminals = Monitor(own_nodes, (rated_v,) * phases, "avg")

    timing: dict[str, float] = {}
    for control in controls:
        if control.name.lower().startswith("expcontrol."):
            own = _with_exp_control(own, control, timing)
        else:
            own = replace(own, rated_v_pu=ratio)
            own = _with_inv_control(own, control, at_terminals, timing, note)
    _note_the_rest(system, note)
    plant = {
        "id": system.name.partition(".")[2],
        "bus": ".".join([bus, *map(str, nodes)]),
        "model": "linear",
        "position_m": 0.0,
        "rated_kw": max(min(peak_kw * own.limit_share, kva), 1e-6),
        "rated_kva": kva,
        "q_max_kvar": max(own.inject_kvar, own.absorb_kvar),
        "array": _array(system, note) if peak_kw > 0 else None,
        "settings": nearest_command(own, **timing),
    }
    with errors_in(system.name):
        settings = PlantSettings.model_validate(plant)
    is_said = is_plain(own) or "hold_v_pu" in timing or peak_kw <= 0
    return settings, None if is_said else own


def _asked_kvar(engine: Engine, system: _Element) -> float:
    """The engine prints what the plant gives now, so it is first given all the room it needs."""
    room = dict.fromkeys(("kva", "kvarmax", "kvarmaxabs"), "1e12")
    room |= {"%pminnovars": "0", "%pminkvarmax": "0", "varfollowinverter": "no"}
    for key in (*room, "pf"):
        system.text(key)  # so that it is remembered as the model has it
    engine.run(f'edit "{system.name}" ' + " ".join(f"{key}={each}" for key, each in room.items()))
    return system.number("kvar")


def _array(system: _Element, note: _Note) -> dict[str, Any]:
    peak_kw, factors = system.number("pmpp"), system.curve("p-tcurve")
    if factors and any(map(system.text, ("tdaily", "tyearly", "tduty"))):
        note("Cell temperature follows the weather, and not the model's temperature shapes")
    elif factors:
        peak_kw, factors = peak_kw * float(on_line(factors, system.number("temperature"))), None
    if system.number("%cutin") != system.number("%cutout"):
        note("%CutIn is not modelled, so these start at %CutOut")
    return {
        "peak_kw": max(peak_kw, 1e-6),
        "temperature_factor": factors,
        "efficiency": system.curve("effcurve"),
        "cut_out_kw": max(system.number("%cutout"), 0) * system.number("kva") / 100,
    }


def _note_the_rest(system: _Element, note: _Note) -> None:
    if any(map(system.text, ("daily", "yearly", "duty"))):
        note("PV follows the weather, and not the model's irradiance shapes")
    if system.text("model") != "1" or system.is_set("balanced") or system.is_set("limitcurrent"):
        note("Model, Balanced and LimitCurrent are not modelled, so these give constant power")
    if system.text("controlmode") == "gfm":
        note("Grid forming is not modelled, so these follow the grid")


def _with_inv_control(
    own: ModelControl,
    control: _Element,
    at_terminals: Monitor,
    timing: dict[str, float],
    note: _Note,
) -> ModelControl:
    """Add the control's functions, and put in `timing` what the inverter does by itself."""
    mode = control.text("combimode") or control.text("mode")
    curves = {name: control.curve(key) for name, key in _CURVES.get(mode, {}).items()}
    if mode not in _CURVES or not all(curves.values()):
        lack = "lacks a curve" if mode in _CURVES else f"is in mode {mode.upper() or 'NONE'}"
        note(f"{control.name} {lack}, and is left out")
        return own
    changes: dict[str, Any] = {
        **curves,
        "mean_role": control.text("voltage_curvex_ref"),
        "window_s": control.number("avgwindowlen"),
        "monitor": _monitor(control, at_terminals),
    }
    if mode != "voltwatt":
        changes["of_available"] = control.text("refreactivepower") == "varaval"
    if "volt_watt" in curves:
        bases_kw = {"pmpppu": own.peak_kw, "pctpmpppu": own.peak_kw * own.limit_share}
        axis = control.text("voltwattyaxis")
        changes["watt_base_kw"] = own.kva if axis == "kvaratingpu" else bases_kw.get(axis)
    if mode in ("dynamicreaccurr", "vv_drc"):
        changes["dynamic_current"] = DynamicCurrent(
            (control.number("dbvmin"), control.number("dbvmax")),
            (control.number("argralowv"), control.number("argrahiv")),
            control.number("dynreacavgwindowlen"),
        )
    if mode == "avr":
        timing["hold_v_pu"] = control.number("vsetpoint") * own.rated_v_pu
    if control.text("rateofchangemode") == "lpf":
        timing["response_s"] = control.number("lpftau") * math.log(10)
    elif control.text("rateofchangemode") == "risefall":
        changes["ramp_per_s"] = control.number("risefalllimit")
    if "volt_var" in curves and control.number("hysteresis_offset"):
        note(f"The hysteresis of {control.name} is not modelled")
    return replace(own, **changes)


def _monitor(control: _Element, at_terminals: Monitor) -> Monitor | None:
    """None for the mean of the plant's own phases, which is what any plant reads."""
    pick, buses = control.text("monvoltagecalc"), control.listed("monbus")
    bases_v = tuple(map(float, control.listed("monbusesvbase")))
    if not buses or len(bases_v) < len(buses):
        is_one_voltage = pick == "avg" or len(at_terminals.base_v) == 1
        return None if is_one_voltage else replace(at_terminals, pick=pick)
    nodes = [
        f"{bus}.{node}"
        for bus, given in map(split_connection, buses)
        for node in (given if len(given) == 2 else (*(given or ["1"])[:1], "0"))
    ]
    return Monitor(tuple(nodes), bases_v[: len(buses)], pick)


def _with_exp_control(
    own: ModelControl, control: _Element, timing: dict[str, float]
) -> ModelControl:
    timing["response_s"] = control.number("tresponse")
    adaptive = AdaptiveVoltVar(
        v_ref_pu=control.number("vreg"),
        slope=control.number("slope"),
        bias=control.number("qbias"),
        time_constant_s=control.number("vregtau"),
        v_ref_range_pu=(control.number("vregmin"), control.number("vregmax")),
        q_range=(-control.number("qmaxlead"), control.number("qmaxlag")),
    )
    return replace(own, adaptive=adaptive, priority="q" if control.is_set("preferq") else "p")
