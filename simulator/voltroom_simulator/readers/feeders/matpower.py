"""Converting a MATPOWER case to a feeder. A bus's id is its number there.

Source of the element models: MATPOWER User's Manual, chapter 3 and appendix B.
"""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.checked import errors_in
from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.model.machine_settings import MachineSettings, voltage_holder
from voltroom_simulator.network.builder import Branch, FeederBuilder
from voltroom_simulator.network.equipment import Capacitor
from voltroom_simulator.network.feeder import BASE_KVA, Feeder, refuse_too_many_buses
from voltroom_simulator.readers.feeders.formats import is_mat_file
from voltroom_simulator.readers.feeders.matpower_text import (
    BRANCH_COLUMNS,
    BUS_COLUMNS,
    BUS_TYPES,
    FIELDS,
    GEN_COLUMNS,
    case_matrices,
)
from voltroom_simulator.readers.tables.text import opening_bytes, read_text

MAX_BYTES = 100_000_000
"""A guard against a wrong file. It is a judgement, meant to hold the most buses allowed."""

_ASSUMED_KV = 11.0
"""For a case in per unit that gives no `baseKV`. Only volts and amperes depend on it."""

_Row = dict[str, float]
_USED = {
    "bus": (BUS_COLUMNS, ("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "VM", "VA", "BASE_KV")),
    "gen": (GEN_COLUMNS, ("GEN_BUS", "PG", "QG", "VG", "GEN_STATUS")),
    "branch": (BRANCH_COLUMNS, tuple(BRANCH_COLUMNS.keys() - {"RATE_B", "RATE_C"})),
}
_DC_LINE_STATUS = 2  # its column, from 0


def read_matpower(path: Path) -> Feeder:
    """Read a case file, `.m` or `.mat`, or raise `InputError`."""
    opening_bytes(path, MAX_BYTES)
    text = None if is_mat_file(path) else read_text(path, MAX_BYTES)
    with errors_in(path.name):
        matrices = _mat_file_matrices(path) if text is None else case_matrices(text)
        return _CaseConverter(matrices).feeder(path.stem)


def _mat_file_matrices(path: Path) -> dict[str, FloatArray]:
    from scipy.io import loadmat

    try:
        saved = loadmat(path, variable_names=["mpc", *FIELDS], simplify_cells=True)
        case = saved.get("mpc", saved)
        return {name: np.array(case[name], np.float64, ndmin=2) for name in FIELDS if name in case}
    except Exception as error:  # scipy passes on whatever its layers raise
        raise InputError(
            f"it cannot be read ({error}). Save it with MATPOWER's savecase, as a .m file."
        ) from None


def _rows(matrices: Mapping[str, FloatArray], name: str) -> Iterator[_Row]:
    columns, used = _USED[name]
    matrix, width = matrices[name], max(map(columns.__getitem__, used))
    if not matrix.size:
        return
    if matrix.shape[1] < width:
        raise InputError(f"{name} has {matrix.shape[1]} columns, and needs at least {width}.")
    values = matrix[:, [columns[each] - 1 for each in used]]
    is_wrong = ~(np.abs(values) < 1e15) & ~((values == np.inf) & (np.array(used) == "RATE_A"))
    for row, column in np.argwhere(is_wrong)[:1]:
        raise InputError(f"row {row + 1} of {name}: {used[column]} is {values[row, column]:g}.")
    yield from (dict(zip(used, row, strict=True)) for row in values.tolist())


class _CaseConverter:
    """Builds a feeder from the in-service elements of a case."""

    def __init__(self, matrices: Mapping[str, FloatArray]) -> None:
        for name in ("baseMVA", *_USED):
            if name not in matrices:
                raise InputError(f"it sets no mpc.{name}, so it is not a whole MATPOWER case.")
        if matrices["baseMVA"].size != 1 or not 1e-9 < matrices["baseMVA"].item() < 1e9:
            raise InputError("baseMVA must be one number above 0.")
        dc_lines = matrices.get("dcline", np.zeros((0, 0)))
        if dc_lines[:, _DC_LINE_STATUS : _DC_LINE_STATUS + 1].any():
            raise InputError("Voltroom cannot represent its DC lines. Set their status to 0.")
        refuse_too_many_buses("it", len(matrices["bus"]))
        self._matrices, self._notes = matrices, list[str]()
        self._base_pu = 1000 * matrices["baseMVA"].item() / BASE_KVA

        buses = list(_rows(matrices, "bus"))
        self._buses = [bus for bus in buses if bus["BUS_TYPE"] != BUS_TYPES["NONE"]]
        self._indices: dict[float, int | None] = {bus["BUS_I"]: None for bus in buses}
        if len(self._indices) < len(buses):
            raise InputError("two buses have the same number. Give each its own.")
        self._indices |= {bus["BUS_I"]: index for index, bus in enumerate(self._buses)}
        if isolated := [_id(number) for number, index in self._indices.items() if index is None]:
            self._notes.append(f"Isolated, and so left out: bus {some_of(isolated)}.")
        base_kv = [bus["BASE_KV"] if bus["BASE_KV"] > 0 else _ASSUMED_KV for bus in self._buses]
        if any(bus["BASE_KV"] <= 0 for bus in self._buses):
            self._notes.append(
                f"A bus with no baseKV is taken at {_ASSUMED_KV:g} kV. No per-unit result changes."
            )
        self._builder = FeederBuilder([_id(bus["BUS_I"]) for bus in self._buses], base_kv)

    def feeder(self, name: str) -> Feeder:
        builder = self._builder
        self._add_branches()
        capacitors = self._add_loads_and_shunts()
        sources, machines = self._add_generators()
        first, *others = sources
        for bus in others:
            lag_deg = self._buses[first]["VA"] - self._buses[bus]["VA"]
            link = Branch(first, bus, ratio=sources[bus] / sources[first])
            builder.add(link, lag_deg=lag_deg)
        if others:
            self._notes.append(
                f"Its {len(sources)} sources are drawn as one, joined by ideal links."
            )
        fields = {"own_machines": tuple(machines), "notes": tuple(self._notes)}
        feeder = builder.feeder(name, first, source_pu=sources[first], **fields)
        if unreached := [builder.bus_ids[bus] for bus in feeder.unreached_buses()]:
            raise InputError(
                f"no source reaches bus {some_of(unreached)}. "
                "Put a branch in service, or give the bus type 4."
            )
        shifted = builder.with_phase_shifts(
            feeder, self._buses[first]["VA"], lambda k: f"branch {feeder.branch_names[k]}"
        )
        return shifted.with_equipment(capacitors)

    def _add_branches(self) -> None:
        """A branch is a π line behind a transformer that divides the from bus's voltage by TAP."""
        for number, row in enumerate(_rows(self._matrices, "branch"), 1):
            where = f"row {number} of branch"
            from_bus, to_bus = (self._index(row[end], where) for end in ("F_BUS", "T_BUS"))
            if from_bus is None or to_bus is None:
                continue
            if from_bus == to_bus or row["TAP"] < 0:
                raise InputError(f"{where} needs two different buses, and a ratio of 0 or more.")
            half_y_pu = 0.5j * row["BR_B"] * self._base_pu
            branch = Branch(
                from_bus,
                to_bus,
                complex(row["BR_R"], row["BR_X"]) / self._base_pu or Branch(0, 0).z_pu,
                1 / (row["TAP"] or 1.0),
                1000 * row["RATE_A"] if row["RATE_A"] > 0 else math.inf,
                half_y_pu,
                half_y_pu,
            )
            if row["BR_STATUS"] > 0:
                self._builder.add(branch, lag_deg=row["SHIFT"])
            else:
                self._builder.add_tie(branch, f"branch{number}", row["SHIFT"])

    def _add_loads_and_shunts(self) -> list[Capacitor]:
        builder, capacitors = self._builder, []
        for index, bus in enumerate(self._buses):
            builder.load_kva[index] = 1000 * complex(bus["PD"], bus["QD"])
            builder.y_pu[index] += 1000 * bus["GS"] / BASE_KVA
            if bus["BS"]:
                capacitors.append(Capacitor(bus=builder.bus_ids[index], kvar=1000 * bus["BS"]))
        return capacitors

    def _add_generators(self) -> tuple[dict[int, float], list[MachineSettings]]:
        """Return each reference bus's voltage, and a machine for each bus of type PV."""
        builder, held_pu, steady = self._builder, dict[int, float](), []
        output_kw = np.zeros(len(self._buses))
        for number, gen in enumerate(_rows(self._matrices, "gen"), 1):
            bus = self._index(gen["GEN_BUS"], f"row {number} of gen")
            if bus is None or gen["GEN_STATUS"] <= 0:
                continue
            if self._buses[bus]["BUS_TYPE"] == BUS_TYPES["PQ"]:
                builder.fixed_kva[bus] += 1000 * complex(gen["PG"], gen["QG"])
                steady.append(builder.bus_ids[bus])
            elif 0.5 <= gen["VG"] <= 1.5:
                held_pu[bus] = gen["VG"]
                output_kw[bus] += 1000 * gen["PG"]
            else:
                raise InputError(f"row {number} of gen: VG must be from 0.5 to 1.5.")
        references = [k for k, bus in enumerate(self._buses) if bus["BUS_TYPE"] == BUS_TYPES["REF"]]
        sources = {bus: held_pu[bus] for bus in references if bus in held_pu}
        if not sources:
            raise InputError("no bus of type 3 has a generator in service. Add one as the source.")
        machines = []
        for bus in sorted(held_pu.keys() - sources.keys()):
            bus_id = builder.bus_ids[bus]
            builder.fixed_kva[bus] += min(output_kw[bus], 0.0)  # a pump
            machines.append(voltage_holder(f"gen{bus_id}", bus_id, output_kw[bus], held_pu[bus]))
        if steady:
            self._notes.append(
                f"The generators at bus {some_of(steady)} keep their output, and do not follow "
                "the sun."
            )
        if machines:
            self._notes.append(
                f"The generators at bus {some_of([each.bus for each in machines])} keep their "
                "output, and hold their voltage with no reactive limit, as in MATPOWER's runpf."
            )
        return sources, machines

    def _index(self, number: float, where: str) -> int | None:
        """Return the index of the bus with this number, or None if it is isolated."""
        if number not in self._indices:
            raise InputError(f"{where} names bus {_id(number)}, and there is no such bus.")
        return self._indices[number]


def _id(number: float) -> str:
    return f"{number:.15g}"
