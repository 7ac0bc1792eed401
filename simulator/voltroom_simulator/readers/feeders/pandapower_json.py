"""The file's tables. The modules and classes that it names are only ever text here."""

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
from pydantic import ValidationError

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.checked import describe
from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.network.builder import Branch, FeederBuilder, base_ohm
from voltroom_simulator.network.equipment import Capacitor
from voltroom_simulator.network.feeder import BASE_KVA, Feeder, OwnPlant, refuse_too_many_buses
from voltroom_simulator.readers.tables.text import read_text

MAX_BYTES = 300_000_000


class Element(NamedTuple):
    """One row of a table."""

    table: str
    key: Any  # its index there
    cells: dict[str, Any]

    def __str__(self) -> str:
        name = self.cells.get("name")
        return f"{self.table} {self.key}" + (f' ("{name[:60]}")' if isinstance(name, str) else "")

    def fault(self, message: str) -> InputError:
        return InputError(f"{self}: {message}")

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells.get(column)
        if isinstance(value, int | float) and abs(value) < 1e15:
            return float(value)
        is_blank = value is None or (isinstance(value, float) and not math.isfinite(value))
        if is_blank and default is not None:
            return default
        raise self.fault(f"{column} is {'missing' if is_blank else 'no number'}. Give it one.")

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) < 1e-9:
            raise self.fault(f"{column} is {value:g}, and must be above 0.")
        return value

    def power_kva(self, real: str = "p_mw", reactive: str = "q_mvar") -> complex:
        return 1000 * complex(self.number(real), self.number(reactive, 0.0))

    @property
    def in_service(self) -> bool:
        return bool(self.cells.get("in_service", True))


class Net:
    def __init__(self, text: str) -> None:
        saved = _parsed(text, "it")
        if isinstance(saved, dict) and saved.get("_class") == "pandapowerNet":
            saved = _parsed(saved.get("_object"), "the network")
        if not isinstance(saved, dict) or not _is_table(saved.get("bus")):
            raise InputError("it is not a network. Save one with pandapower.to_json.")
        self._saved: dict[str, Any] = saved
        self.frequency_hz = Element("the", "network", saved).positive("f_hz", 50.0)
        options = saved.get("user_pf_options")
        self.has_pi_transformers = isinstance(options, dict) and options.get("trafo_model") == "pi"

    @property
    def table_names(self) -> list[str]:
        return [name for name, saved in self._saved.items() if _is_table(saved)]

    def count(self, table: str) -> int:
        return len(self._split(table)[1])

    def rows(self, table: str) -> Iterator[Element]:
        columns, keys, rows = self._split(table)
        try:
            for key, row in zip(keys, rows, strict=True):
                yield Element(table, key, dict(zip(columns, row, strict=True)))
        except (TypeError, ValueError):
            raise _damaged(table) from None

    def _split(self, table: str) -> list[list[Any]]:
        if table not in self._saved:
            return [[], [], []]
        if not _is_table(self._saved[table]):
            raise _damaged(table)
        frame = _parsed(self._saved[table].get("_object"), f"table {table}")
        if not isinstance(frame, dict):
            raise _damaged(table)
        if not any(frame.values()):  # empty, however it is oriented
            return [[], [], []]
        parts: list[Any] = [frame.get(part) for part in ("columns", "index", "data")]
        if not all(isinstance(part, list) for part in parts):
            raise _damaged(table)
        return parts


def point_of(bus: Element) -> tuple[float, float] | None:
    """From GeoJSON, or from the columns of an older file's bus_geodata."""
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


def _damaged(table: str) -> InputError:
    return InputError(f"table {table} is damaged. Save it again with pandapower.to_json.")


_SWITCH_R_OVER_X = 2.0  # runpp's default


