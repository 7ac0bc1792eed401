"""Each bus's nominal voltage, by the ratings of the source and the transformers that feed it.

It stands in for a base voltage that the model lacks, and shows up a base or a load that is rated
for another voltage.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from voltroom_simulator.base.errors import some_of
from voltroom_simulator.network.terminals import split_connection
from voltroom_simulator.readers.opendss.engine import Engine

_ROOT_3 = math.sqrt(3)
_SAME_LEVEL = 1.15
"""Two voltages within this ratio are one level. A judgement: it takes 433 V on a 380 V base."""
_SAME_RATING = 1.5
"""A load may be rated within this ratio of its voltage. A judgement: it is short of √3, and takes
208 V on a 240 V service.
"""


class _Winding(NamedTuple):
    bus: str
    kv: float  # rated, phase to neutral


def settle_voltage_bases(engine: Engine, lists_bases: bool) -> list[str]:
    """Give every bus a base voltage. Return notes on that, and on ratings that look wrong."""
    bases_kv = _bases_kv(engine)
    if lists_bases and not all(bases_kv.values()):
        engine.run("calcvoltagebases")
        bases_kv = _bases_kv(engine)
    nominal_kv, notes = _nominal_kv(engine), []
    if missing := [bus for bus, kv in bases_kv.items() if not kv]:
        source_kv = next(iter(nominal_kv.values()), 1.0)  # for a bus without supply
        for bus in missing:
            bases_kv[bus] = nominal_kv.get(bus, source_kv)
            engine.run(f'setkvbase bus="{bus}" kvln={bases_kv[bus]!r}')
        levels_kv = sorted({float(f"{_ROOT_3 * bases_kv[bus]:.4g}") for bus in missing})[::-1]
        notes.append(
            "Base voltages are missing, so they are taken from the source and the transformers: "
            f"{some_of([f'{kv:g} kV' for kv in levels_kv])}, line to line. "
            "Set VoltageBases and CalcVoltageBases give others."
        )
    ratios = {bus: kv / bases_kv[bus] for bus, kv in nominal_kv.items() if bus in bases_kv}
    if wrong := [bus for bus, ratio in ratios.items() if not _is_within(ratio, _SAME_LEVEL)]:
        notes.append(
            f"The base voltage of bus {some_of(wrong)} is probably wrong: with no load, "
            f"{wrong[0]} is at {ratios[wrong[0]]:.2f} pu. VoltageBases lists line-to-line kV, so "
            f"it should have {_ROOT_3 * nominal_kv[wrong[0]]:.4g}."
        )
    return notes + _load_rating_notes(engine, nominal_kv)


def _bases_kv(engine: Engine) -> dict[str, float]:
    dss, bases_kv = engine.dss, {}
    for index, bus in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(index)
        bases_kv[bus] = dss.Bus.kVBase()
    return bases_kv


def _nominal_kv(engine: Engine) -> dict[str, float]:
    """Return the phase-to-neutral kV of each bus that a source reaches.

    A line keeps the voltage, and so does a regulator. Any other transformer gives its rating.
    """
    dss = engine.dss
    nominal_kv: dict[str, float] = {}
    for _ in engine.each(dss.Vsources):
        bus, kv = _rated_to_neutral(engine, 0, dss.Vsources.BasekV())
        nominal_kv.setdefault(bus, kv)
    fed_from: dict[str, list[tuple[str, float | None]]] = defaultdict(list)
    for kind in (dss.Lines, dss.Reactors, dss.Capacitors):
        for _ in engine.each(kind):
            ends = [split_connection(each.lower())[0] for each in dss.CktElement.BusNames()]
            fed_from[ends[0]].append((ends[-1], None))
            fed_from[ends[-1]].append((ends[0], None))
    for windings in _windings(engine):
        for near in windings:
            for far in windings:
                is_regulator = _is_within(far.kv / near.kv, 1.001)
                fed_from[near.bus].append((far.bus, None if is_regulator else far.kv))
    reached = list(nominal_kv)
    for bus in reached:
        for other, rated_kv in fed_from[bus]:
            if other not in nominal_kv:
                nominal_kv[other] = rated_kv or nominal_kv[bus]
                reached.append(other)
    return nominal_kv


def _windings(engine: Engine) -> Iterator[list[_Winding]]:
    transformers = engine.dss.Transformers
    for _ in engine.each(transformers):
        windings, active = [], transformers.Wdg()
        for index in range(transformers.NumWindings()):
            transformers.Wdg(index + 1)
            windings.append(_rated_to_neutral(engine, index, transformers.kV()))
        transformers.Wdg(active)
        yield [each for each in windings if each.kv > 0]
    for name in engine.names("AutoTrans"):
        ratings_kv = engine.text(name, "kvs").strip("[] ").replace(",", " ").split()
        engine.select(name)
        yield [_rated_to_neutral(engine, k, float(kv)) for k, kv in enumerate(ratings_kv)]


def _rated_to_neutral(engine: Engine, terminal: int, rated_kv: float) -> _Winding:
    """Convert a rating of the active element to kV from phase to neutral.

    With one phase it is the voltage across the element, and with more it is line to line.
    """
    element = engine.dss.CktElement
    bus, nodes = split_connection(element.BusNames()[terminal].lower())
    spans_phases = len({"1", "2", "3"} & {*nodes[:2]}) == 2
    is_line_to_line = element.NumPhases() > 1 or spans_phases
    return _Winding(bus, rated_kv / _ROOT_3 if is_line_to_line else rated_kv)


def _load_rating_notes(engine: Engine, nominal_kv: dict[str, float]) -> list[str]:
    loads, wrong, first = engine.dss.Loads, [], ""
    for name in engine.each(loads):
        bus, kv = _rated_to_neutral(engine, 0, loads.kV())
        if bus not in nominal_kv or kv <= 0 or _is_within(nominal_kv[bus] / kv, _SAME_RATING):
            continue
        wrong.append(name)
        if first:
            continue
        v_pu = nominal_kv[bus] / kv
        # Outside these limits the engine makes a load an impedance.
        share = (v_pu / min(max(v_pu, loads.Vminpu()), loads.Vmaxpu())) ** 2
        draws = "almost nothing" if share < 0.01 else f"about {share:.2g} times its power"
        first = (
            f"Load {name} is rated {loads.kV():g} kV on a {1000 * v_pu * loads.kV():,.0f} V "
            f"connection, and so draws {draws}. Give it the right kv."
        )
    others = f" The kv of {some_of(wrong[1:])} looks wrong too." if wrong[1:] else ""
    return [first + others] if wrong else []


def _is_within(ratio: float, most: float) -> bool:
    return 1 / most < ratio < most
