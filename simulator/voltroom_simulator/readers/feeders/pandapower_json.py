"""Reading a network saved by `pandapower.to_json`. A bus's id is its index there.

The file is read as plain data: the modules and classes that it names are never imported. Elements
are converted to π branches by pandapower's own models.
"""

import cmath
import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.checked import errors_in
from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.network.builder import Branch, FeederBuilder, base_ohm
from voltroom_simulator.network.equipment import Capacitor
from voltroom_simulator.network.feeder import BASE_KVA, Feeder, OwnPlant, refuse_too_many_buses
from voltroom_simulator.readers.tables.text import read_text

MAX_BYTES = 300_000_000
"""A guard against a wrong file. It is a judgement, since the document is held in memory whole."""


class _Element(NamedTuple):
    """One row of a pandapower table."""

    table: str
    key: Any  # its index there
    cells: dict[str, Any]

    def __str__(self) -> str:
        name = self.cells.get("name")
        return f"{self.table} {self.key}" + (f' ("{name[:60]}")' if isinstance(name, str) else "")

    def error(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if isinstance(value, int | float) and abs(value) < 1e15:
            return float(value)
        is_blank = value is None or (isinstance(value, float) and not math.isfinite(value))
        if is_blank and default is not None:
            return default
        raise self.error(f"{column} is {'missing' if is_blank else 'no number'}. Give it one.")

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-9:
            raise self.error(f"{column} is {value:g}, and must be above 0.")
        return value

    def pair(self, real: str, imaginary: str, default: float | None = None) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def power_kva(self, real: str = "p_mw", reactive: str = "q_mvar") -> complex:
        return 1000 * complex(self.number(real), self.number(reactive, 0.0))

    @property
    def in_service(self) -> bool:
        return bool(self.cells.get("in_service", True))


class _Net:
    """The tables of a saved network."""

    def __init__(self, text: str) -> None:
        saved = _parsed(text, "it")
        if isinstance(saved, dict) and saved.get("_class") == "pandapowerNet":
            saved = _parsed(saved.get("_object"), "the network")
        if not isinstance(saved, dict) or not _is_table(saved.get("bus")):
            raise InputError("it is not a network. Save one with pandapower.to_json.")
        self._saved: dict[str, Any] = saved
        self.table_names = [name for name, each in saved.items() if _is_table(each)]
        self.frequency_hz = _Element("the", "network", saved).positive("f_hz", 50.0)
        options = saved.get("user_pf_options")
        self.has_pi_transformers = isinstance(options, dict) and options.get("trafo_model") == "pi"

    def rows(self, table: str) -> Iterator[_Element]:
        if table not in self._saved:
            return
        damaged = InputError(f"table {table} is damaged. Save it again with pandapower.to_json.")
        saved = self._saved[table]
        frame = _parsed(saved.get("_object"), f"table {table}") if _is_table(saved) else None
        if not isinstance(frame, dict):
            raise damaged
        if not any(frame.values()):  # empty, however it is oriented
            return
        if not all(isinstance(frame.get(part), list) for part in ("columns", "index", "data")):
            raise damaged
        try:
            for key, row in zip(frame["index"], frame["data"], strict=True):
                yield _Element(table, key, dict(zip(frame["columns"], row, strict=True)))
        except (TypeError, ValueError):
            raise damaged from None


def _coordinates(bus: _Element) -> tuple[float, float] | None:
    """Return a bus's position from its GeoJSON, or from an older file's bus_geodata."""
    try:
        geo = _parsed(bus.cells.get("geo"), "geo")
        x, y = map(float, geo["coordinates"][:2] if geo else (bus.cells["x"], bus.cells["y"]))
    except (ValueError, TypeError, LookupError, OverflowError):
        return None
    return (x, y) if math.isfinite(x + y) else None


def _parsed(saved: Any, what: str) -> Any:
    try:
        return json.loads(saved) if isinstance(saved, str) else saved
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} is not valid JSON ({error}). Save it again.") from None


def _is_table(saved: Any) -> bool:
    return isinstance(saved, dict) and saved.get("_class") in ("DataFrame", "GeoDataFrame")


_TAP_TABLE_FLAGS = ("tap_dependency_table", "tap_dependent_impedance")
_SWITCH_R_OVER_X = 2.0  # the default of pandapower's runpp