def line_branch(line: Element, link: Branch, kv: float, frequency_hz: float) -> Branch:
    km, count = line.number("length_km"), line.positive("parallel", 1.0)
    z_ohm = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * km / count
    b_us = 2e-3 * math.pi * frequency_hz * line.number("c_nf_per_km", 0.0)
    half_y_pu = 0.5e-6 * complex(line.number("g_us_per_km", 0.0), b_us) * km * count * base_ohm(kv)
    amperes = 1000 * line.number("max_i_ka", 0.0) * line.number("df", 1.0) * count
    return link._replace(
        z_pu=z_ohm / base_ohm(kv) or link.z_pu,
        rating_kva=math.sqrt(3) * kv * amperes if amperes > 0 else math.inf,
        near_y_pu=half_y_pu,
        far_y_pu=half_y_pu,
    )


def switch_branch(switch: Element, link: Branch, kv: float) -> Branch:
    z_pu = cmath.rect(switch.number("z_ohm", 0.0), math.atan2(1, _SWITCH_R_OVER_X)) / base_ohm(kv)
    return link._replace(z_pu=z_pu or link.z_pu)


def impedance_branch(impedance: Element, link: Branch) -> Branch:
    def pair(real: str, imaginary: str) -> complex:
        return complex(
            impedance.number(f"{real}_pu", 0.0), impedance.number(f"{imaginary}_pu", 0.0)
        )

    if pair("rft", "xft") != pair("rtf", "xtf"):
        raise impedance.fault("it differs by direction, which Voltroom cannot represent.")
    size_pu = 1000 * impedance.positive("sn_mva") / BASE_KVA
    return link._replace(
        z_pu=pair("rft", "xft") / size_pu or link.z_pu,
        near_y_pu=pair("gf", "bf") * size_pu,
        far_y_pu=pair("gt", "bt") * size_pu,
    )


def transformer_branch(
    trafo: Element, link: Branch, bus_kv: tuple[float, float], is_pi: bool
) -> tuple[Branch, float]:
    """The branch, and the degrees by which its far side lags."""
    if any(
        trafo.cells.get(f"tap_{k}") is True for k in ("dependency_table", "dependent_impedance")
    ):
        raise trafo.fault("its values depend on a table of taps, which Voltroom cannot represent.")
    high_kv, low_kv, lag_deg = _at_its_taps(trafo)
    size_kva, count = 1000 * trafo.positive("sn_mva"), trafo.positive("parallel", 1.0)
    z_pct, r_pct = trafo.positive("vk_percent"), trafo.number("vkr_percent")
    if abs(r_pct) > z_pct:
        raise trafo.fault("vkr_percent is above vk_percent. Correct one.")
    referred = (low_kv / bus_kv[1]) ** 2 / count
    z_pu = complex(r_pct, math.sqrt(z_pct**2 - r_pct**2)) / 100 * BASE_KVA / size_kva * referred
    iron_kw, idle_kva = (
        trafo.number("pfe_kw", 0.0),
        trafo.number("i0_percent", 0.0) * size_kva / 100,
    )
    y_pu = complex(iron_kw, -math.sqrt(max(idle_kva**2 - iron_kw**2, 0))) / BASE_KVA / referred
    near_y_pu = far_y_pu = y_pu / 2
    if not is_pi:  # a T, turned from star into delta
        near_z_pu = complex(
            z_pu.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
            z_pu.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
        )
        far_z_pu = z_pu - near_z_pu
        z_pu += near_z_pu * far_z_pu * y_pu
        near_y_pu, far_y_pu = y_pu * far_z_pu / z_pu, y_pu * near_z_pu / z_pu
    ratio = (low_kv / bus_kv[1]) / (high_kv / bus_kv[0])
    rating_kva = size_kva * count * trafo.positive("df", 1.0)
    return Branch(link.near, link.far, z_pu, ratio, rating_kva, near_y_pu, far_y_pu), lag_deg


