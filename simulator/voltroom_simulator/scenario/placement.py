"""Placing PV on a feeder that came without any, so that there is something to control."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.base.errors import InputError, NoSolutionError, some_of
from voltroom_simulator.devices.grid import Grid
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.devices.regulation import come_to_rest
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.load_shapes import MODEL_PROFILE
from voltroom_simulator.network.terminals import split_connection
from voltroom_simulator.readers.feeders.loading import BUILT_IN_KV, is_opendss, load_feeder
from voltroom_simulator.scenario.building import ratings_of, with_feeder_defaults
from voltroom_simulator.scenario.customers import customers_kw
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.balanced_grid import BalancedGrid
from voltroom_simulator.solvers.opendss.grid import OpenDssGrid
from voltroom_simulator.solvers.opendss.network import Network, open_network

_PLANTS, _BEYOND_THE_BAND_PU = 6, 0.03
"""As many plants as the demo has, and a voltage far enough out of band to need a controller."""

_MIN_RISE_PU = 0.02
"""A judgement, for a feeder that is already high with no PV."""

_MAX_ANGLE_DEG = 17.2
"""0.3 rad, a judgement. With little resistance the angle grows long before the voltage does."""

_MOST_LOADING_PCT = 85.0
"""Of any branch, from the PV's real power with no load. An inverter of 1.1 times its plant's rating
then stays within 100 % at its full current, down to 0.95 pu."""

_MOST_TIMES_LOAD = 4.0
"""All plants over the nominal load. A judgement, for a stiff feeder whose ratings are no limit.
The built-in feeders are exempt, so that their demo always needs a controller."""

_LOW_VOLTAGE_KV, _MOST_ROOFS = 1.0, 200
"""IEC 60038's bound on low voltage, and a judgement that keeps a run as quick as real time."""

_HOUSE_KW, _ROOF_TIMES_LOAD = 5.0, 2.0
"""A roof has at most this many times its customer's load, or a house's. A judgement: 10 kW fills
a house's roof."""


class Placed(NamedTuple):
    """The feeder, the plants for it, and a note that says what they are and why."""

    feeder: Feeder
    plants: tuple[PlantSettings, ...]
    note: str


def place_plants(scenario: Scenario) -> Placed:
    """Place roofs at the customers of an LV feeder, or else equal plants over the far half.

    They are as large as takes the voltage out of the band with no control, unless a rating or a
    credible size comes first. There are none for a feeder whose file has plants of its own.
    """
    network = open_network(Path(scenario.feeder)) if is_opendss(scenario.feeder) else None
    feeder = network.feeder if network else load_feeder(scenario.feeder, scenario.kv)
    if feeder.own_plants:
        return Placed(feeder, (), "")
    scenario, trunk = with_feeder_defaults(scenario, feeder), trunk_buses(feeder)
    is_low_voltage = feeder.base_kv[trunk[0]] <= _LOW_VOLTAGE_KV
    if has_roofs := bool(roofs_kw := _largest_roofs_kw(feeder, network) if is_low_voltage else {}):
        largest_kw, why = roofs_kw, "No roof is made larger than twice its customer's load or 10 kW"
    else:
        largest_kw = _largest_plants_kw(feeder, trunk, scenario.feeder in BUILT_IN_KV)
        why = f"Together they are no more than {_MOST_TIMES_LOAD:g} times the feeder's load"
    buses, sizes_kw = list(largest_kw), np.array(list(largest_kw.values()))

    grid = _grid_with_plants(scenario, feeder, network, buses)
    grid.load_kva = scenario.load.scale * grid.load_kva
    share, reason = _largest_share(
        _voltage_limit(grid, 0 * sizes_kw, scenario.band_pu[1]), sizes_kw
    )
    if reason:
        sizes_kw, why = np.array([float(f"{share * kw:.2g}") for kw in sizes_kw]), reason
    if len(feeder.rated_branches):
        grid.load_kva = 0 * grid.load_kva
        with suppress(NoSolutionError):
            share, reason = _largest_share(_rating_limit(grid, 0 * sizes_kw), sizes_kw)
            sizes_kw, why = share * sizes_kw, reason or why
    plants = tuple(map(_plant, buses, map(_two_digits_down, sizes_kw.tolist())))
    return Placed(feeder, plants, f"{_described(plants, has_roofs)} {why}.")