def _line_branch(line: _Element, link: Branch, kv: float, frequency_hz: float) -> Branch:
    """Convert n parallel lines of length l to a π branch.

    z = (r + jx) l / (n Z_base)
    y = (g + j 2π f c) l n Z_base, half at each end
    rating = √3 kV × max_i_ka × df × n
    """
    km, count = line.number("length_km"), line.positive("parallel", 1.0)
    z_ohm = line.pair("r_ohm_per_km", "x_ohm_per_km") * km / count
    b_us = 2e-3 * math.pi * frequency_hz * line.number("c_nf_per_km", 0.0)
    half_y_pu = 0.5e-6 * complex(line.number("g_us_per_km", 0.0), b_us) * km * count * base_ohm(kv)
    amperes = 1000 * line.number("max_i_ka", 0.0) * line.number("df", 1.0) * count
    return link._replace(
        z_pu=z_ohm / base_ohm(kv) or link.z_pu,
        rating_kva=math.sqrt(3) * kv * amperes if amperes > 0 else math.inf,
        from_y_pu=half_y_pu,
        to_y_pu=half_y_pu,
    )


def _switch_branch(switch: _Element, link: Branch, kv: float) -> Branch:
    """Convert a bus-bus switch to a branch with its `z_ohm`, or to an ideal link."""
    z_pu = cmath.rect(switch.number("z_ohm", 0.0), math.atan2(1, _SWITCH_R_OVER_X)) / base_ohm(kv)
    return link._replace(z_pu=z_pu or link.z_pu)


def _impedance_branch(impedance: _Element, link: Branch) -> Branch:
    """Convert an impedance element from its own base, `sn_mva`, to the system's."""
    own_z_pu = impedance.pair("rft_pu", "xft_pu", 0.0)
    if own_z_pu != impedance.pair("rtf_pu", "xtf_pu", 0.0):
        raise impedance.error("it differs by direction, which Voltroom cannot represent.")
    rated_pu = 1000 * impedance.positive("sn_mva") / BASE_KVA
    return link._replace(
        z_pu=own_z_pu / rated_pu or link.z_pu,
        from_y_pu=impedance.pair("gf_pu", "bf_pu", 0.0) * rated_pu,
        to_y_pu=impedance.pair("gt_pu", "bt_pu", 0.0) * rated_pu,
    )


def _transformer_branch(
    trafo: _Element, link: Branch, bus_kv: tuple[float, float], is_pi: bool
) -> tuple[Branch, float]:
    """Convert a transformer to a π branch, and return the degrees by which its LV side lags.

    For n in parallel, with rating S and k = (rated LV at its tap / the LV bus's kV)² / n:

      z = (vkr + j √(vk² − vkr²)) / 100 × k S_base / S
      y = (P_fe − j √((i0 S / 100)² − P_fe²)) / (k S_base)

    The π model has y / 2 at each end. The T model has y between the parts z1 and z2 of z, which
    equals a π with z' = z + z1 z2 y and shunts y z2 / z' and y z1 / z'.
    """
    if any(trafo.cells.get(flag) is True for flag in _TAP_TABLE_FLAGS):
        raise trafo.error("its values depend on a table of taps, which Voltroom cannot represent.")
    high_kv, low_kv, lag_deg = _tapped_ratings(trafo)
    rated_kva, count = 1000 * trafo.positive("sn_mva"), trafo.positive("parallel", 1.0)
    z_pct, r_pct = trafo.positive("vk_percent"), trafo.number("vkr_percent")
    if abs(r_pct) > z_pct:
        raise trafo.error("vkr_percent is above vk_percent. Correct one.")
    z_ratio = (low_kv / bus_kv[1]) ** 2 / count
    z_pu = complex(r_pct, math.sqrt(z_pct**2 - r_pct**2)) / 100 * BASE_KVA / rated_kva * z_ratio
    iron_kw = trafo.number("pfe_kw", 0.0)
    no_load_kva = trafo.number("i0_percent", 0.0) * rated_kva / 100
    y_pu = complex(iron_kw, -math.sqrt(max(no_load_kva**2 - iron_kw**2, 0))) / BASE_KVA / z_ratio
    from_y_pu = to_y_pu = y_pu / 2
    if not is_pi:  # the T model, by the star-delta transformation
        from_z_pu = complex(
            z_pu.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
            z_pu.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
        )
        to_z_pu = z_pu - from_z_pu
        z_pu += from_z_pu * to_z_pu * y_pu
        from_y_pu, to_y_pu = y_pu * to_z_pu / z_pu, y_pu * from_z_pu / z_pu
    ratio = (low_kv / bus_kv[1]) / (high_kv / bus_kv[0])
    rating_kva = rated_kva * count * trafo.positive("df", 1.0)
    return Branch(link.from_bus, link.to_bus, z_pu, ratio, rating_kva, from_y_pu, to_y_pu), lag_deg