def _at_its_taps(trafo: Element) -> tuple[float, float, float]:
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
        share = steps * trafo.number(f"{tap}_step_percent", 0.0) / 100
        if abs(share) >= 1:
            raise trafo.fault(f"{tap}_pos changes its voltage by {share:.0%}. Correct it.")
        step_deg = trafo.number(f"{tap}_step_degree", 0.0)
        if kind == "Ideal":
            turn_deg = steps * step_deg or 2 * math.degrees(math.asin(share / 2))
        else:
            factor = 1 + cmath.rect(share, math.radians(step_deg))
            kv[side] *= abs(factor)
            turn_deg = math.degrees(cmath.phase(factor))
        lag_deg += turn_deg if side == "hv" else -turn_deg
    return kv["hv"], kv["lv"], lag_deg


_READ = {
    *("bus", "line", "trafo", "impedance", "switch"),
    *("ext_grid", "gen", "load", "sgen", "storage", "shunt", "ward"),
}
_NOT_ELEMENTS = re.compile(r"_?res_|_empty_res_|.*(geodata|cost|characteristic)|measurement|group")
_ZIP_COLUMNS = [f"const_{kind}{part}_percent" for kind in "zi" for part in ("", "_p", "_q")]


def read_pandapower(path: Path) -> Feeder:
    text = read_text(path, MAX_BYTES)
    try:
        return _Reading(Net(text)).feeder(path.stem)
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    except ValidationError as error:
        raise InputError(f"{path.name}: {describe(error)}") from None


