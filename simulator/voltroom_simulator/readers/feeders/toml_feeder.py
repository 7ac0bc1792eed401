"""Voltroom's own feeder format, version 1, and its conversion to per unit."""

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
    errors_in,
    lists_of_tables,
)
from voltroom_simulator.base.errors import InputError, suggestion
from voltroom_simulator.network.builder import Branch, FeederBuilder, base_ohm
from voltroom_simulator.network.equipment import Capacitor, Flag, Regulator
from voltroom_simulator.network.feeder import BASE_KVA, MAX_BUSES, Feeder, refuse_too_many_buses
from voltroom_simulator.readers.tables.text import read_text
from voltroom_simulator.readers.tables.toml_file import checked_toml

Kv = Annotated[Number, Field(ge=0.01, le=2000)]
Signed = Annotated[Number, Field(ge=-1e9, le=1e9)]
Unsigned = Annotated[NonNegative, Field(le=1e9)]


class Bus(Checked):
    id: Id
    kv: Kv | None = None  # the file's, unless given
    load_kw: Signed = 0.0
    load_kvar: Signed = 0.0
    x: Number | None = None
    y: Number | None = None

    @model_validator(mode="after")
    def _has_both_coordinates(self) -> Self:
        if (self.x is None) != (self.y is None):
            raise ValueError("give both x and y, or neither.")
        return self


class TwoBusElement(Checked):
    from_bus: Id
    to_bus: Id

    @model_validator(mode="after")
    def _joins_two_buses(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f'it starts and ends at bus "{self.to_bus}". Correct an end.')
        return self


class Line(TwoBusElement):
    r_ohm: Unsigned
    x_ohm: Signed
    b_us: Unsigned = 0.0  # charging susceptance, half at each end
    rating_a: Positive | None = None
    rating_kva: Positive | None = None

    @model_validator(mode="after")
    def _is_a_line(self) -> Self:
        if abs(complex(self.r_ohm, self.x_ohm)) < 1e-9:
            raise ValueError("it has no impedance. Write it as a [[switch]].")
        if self.rating_a and self.rating_kva:
            raise ValueError("give rating_a or rating_kva, not both.")
        return self


class Transformer(TwoBusElement):
    rating_kva: Annotated[Unsigned, Field(ge=0.1)]
    x_pct: Annotated[Number, Field(ge=0.001, le=100)]  # on its own rating
    r_pct: Annotated[NonNegative, Field(le=100)] = 0.0
    ratio: PerUnit = 1.0  # a fixed tap; above 1 it raises the `to_bus` side
    no_load_kw: Unsigned = 0.0


class SwitchSettings(TwoBusElement):
    """A switch on the branch between two buses, or an ideal link if no branch joins them."""

    id: Id | None = None
    closed: Flag = True

    @property
    def name(self) -> str:
        return self.id or f"{self.from_bus}-{self.to_bus}"


class FeederFile(Checked):
    """The tables of a feeder's TOML file."""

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
"""A guard against a wrong file. It is a judgement, meant to hold a feeder of `MAX_BUSES`."""


def read_toml_feeder(path: Path) -> Feeder:
    text = read_text(path, MAX_BYTES)
    # Parsing is the slow part, so the size is first judged from the text.
    refuse_too_many_buses(path.name, text.count("[[bus]]"))
    if text.count("from_bus") > 2 * MAX_BUSES:
        raise InputError(f"{path.name} has over {2 * MAX_BUSES:,} branches, the limit.")
    file = checked_toml(FeederFile, path, text)
    refuse_too_many_buses(path.name, len(file.bus))
    with errors_in(path):
        return _TomlConverter(file).feeder(path.stem)