def _tapped_ratings(trafo: _Element) -> tuple[float, float, float]:
    """Return the rated HV and LV in kV, and the phase shift in degrees, at the present taps.

    A tap multiplies its side's voltage by 1 + steps × step_percent / 100 ∠ step_degree. An ideal
    phase shifter changes only the angle.
    """
    kv = {side: trafo.positive(f"vn_{side}_kv") for side in ("hv", "lv")}
    lag_deg = trafo.number("shift_degree", 0.0)
    for tap in ("tap", "tap2"):
        before_v3 = "Ideal" if trafo.cells.get(f"{tap}_phase_shifter") else "Ratio"
        kind = trafo.cells.get(f"{tap}_changer_type", before_v3)
        side = trafo.cells.get(f"{tap}_side")
        if side not in ("hv", "lv") or kind not in ("Ratio", "Symmetrical", "Ideal"):
            continue
        neutral = trafo.number(f"{tap}_neutral", math.nan)
        steps = trafo.number(f"{tap}_pos", neutral) - neutral
        if math.isnan(steps):
            continue
        change = steps * trafo.number(f"{tap}_step_percent", 0.0) / 100
        if abs(change) >= 1:
            raise trafo.error(f"{tap}_pos changes its voltage by {change:.0%}. Correct it.")
        step_deg = trafo.number(f"{tap}_step_degree", 0.0)
        if kind == "Ideal":
            angle_deg = steps * step_deg or 2 * math.degrees(math.asin(change / 2))
        else:
            factor = 1 + cmath.rect(change, math.radians(step_deg))
            kv[side] *= abs(factor)
            angle_deg = math.degrees(cmath.phase(factor))
        lag_deg += angle_deg if side == "hv" else -angle_deg
    return kv["hv"], kv["lv"], lag_deg