def own_load_keys(feeder: Feeder) -> dict[str, Any]:
    """Return the scenario keys that play the feeder's own load shapes, if it has any that vary."""
    if not (feeder.load_shapes and feeder.load_shapes.vary):
        return {}
    return {"load.profile": MODEL_PROFILE, "load.scale": 1.0, "load.noise": 0.0}


def band_for(feeder: Feeder, band_pu: tuple[float, float]) -> tuple[float, float]:
    """Return the band, raised if need be to what the feeder's source or regulators hold."""
    return band_pu[0], max(band_pu[1], math.ceil(100 * feeder.highest_held_pu - 1e-6) / 100)


def trunk_buses(feeder: Feeder) -> IntArray:
    """Return the buses that have the most phases, at their commonest voltage, from near to far."""
    ranked = np.argsort(feeder.distance_pu(), kind="stable")
    ranked = ranked[np.isin(ranked, feeder.tree.order[1:])]
    if not feeder.is_balanced:
        ranked = ranked[feeder.phase[ranked] > 0]  # not the terminals of plants on several phases
        phases = Counter(feeder.bus_names[node] for node in ranked)
        counts = np.array([min(phases[feeder.bus_names[node]], 3) for node in ranked])
        is_source = [feeder.bus_names[node] == feeder.bus_names[feeder.source] for node in ranked]
        counts = np.where(is_source, 0, counts)
        ranked = ranked[counts == counts.max(initial=1)]
    if not len(ranked):
        raise InputError(f"{feeder.name} has no bus for PV but its source. Add a line to it.")
    levels_kv, counts = np.unique(feeder.base_kv[ranked], return_counts=True)
    return ranked[feeder.base_kv[ranked] == levels_kv[counts.argmax()]]