class _TomlConverter:
    """Checks how a file's elements refer to each other, and builds the feeder."""

    def __init__(self, file: FeederFile) -> None:
        self._file = file
        self._bus_indices: dict[str, int] = {}
        base_kv = []
        for index, bus in enumerate(file.bus):
            if self._bus_indices.setdefault(bus.id, index) != index:
                raise InputError(f'bus[{index + 1}]: an earlier bus has the id "{bus.id}" too.')
            if not (kv := bus.kv or file.kv):
                raise InputError(f'bus "{bus.id}" has no kv. Give it one, or put kv at the top.')
            base_kv.append(kv)
        self._builder = FeederBuilder(list(self._bus_indices), base_kv)
        self._builder.load_kva[:] = [complex(bus.load_kw, bus.load_kvar) for bus in file.bus]

    def feeder(self, name: str) -> Feeder:
        file = self._file
        self._add_branches()
        self._check_equipment()
        source = self._bus_index(file.source_bus or file.bus[0].id, "source_bus")
        coordinates = {bus.id: (bus.x, bus.y) for bus in file.bus if bus.x is not None}
        feeder = self._builder.feeder(
            name, source, coordinates=coordinates, source_pu=file.source_pu
        )
        if (unreached := feeder.unreached_buses()).size:
            raise InputError(
                f'bus "{feeder.bus_ids[unreached[0]]}" is not connected to the source, bus '
                f'"{feeder.bus_ids[source]}". Add a line to it, or close a switch.'
            )
        return feeder.with_equipment(file.capacitor, file.regulator)

    def _add_branches(self) -> None:
        file, builder = self._file, self._builder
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
            if (its_switch := switches.get(frozenset(branch[:2]))) is None:
                builder.add(branch)
            elif its_switch.closed:
                builder.add(branch, [its_switch.name])
            else:
                builder.add_tie(branch, its_switch.name)

    def _line(self, line: Line, where: str) -> Branch:
        """Convert a line to a π branch.

        z = (R + jX) / Z_base, each shunt is jB Z_base / 2, and a rating in amperes is √3 kV I.
        """
        from_bus, to_bus = self._ends_at_one_voltage(line, where)
        kv = self._builder.base_kv[from_bus]
        rating_kva = line.rating_kva or math.sqrt(3) * kv * (line.rating_a or math.inf)
        half_y_pu = 0.5e-6j * line.b_us * base_ohm(kv)
        z_pu = complex(line.r_ohm, line.x_ohm) / base_ohm(kv)
        return Branch(from_bus, to_bus, z_pu, 1.0, rating_kva, half_y_pu, half_y_pu)

    def _transformer(self, transformer: Transformer, where: str) -> Branch:
        """Convert a transformer to a π branch.

        z = (r% + jx%) / 100 × S_base / S_rated. Half of the no-load loss is a conductance at each
        end.
        """
        from_bus, to_bus = self._ends(transformer, where)
        rating_kva = transformer.rating_kva
        z_pu = complex(transformer.r_pct, transformer.x_pct) / 100 * BASE_KVA / rating_kva
        half_y_pu = transformer.no_load_kw / BASE_KVA / 2
        return Branch(from_bus, to_bus, z_pu, transformer.ratio, rating_kva, half_y_pu, half_y_pu)

    def _check_equipment(self) -> None:
        joined = {frozenset(branch[:2]) for branch in self._builder.branches}
        for number, regulator in enumerate(self._file.regulator, 1):
            where = f"regulator[{number}]"
            self._bus_index(regulator.measured_bus or regulator.to_bus, where)
            ends = (self._bus_index(bus, where) for bus in (regulator.from_bus, regulator.to_bus))
            if frozenset(ends) not in joined:
                raise InputError(
                    f"{where}: no line, transformer or closed switch joins its buses. Add one."
                )
        for number, capacitor in enumerate(self._file.capacitor, 1):
            self._bus_index(capacitor.bus, f"capacitor[{number}]")

    def _ends_at_one_voltage(self, element: TwoBusElement, where: str) -> tuple[int, int]:
        from_bus, to_bus = self._ends(element, where)
        if (kv := self._builder.base_kv)[from_bus] != kv[to_bus]:
            raise InputError(
                f"{where} joins {kv[from_bus]:g} kV to {kv[to_bus]:g} kV. "
                "Correct a bus's kv, or write a [[transformer]]."
            )
        return from_bus, to_bus

    def _ends(self, element: TwoBusElement, where: str) -> tuple[int, int]:
        return self._bus_index(element.from_bus, where), self._bus_index(element.to_bus, where)

    def _bus_index(self, bus_id: str, where: str) -> int:
        if bus_id not in self._bus_indices:
            hint = suggestion(bus_id, self._bus_indices)
            raise InputError(f'{where}: no [[bus]] has the id "{bus_id}". {hint}')
        return self._bus_indices[bus_id]
