"""A feeder from a file in Voltroom's own format."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from voltroom_simulator.base.checked import (
    Checked,
    Id,
    NonNegative,
    Number,
    PerUnit,
    Positive,
    lists_of_tables,
)
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.network.builder import Branch, FeederBuilder, base_ohm
from voltroom_simulator.network.equipment import Capacitor, Flag, Regulator
from voltroom_simulator.network.feeder import BASE_KVA, MAX_BUSES, Feeder, refuse_too_many_buses
from voltroom_simulator.readers.tables.text import read_text
from voltroom_simulator.readers.tables.toml_file import checked_toml

Kv = Annotated[Number, Field(ge=0.01, le=2000)]
Amount = Annotated[Number, Field(ge=-1e9, le=1e9)]
Size = Annotated[NonNegative, Field(le=1e9)]


class Bus(Checked):
    id: Id
    kv: Kv | None = None  # the file's, unless given
    load_kw: Amount = 0.0
    load_kvar: Amount = 0.0
    x: Number | None = None
    y: Number | None = None

    @model_validator(mode="after")
    def _has_both_coordinates(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither.")
        return self


class Link(Checked):
    from_bus: Id
    to_bus: Id

    @model_validator(mode="after")
    def _joins_two_buses(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f'it starts and ends at bus "{self.to_bus}". Correct an end.')
        return self


class Line(Link):
    r_ohm: Size
    x_ohm: Amount
    b_us: Size = 0.0  # charging susceptance, half at each end
    rating_a: Positive | None = None
    rating_kva: Positive | None = None

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if abs(complex(self.r_ohm, self.x_ohm)) < 1e-9:
            raise ValueError("it has no impedance. Write it as a [[switch]].")
        if self.rating_a and self.rating_kva:
            raise ValueError("give rating_a or rating_kva, not both.")
        return self


class Transformer(Link):
    rating_kva: Annotated[Size, Field(ge=0.1)]
    x_pct: Annotated[Number, Field(ge=0.001, le=100)]  # on its own rating
    r_pct: Annotated[NonNegative, Field(le=100)] = 0.0
    ratio: PerUnit = 1.0  # a fixed tap; above 1 it raises the `to_bus` side
    no_load_kw: Size = 0.0


class SwitchSettings(Link):
    """It sits on what joins its two buses. Where nothing does, it is a link of its own."""

    id: Id | None = None
    closed: Flag = True

    @property
    def name(self) -> str:
        return self.id or f"{self.from_bus}-{self.to_bus}"


class FeederFile(Checked):
    version: Literal[1] = 1
    kv: Kv | None = None
    source_bus: Id | None = None  # the first bus, unless given
    source_pu: PerUnit = 1.0
    bus: Annotated[tuple[Bus, ...], Field(min_length=2)]
    line: tuple[Line, ...] = ()
    transformer: tuple[Transformer, ...] = ()
    switch: tuple[SwitchSettings, ...] = ()
    regulator: tuple[Regulator, ...] = ()
    capacitor: tuple[Capacitor, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _is_not_a_scenario(cls, given: Any) -> Any:
        if "bus" not in given and given.keys() & {"feeder", "pv", "weather", "step_s"}:
            raise ValueError("this is a scenario, where a feeder is wanted. Name its feeder.")
        return given

    _lists = lists_of_tables("bus", "line", "transformer", "switch", "regulator", "capacitor")


MAX_BYTES = 60_000_000


def read_toml_feeder(path: Path) -> Feeder:
    text = read_text(path, MAX_BYTES)
    # Parsing is the slow part, so the size is first judged from the text.
    refuse_too_many_buses(path.name, text.count("[[bus]]"))
    if text.count("from_bus") > 2 * MAX_BUSES:
        raise InputError(f"{path.name} has over {2 * MAX_BUSES:,} branches, the limit.")
    file = checked_toml(FeederFile, path, text)
    refuse_too_many_buses(path.name, len(file.bus))
    try:
        return _Reading(file).feeder(path.stem)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _Reading:
    def __init__(self, file: FeederFile) -> None:
        self._file = file
        self._places: dict[str, int] = {}
        base_kv = []
        for place, bus in enumerate(file.bus):
            if self._places.setdefault(bus.id, place) != place:
                raise InputError(f'bus[{place + 1}]: an earlier bus has the id "{bus.id}" too.')
            if not (kv := bus.kv or file.kv):
                raise InputError(f'bus "{bus.id}" has no kv. Give it one, or put kv at the top.')
            base_kv.append(kv)
        self._draft = FeederBuilder(list(self._places), base_kv)
        self._draft.load_kva[:] = [complex(bus.load_kw, bus.load_kvar) for bus in file.bus]

    def feeder(self, name: str) -> Feeder:
        file = self._file
        self._add_branches()
        self._check_equipment()
        source = self._place(file.source_bus or file.bus[0].id, "source_bus")
        coordinates = {bus.id: (bus.x, bus.y) for bus in file.bus if bus.x is not None}
        feeder = self._draft.feeder(name, source, coordinates=coordinates, source_pu=file.source_pu)
        if (unreached := feeder.unreached_buses()).size:
            raise InputError(
                f'bus "{feeder.bus_ids[unreached[0]]}" is not connected to the source, bus '
                f'"{feeder.bus_ids[source]}". Add a line to it, or close a switch.'
            )
        return feeder.with_equipment(file.capacitor, file.regulator)

    def _add_branches(self) -> None:
        file, draft = self._file, self._draft
        branches = [self._line(each, f"line[{n}]") for n, each in enumerate(file.line, 1)]
        for number, transformer in enumerate(file.transformer, 1):
            branches.append(self._transformer(transformer, f"transformer[{number}]"))
        joined = {frozenset(branch[:2]) for branch in branches}
        switches = {}
        for number, switch in enumerate(file.switch, 1):
            where = f"switch[{number}]"
            if (ends := frozenset(self._ends(switch, where))) in switches:
                raise InputError(f"{where}: an earlier switch joins the same two buses.")
            switches[ends] = switch
            if ends not in joined:
                branches.append(Branch(*self._ends_at_one_voltage(switch, where)))
        for branch in branches:
            if (on_it := switches.get(frozenset(branch[:2]))) is None:
                draft.add(branch)
            elif on_it.closed:
                draft.add(branch, [on_it.name])
            else:
                draft.add_tie(branch, on_it.name)

    def _line(self, line: Line, where: str) -> Branch:
        near, far = self._ends_at_one_voltage(line, where)
        kv = self._draft.base_kv[near]
        rating_kva = line.rating_kva or math.sqrt(3) * kv * (line.rating_a or math.inf)
        half_y_pu = 0.5e-6j * line.b_us * base_ohm(kv)
        z_pu = complex(line.r_ohm, line.x_ohm) / base_ohm(kv)
        return Branch(near, far, z_pu, 1.0, rating_kva, half_y_pu, half_y_pu)

    def _transformer(self, transformer: Transformer, where: str) -> Branch:
        near, far = self._ends(transformer, where)
        rating_kva = transformer.rating_kva
        z_pu = complex(transformer.r_pct, transformer.x_pct) / 100 * BASE_KVA / rating_kva
        half_y_pu = transformer.no_load_kw / BASE_KVA / 2
        return Branch(near, far, z_pu, transformer.ratio, rating_kva, half_y_pu, half_y_pu)

    def _check_equipment(self) -> None:
        joined = {frozenset(branch[:2]) for branch in self._draft.branches}
        for number, regulator in enumerate(self._file.regulator, 1):
            where = f"regulator[{number}]"
            self._place(regulator.measured_bus or regulator.to_bus, where)
            ends = (self._place(bus, where) for bus in (regulator.from_bus, regulator.to_bus))
            if frozenset(ends) not in joined:
                raise InputError(
                    f"{where}: no line, transformer or closed switch joins its buses. Add one."
                )
        for number, capacitor in enumerate(self._file.capacitor, 1):
            self._place(capacitor.bus, f"capacitor[{number}]")

    def _ends_at_one_voltage(self, link: Link, where: str) -> tuple[int, int]:
        near, far = self._ends(link, where)
        if (kv := self._draft.base_kv)[near] != kv[far]:
            raise InputError(
                f"{where} joins {kv[near]:g} kV to {kv[far]:g} kV. "
                "Correct a bus's kv, or write a [[transformer]]."
            )
        return near, far

    def _ends(self, link: Link, where: str) -> tuple[int, int]:
        return self._place(link.from_bus, where), self._place(link.to_bus, where)

    def _place(self, bus_id: str, where: str) -> int:
        if bus_id not in self._places:
            hint = suggestion(bus_id, self._places)
            raise InputError(f'{where}: no [[bus]] has the id "{bus_id}". {hint}')
        return self._places[bus_id]