def _largest_roofs_kw(feeder: Feeder, network: Network | None) -> dict[str, float]:
    """Return the most that each LV customer's roof could hold, of evenly chosen ones if many."""
    low_voltage = {feeder.bus_names[k] for k in np.flatnonzero(feeder.base_kv <= _LOW_VOLTAGE_KV)}
    roofs = [
        (connection, _ROOF_TIMES_LOAD * max(load_kw, _HOUSE_KW))
        for connection, load_kw in customers_kw(feeder, network).items()
        if (split_connection(connection)[0] if network else connection) in low_voltage
    ]
    return dict(roofs[:: 1 + (len(roofs) - 1) // _MOST_ROOFS or 1])


def _largest_plants_kw(feeder: Feeder, trunk: IntArray, is_built_in: bool) -> dict[str, float]:
    """Return buses spread over the far half of the trunk, with equal shares of the most PV."""
    far_half = trunk[len(trunk) // 2 :]
    chosen = np.unique(far_half[np.linspace(0, len(far_half) - 1, _PLANTS).round().astype(int)])
    buses = dict.fromkeys(feeder.bus_names[bus] for bus in chosen)
    load_kw = 0.0 if is_built_in else float(np.maximum(feeder.load_kw, 0).sum())
    return dict.fromkeys(buses, min(_MOST_TIMES_LOAD * load_kw / len(buses) or 1e6, 1e6))


def _grid_with_plants(
    scenario: Scenario, feeder: Feeder, network: Network | None, buses: list[str]
) -> Grid:
    if network:
        grid = OpenDssGrid(network, [network.nodes.terminal(bus, "a plant") for bus in buses])
        grid.source_pu = scenario.source_pu
        return grid
    places = np.array([feeder.bus_index(bus, "a plant") for bus in buses])
    plants = ratings_of([_plant(bus, 1.0) for bus in buses], places)
    timing = scenario.band_pu, scenario.step_s
    model = Model(feeder, plants, zip_weights(), *timing, machines=feeder.own_machines)
    return BalancedGrid(model, scenario.source_pu)


_Fault = Callable[[FloatArray], str | None]
"""From the plants' powers to the reason why they may be no larger, if they are too large."""


def _voltage_limit(grid: Grid, no_pv: FloatArray, high_pu: float) -> _Fault:
    before = come_to_rest(grid, no_pv)
    peak_pu = max(high_pu + _BEYOND_THE_BAND_PU, before.v_pu.max() + _MIN_RISE_PU)

    def fault_at(p_kw: FloatArray) -> str | None:
        now = come_to_rest(grid, p_kw)
        if now.v_pu.max() >= peak_pu:
            return f"In full sun and with no control they lift it to about {peak_pu:.2f} pu"
        shift_deg = np.abs((now.angle_deg - before.angle_deg + 180) % 360 - 180).max()
        return _NEAR_COLLAPSE if shift_deg >= _MAX_ANGLE_DEG else None

    return fault_at


def _rating_limit(grid: Grid, no_pv: FloatArray) -> _Fault:
    def loading_pct(p_kw: FloatArray) -> FloatArray:
        grid.solve(p_kw, 0 * p_kw)
        grid.commit(solved=True)
        return np.nan_to_num(grid.branch_flows()[1])

    # A capacitor's or another generator's current may be past the limit already.
    allowed_pct = np.maximum(_MOST_LOADING_PCT, 1.1 * loading_pct(no_pv))

    def fault_at(p_kw: FloatArray) -> str | None:
        excess_pct = loading_pct(p_kw) - allowed_pct
        if not (excess_pct > 0).any():
            return None
        branch = grid.feeder.branch_names[excess_pct.argmax()]
        return f"That is as much as branch {branch} can carry within its rating"

    return fault_at


_NEAR_COLLAPSE = "More would take it near the most power that its lines can carry"


def _largest_share(fault_at: _Fault, sizes_kw: FloatArray) -> tuple[float, str | None]:
    """Bisect for the largest share of these sizes that has no fault, and name the next fault."""
    fits, too_much, reason = min(0.1 / sizes_kw.max(), 0.1), 1.01, None
    while too_much > 1.011 * fits:
        share = min(3 * fits, (fits * too_much) ** 0.5 if reason else 1.0)  # a failure is slow
        fault: str | None = _NEAR_COLLAPSE
        with suppress(NoSolutionError):
            fault = fault_at(share * sizes_kw)
        if fault:
            too_much, reason = share, fault
        else:
            fits = share
    return fits, reason


def _two_digits_down(kw: float) -> float:
    unit = 10.0 ** (np.floor(np.log10(kw)) - 1)
    return float(f"{np.floor(kw / unit + 1e-9) * unit:.2g}")


def _plant(bus: str, rated_kw: float) -> PlantSettings:
    return PlantSettings(id=f"pv{bus}"[:200], bus=bus, rated_kw=rated_kw)


def _described(plants: tuple[PlantSettings, ...], has_roofs: bool) -> str:
    sizes_kw = sorted({plant.rated_kw for plant in plants})
    each = " to ".join(f"{kw:,g}" for kw in dict.fromkeys((sizes_kw[0], sizes_kw[-1])))
    kind = ("roof" if has_roofs else "plant") + "s" * (len(plants) > 1)
    where = "at its customers" if has_roofs else "far from its source"
    return (
        f"The feeder has no PV, so {sum(plant.rated_kw for plant in plants):,g} kW were placed "
        f"{where}: {len(plants)} {kind} of {each} kW, at {some_of([p.bus for p in plants])}."
    )