_SUPPORTED_TABLES = {
    *("bus", "line", "trafo", "impedance", "switch"),
    *("ext_grid", "gen", "load", "sgen", "storage", "shunt", "ward"),
}
_NOT_ELEMENTS = re.compile(r"_?res_|_empty_res_|.*(geodata|cost|characteristic)|measurement|group")
_ZIP_COLUMNS = [f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q")]


_Switch = tuple[str, int | None, bool]  # its name, its bus, and whether it is closed


def read_pandapower(path: Path) -> Feeder:
    """Read a feeder, or raise `InputError` for any element that Voltroom cannot represent."""
    text = read_text(path, MAX_BYTES)
    with errors_in(path.name):
        return _NetConverter(_Net(text)).feeder(path.stem)


class _NetConverter:
    """Builds a feeder from the in-service elements of a network."""

    def __init__(self, net: _Net) -> None:
        buses = list(net.rows("bus"))
        refuse_too_many_buses("it", len(buses))
        _refuse_unknown_elements(net)
        self._net = net
        self._buses = [bus for bus in buses if bus.in_service]
        self._omitted = [bus for bus in buses if not bus.in_service]
        self._bus_indices: dict[str, int | None] = {str(bus.key): None for bus in buses}
        if len(self._bus_indices) < len(buses):
            raise InputError("two buses have the same index. Give each its own.")
        self._bus_indices |= {str(bus.key): index for index, bus in enumerate(self._buses)}
        self._kv = [bus.positive("vn_kv") for bus in self._buses]
        self._builder = FeederBuilder([str(bus.key) for bus in self._buses], self._kv)
        self._elements: list[_Element] = []  # by branch, as are the lags
        self._lags_deg: list[float] = []

    def feeder(self, name: str) -> Feeder:
        self._add_branches()
        sources = self._add_sources()
        source, source_bus = sources[0]
        own_plants, capacitors = self._add_injections()
        notes = []
        if len(sources) > 1:
            notes.append(f"Its {len(sources)} sources are drawn as one, joined by ideal links.")
        if omitted := list(map(str, self._omitted)):
            notes.append(f"Out of service, and so left out: {some_of(omitted)}.")
        placed = (*self._net.rows("bus_geodata"), *self._buses)
        feeder = self._builder.feeder(
            name,
            source_bus,
            source_pu=source.number("vm_pu"),
            coordinates={str(bus.key): point for bus in placed if (point := _coordinates(bus))},
            own_plants=tuple(own_plants),
            notes=tuple(notes),
        )
        if unreached := [str(self._buses[bus]) for bus in feeder.unreached_buses()]:
            raise InputError(
                f"no source reaches {some_of(unreached)}. "
                "Close a switch, or set in_service to False."
            )
        shift_deg = self._shift_deg(feeder) + source.number("va_degree", 0.0)
        return replace(feeder, shift_deg=shift_deg).with_equipment(capacitors)

    def _add_branches(self) -> None:
        net, switches = self._net, list(self._net.rows("switch"))
        names = Counter(str(switch.cells.get("name")) for switch in switches)
        switches_on: dict[tuple[str, str], list[_Switch]] = defaultdict(list)
        for switch in switches:
            name, kind = switch.cells.get("name"), str(switch.cells.get("et"))
            if not isinstance(name, str) or not 0 < len(name) <= 200 or names[name] > 1:
                name = f"switch{switch.key}"
            bus, closed = self._bus_index(switch, "bus"), bool(switch.number("closed"))
            if kind != "b":
                switches_on[kind, f"{switch.number('element'):.0f}"].append((name, bus, closed))
            elif link := self._link(switch, "bus", "element"):
                branch = _switch_branch(switch, link, self._kv[link.from_bus])
                self._add(switch, branch, [(name, bus, closed)])
        for line in net.rows("line"):
            ends = self._bus_index(line, "from_bus"), self._bus_index(line, "to_bus")
            if energised := [end for end in ends if end is not None]:
                link = Branch(energised[0], energised[-1])
                branch = _line_branch(line, link, self._kv[link.from_bus], net.frequency_hz)
                its_switches = switches_on["l", str(line.key)]
                if len(energised) == 2:
                    self._add(line, branch, its_switches)
                    continue
                is_fed = all(closed for _, at, closed in its_switches if at in energised)
                if line.in_service and is_fed:
                    self._builder.add_open_ended(branch, is_fed_at_from=True)
            self._omitted.append(line)
        for trafo in net.rows("trafo"):
            if link := self._link(trafo, "hv_bus", "lv_bus"):
                bus_kv = self._kv[link.from_bus], self._kv[link.to_bus]
                branch, lag_deg = _transformer_branch(trafo, link, bus_kv, net.has_pi_transformers)
                self._add(trafo, branch, switches_on["t", str(trafo.key)], lag_deg)
        for impedance in net.rows("impedance"):
            if link := self._link(impedance, "from_bus", "to_bus"):
                self._add(impedance, _impedance_branch(impedance, link), [])

    def _add(
        self, element: _Element, branch: Branch, switches: list[_Switch], lag_deg: float = 0.0
    ) -> None:
        """Add a branch. One that is open or out of service becomes a tie."""
        if branch.from_bus == branch.to_bus:
            raise element.error("it starts and ends at one bus. Correct an end.")
        open_at = {bus: name for name, bus, closed in switches if not closed}
        if element.in_service and not open_at:
            self._builder.add(branch, [name for name, _, _ in switches])
            self._elements.append(element)
            self._lags_deg.append(lag_deg)
            return
        name = next(iter(open_at.values()), f"{element.table}{element.key}")
        self._builder.add_tie(branch, name, lag_deg)
        if element.in_service and len(open_at) == 1:
            self._builder.add_open_ended(branch, is_fed_at_from=branch.to_bus in open_at)

    def _add_sources(self) -> list[tuple[_Element, int]]:
        sources = [*self._at_buses("ext_grid"), *self._at_buses("gen")]
        if not sources:
            raise InputError("it has no ext_grid in service. Add one as the source.")
        first, first_bus = sources[0]
        for source, bus in sources:
            if source.table == "gen" and not source.cells.get("slack"):
                raise source.error(
                    "it holds its voltage, which Voltroom cannot represent here. Make it an sgen."
                )
            if not 0.5 <= source.number("vm_pu") <= 1.5:
                raise source.error("vm_pu must be from 0.5 to 1.5.")
            if bus != first_bus:
                link = Branch(first_bus, bus, ratio=source.number("vm_pu") / first.number("vm_pu"))
                lag_deg = first.number("va_degree", 0.0) - source.number("va_degree", 0.0)
                self._add(source, link, [], lag_deg)
        return sources

    def _add_injections(self) -> tuple[list[OwnPlant], list[Capacitor]]:
        builder, plants, capacitors = self._builder, [], []
        for load, bus in self._at_buses("load"):
            if column := next((each for each in _ZIP_COLUMNS if load.cells.get(each)), None):
                raise load.error(
                    f"{column} is set, and Voltroom has one voltage model for all loads. "
                    "Set it to 0, and give load.zip in the scenario."
                )
            builder.load_kva[bus] += load.power_kva() * load.number("scaling", 1.0)
        for sgen, bus in self._at_buses("sgen"):
            generation_kva = sgen.power_kva() * sgen.number("scaling", 1.0)
            builder.fixed_kva[bus] += generation_kva
            rated_kw = max(sgen.power_kva().real, generation_kva.real)
            if rated_kw > 0 and re.match(r"(?i)pv|solar", str(sgen.cells.get("type"))):
                plant = _plant(sgen, builder.bus_ids[bus], rated_kw)
                plants.append(OwnPlant(plant, generation_kva))
        for storage, bus in self._at_buses("storage"):
            builder.fixed_kva[bus] -= storage.power_kva() * storage.number("scaling", 1.0)
        for ward, bus in self._at_buses("ward"):
            builder.fixed_kva[bus] -= ward.power_kva("ps_mw", "qs_mvar")
            builder.y_pu[bus] += ward.power_kva("pz_mw", "qz_mvar").conjugate() / BASE_KVA
        for shunt, bus in self._at_buses("shunt"):
            if shunt.cells.get("step_dependency_table") is True:
                raise shunt.error("its steps are in a table, which Voltroom cannot represent.")
            demand_kva = shunt.power_kva() * shunt.number("step", 1.0)
            demand_kva *= (self._kv[bus] / shunt.positive("vn_kv", self._kv[bus])) ** 2
            builder.y_pu[bus] += demand_kva.real / BASE_KVA
            name, bus_id = f"shunt{shunt.key}", builder.bus_ids[bus]
            capacitors.append(Capacitor(id=name, bus=bus_id, kvar=-demand_kva.imag))
        return plants, capacitors

    def _shift_deg(self, feeder: Feeder) -> FloatArray:
        """Sum the transformers' phase shifts from the source to each bus. A loop's must cancel."""
        shift_deg, tree = np.zeros(len(feeder.bus_ids)), feeder.tree
        for bus in tree.order[1:].tolist():
            lag_deg = self._lags_deg[tree.branch[bus]]
            is_forward = feeder.to_bus[tree.branch[bus]] == bus
            shift_deg[bus] = shift_deg[tree.parent[bus]] - (lag_deg if is_forward else -lag_deg)
        mismatch_deg = shift_deg[feeder.from_bus] - shift_deg[feeder.to_bus] - self._lags_deg
        for branch, angle_deg in enumerate(mismatch_deg.tolist()):
            if abs(angle_deg := math.remainder(angle_deg, 360)) > 1e-6:
                raise self._elements[branch].error(
                    f"it closes a loop whose phase shifts add up to {abs(angle_deg):g}°, "
                    "which Voltroom cannot represent. Open the loop."
                )
        return (shift_deg + 180) % 360 - 180

    def _at_buses(self, table: str) -> Iterator[tuple[_Element, int]]:
        """Yield a table's elements that are in service, each with the index of its bus."""
        for element in self._net.rows(table):
            if element.in_service and (bus := self._bus_index(element, "bus")) is not None:
                yield element, bus
            else:
                self._omitted.append(element)

    def _link(self, element: _Element, from_column: str, to_column: str) -> Branch | None:
        """Return an ideal branch between an element's buses, or None if one is out of service."""
        from_bus, to_bus = (self._bus_index(element, each) for each in (from_column, to_column))
        if from_bus is None or to_bus is None:
            self._omitted.append(element)
            return None
        return Branch(from_bus, to_bus)

    def _bus_index(self, element: _Element, column: str) -> int | None:
        """Return the index of the bus in a column, or None if that bus is out of service."""
        if (key := f"{element.number(column):.0f}") not in self._bus_indices:
            raise element.error(f"its {column} is {key}, and there is no such bus.")
        return self._bus_indices[key]


def _plant(sgen: _Element, bus_id: str, rated_kw: float) -> PlantSettings:
    rated_kva = 1000 * sgen.number("sn_mva", 0.0)
    return PlantSettings(
        id=f"sgen{sgen.key}",
        bus=bus_id,
        rated_kw=rated_kw,
        rated_kva=max(rated_kva, rated_kw) if rated_kva else None,
        model="linear",
    )


def _refuse_unknown_elements(net: _Net) -> None:
    """Refuse anything in service in a table that is not supported, such as a future one."""
    unknown = [
        str(element)
        for table in net.table_names
        if table not in _SUPPORTED_TABLES and not _NOT_ELEMENTS.match(table)
        for element in net.rows(table)
        if element.cells.get("in_service")
    ]
    if unknown:
        raise InputError(
            f"Voltroom cannot represent {some_of(unknown)}. "
            "Replace each, or set in_service to False."
        )