class _Reading:
    def __init__(self, net: Net) -> None:
        refuse_too_many_buses("it", net.count("bus"))
        _refuse_unknown_elements(net)
        self._net = net
        self._left_out: list[str] = []
        buses = list(net.rows("bus"))
        self._buses = [bus for bus in buses if self._is_in_service(bus)]
        self._places: dict[str, int | None] = {str(bus.key): None for bus in buses}
        if len(self._places) < len(buses):
            raise InputError("two buses have the same index. Give each its own.")
        self._places |= {str(bus.key): place for place, bus in enumerate(self._buses)}
        self._kv = [bus.positive("vn_kv") for bus in self._buses]
        self._draft = FeederBuilder([str(bus.key) for bus in self._buses], self._kv)
        self._elements: list[Element] = []  # by branch, as are the lags
        self._lags_deg: list[float] = []

    def feeder(self, name: str) -> Feeder:
        self._add_branches()
        sources = self._add_sources()
        own_plants, capacitors = self._add_injections()
        notes = []
        if len(sources) > 1:
            notes.append(f"Its {len(sources)} sources are drawn as one, joined by ideal links.")
        if self._left_out:
            notes.append(f"Out of service, and so left out: {some_of(self._left_out)}.")
        placed = (*self._net.rows("bus_geodata"), *self._buses)
        feeder = self._draft.feeder(
            name,
            sources[0][1],
            source_pu=sources[0][0].number("vm_pu"),
            coordinates={str(bus.key): point for bus in placed if (point := point_of(bus))},
            own_plants=tuple(own_plants),
            notes=tuple(notes),
        )
        if dark := [str(self._buses[bus]) for bus in feeder.unreached_buses()]:
            raise InputError(
                f"no source reaches {some_of(dark)}. Close a switch, or set in_service to False."
            )
        shift_deg = self._shift_deg(feeder) + sources[0][0].number("va_degree", 0.0)
        return replace(feeder, shift_deg=shift_deg).with_equipment(capacitors)

    def _add_branches(self) -> None:
        net, switches = self._net, list(self._net.rows("switch"))
        names = Counter(str(switch.cells.get("name")) for switch in switches)
        # By the element that they sit on: each switch's name, its bus, and whether it is closed.
        on: dict[tuple[str, str], list[tuple[str, int | None, bool]]] = defaultdict(list)
        for switch in switches:
            name, kind = switch.cells.get("name"), str(switch.cells.get("et"))
            if not isinstance(name, str) or not 0 < len(name) <= 200 or names[name] > 1:
                name = f"switch{switch.key}"
            bus, closed = self._place(switch, "bus"), bool(switch.number("closed"))
            if kind != "b":
                on[kind, f"{switch.number('element'):.0f}"].append((name, bus, closed))
            elif link := self._link(switch, "bus", "element"):
                branch = switch_branch(switch, link, self._kv[link.near])
                self._add(switch, branch, [(name, bus, closed)])
        for line in net.rows("line"):
            near, far = self._place(line, "from_bus"), self._place(line, "to_bus")
            if live := [end for end in (near, far) if end is not None]:
                link, f_hz = Branch(live[0], live[-1]), net.frequency_hz
                branch = line_branch(line, link, self._kv[link.near], f_hz)
                its_switches = on["l", str(line.key)]
                if len(live) == 2:
                    self._add(line, branch, its_switches)
                    continue
                if line.in_service and all(shut for _, at, shut in its_switches if at in live):
                    self._draft.add_open_ended(branch, fed_from_near=True)
            self._left_out.append(str(line))
        for trafo in net.rows("trafo"):
            if link := self._link(trafo, "hv_bus", "lv_bus"):
                bus_kv = self._kv[link.near], self._kv[link.far]
                branch, lag_deg = transformer_branch(trafo, link, bus_kv, net.has_pi_transformers)
                self._add(trafo, branch, on["t", str(trafo.key)], lag_deg)
        for impedance in net.rows("impedance"):
            if link := self._link(impedance, "from_bus", "to_bus"):
                self._add(impedance, impedance_branch(impedance, link), [])

    def _add(
        self,
        element: Element,
        branch: Branch,
        switches: list[tuple[str, int | None, bool]],
        lag_deg: float = 0.0,
    ) -> None:
        """One that is open or out of service becomes a tie, which an operator can close."""
        if branch.near == branch.far:
            raise element.fault("it starts and ends at one bus. Correct an end.")
        open_at = {bus: name for name, bus, closed in switches if not closed}
        if element.in_service and not open_at:
            self._draft.add(branch, [name for name, _, _ in switches])
            self._elements.append(element)
            self._lags_deg.append(lag_deg)
            return
        name = next(iter(open_at.values()), f"{element.table}{element.key}")
        self._draft.add_tie(branch, name, lag_deg)
        if element.in_service and len(open_at) == 1:
            self._draft.add_open_ended(branch, fed_from_near=branch.far in open_at)

    def _add_sources(self) -> list[tuple[Element, int]]:
        sources = [*self._at_buses("ext_grid"), *self._at_buses("gen")]
        if not sources:
            raise InputError("it has no ext_grid in service. Add one as the source.")
        first, first_bus = sources[0]
        for source, bus in sources:
            if source.table == "gen" and not source.cells.get("slack"):
                raise source.fault(
                    "it holds its voltage, which Voltroom cannot represent here. Make it an sgen."
                )
            if not 0.5 <= source.number("vm_pu") <= 1.5:
                raise source.fault("vm_pu must be from 0.5 to 1.5.")
            if bus != first_bus:
                link = Branch(first_bus, bus, ratio=source.number("vm_pu") / first.number("vm_pu"))
                lag_deg = first.number("va_degree", 0.0) - source.number("va_degree", 0.0)
                self._add(source, link, [], lag_deg)
        return sources

    def _add_injections(self) -> tuple[list[OwnPlant], list[Capacitor]]:
        draft, plants, capacitors = self._draft, [], []
        for load, bus in self._at_buses("load"):
            if column := next((each for each in _ZIP_COLUMNS if load.cells.get(each)), None):
                raise load.fault(
                    f"{column} is set, and Voltroom has one voltage model for all loads. "
                    "Set it to 0, and give load.zip in the scenario."
                )
            draft.load_kva[bus] += load.power_kva() * load.number("scaling", 1.0)
        for sgen, bus in self._at_buses("sgen"):
            made_kva = sgen.power_kva() * sgen.number("scaling", 1.0)
            draft.fixed_kva[bus] += made_kva
            rated_kw = max(sgen.power_kva().real, made_kva.real)
            if rated_kw > 0 and re.match(r"(?i)pv|solar", str(sgen.cells.get("type"))):
                plants.append(OwnPlant(_plant(sgen, draft.bus_ids[bus], rated_kw), made_kva))
        for storage, bus in self._at_buses("storage"):
            draft.fixed_kva[bus] -= storage.power_kva() * storage.number("scaling", 1.0)
        for ward, bus in self._at_buses("ward"):
            draft.fixed_kva[bus] -= ward.power_kva("ps_mw", "qs_mvar")
            draft.y_pu[bus] += ward.power_kva("pz_mw", "qz_mvar").conjugate() / BASE_KVA
        for shunt, bus in self._at_buses("shunt"):
            if shunt.cells.get("step_dependency_table") is True:
                raise shunt.fault("its steps are in a table, which Voltroom cannot represent.")
            drawn_kva = shunt.power_kva() * shunt.number("step", 1.0)
            drawn_kva *= (self._kv[bus] / shunt.positive("vn_kv", self._kv[bus])) ** 2
            draft.y_pu[bus] += drawn_kva.real / BASE_KVA
            name, bus_id = f"shunt{shunt.key}", draft.bus_ids[bus]
            capacitors.append(Capacitor(id=name, bus=bus_id, kvar=-drawn_kva.imag))
        return plants, capacitors

    def _shift_deg(self, feeder: Feeder) -> FloatArray:
        shift_deg, tree = np.zeros(len(feeder.bus_ids)), feeder.tree
        for bus in tree.order[1:].tolist():
            lag_deg = self._lags_deg[tree.branch[bus]]
            is_forward = feeder.to_bus[tree.branch[bus]] == bus
            shift_deg[bus] = shift_deg[tree.parent[bus]] - (lag_deg if is_forward else -lag_deg)
        left_deg = shift_deg[feeder.from_bus] - shift_deg[feeder.to_bus] - self._lags_deg
        for branch, turn_deg in enumerate(left_deg.tolist()):
            if abs(turn_deg := math.remainder(turn_deg, 360)) > 1e-6:
                raise self._elements[branch].fault(
                    f"it closes a loop whose phase shifts add up to {abs(turn_deg):g}°, "
                    "which Voltroom cannot represent. Open the loop."
                )
        return (shift_deg + 180) % 360 - 180

    def _at_buses(self, table: str) -> Iterator[tuple[Element, int]]:
        for element in filter(self._is_in_service, self._net.rows(table)):
            if (bus := self._place(element, "bus")) is None:
                self._left_out.append(str(element))
            else:
                yield element, bus

    def _link(self, element: Element, near_column: str, far_column: str) -> Branch | None:
        near, far = self._place(element, near_column), self._place(element, far_column)
        if near is None or far is None:
            self._left_out.append(str(element))
            return None
        return Branch(near, far)

    def _place(self, element: Element, column: str) -> int | None:
        """None for a bus that is out of service."""
        if (key := f"{element.number(column):.0f}") not in self._places:
            raise element.fault(f"its {column} is {key}, and there is no such bus.")
        return self._places[key]

    def _is_in_service(self, element: Element) -> bool:
        if not element.in_service:
            self._left_out.append(str(element))
        return element.in_service


def _plant(sgen: Element, bus_id: str, rated_kw: float) -> PlantSettings:
    rated_kva = 1000 * sgen.number("sn_mva", 0.0)
    return PlantSettings(
        id=f"sgen{sgen.key}",
        bus=bus_id,
        rated_kw=rated_kw,
        rated_kva=max(rated_kva, rated_kw) if rated_kva else None,
        model="linear",
    )


def _refuse_unknown_elements(net: Net) -> None:
    """Whatever can be in service is an element, also in a table that pandapower adds later."""
    tables = (each for each in net.table_names if each not in _READ)
    unknown = [
        str(element)
        for table in tables
        if not _NOT_ELEMENTS.match(table)
        for element in net.rows(table)
        if element.cells.get("in_service")
    ]
    if unknown:
        raise InputError(
            f"Voltroom cannot represent {some_of(unknown)}. "
            "Replace each, or set in_service to False."
        )
