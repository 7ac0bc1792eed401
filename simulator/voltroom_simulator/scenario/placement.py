"""Placing PV on a feeder that came without any, so that there is something to control."""

from collections import Counter
from pathlib import Path

import numpy as np

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.devices.grid import Grid
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.devices.regulation import come_to_rest
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.loading import is_opendss, load_feeder
from voltroom_simulator.scenario.building import ratings_of
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.balanced_grid import BalancedGrid
from voltroom_simulator.solvers.opendss.grid import OpenDssGrid
from voltroom_simulator.solvers.opendss.network import Network

PLANTS, UNCONTROLLED_PEAK_PU = 6, 1.08
"""As many plants as the demo has, and a voltage far enough out of band to need a controller."""

_MIN_RISE_PU = 0.02
"""A judgement, for a feeder that is already high with no PV."""

_MAX_ANGLE_DEG = 17.2
"""0.3 rad, a judgement. With little resistance the angle grows long before the voltage does."""


def place_plants(scenario: Scenario) -> tuple[Feeder, tuple[PlantSettings, ...]]:
    """Return the feeder, and equal plants over its far half.

    At rated output and with no control, they raise its voltage out of the band.
    There are none for a feeder whose file has plants of its own.
    """
    network = Network(Path(scenario.feeder)) if is_opendss(scenario.feeder) else None
    feeder = network.feeder if network else load_feeder(scenario.feeder, scenario.kv)
    if feeder.own_plants:
        return feeder, ()
    buses = _far_buses(feeder)
    names = list(dict.fromkeys(feeder.bus_names[bus] for bus in buses))
    grid: Grid
    if network:
        grid = OpenDssGrid(network, [network.nodes.terminal(name, "a plant") for name in names])
    else:
        plants = ratings_of(_plants(names, 1.0), buses)
        model = Model(feeder, plants, zip_weights(), scenario.band_pu, scenario.step_s)
        grid = BalancedGrid(model, feeder.source_pu)
    grid.load_kva = scenario.load.scale * grid.load_kva
    return feeder, _plants(names, float(f"{_largest_kw(grid, len(names)):.2g}"))


def _plants(buses: list[str], rated_kw: float) -> tuple[PlantSettings, ...]:
    return tuple(PlantSettings(id=f"pv{bus}"[:200], bus=bus, rated_kw=rated_kw) for bus in buses)


def _far_buses(feeder: Feeder) -> IntArray:
    """Choose buses spread over the half of the feeder that is furthest from the source.

    They are at the voltage level that has most buses, and have the most phases.
    """
    ranked = np.argsort(feeder.distance_pu(), kind="stable")
    ranked = ranked[np.isin(ranked, feeder.tree.order[1:])]
    if not feeder.is_balanced:
        phases = Counter(feeder.bus_names)
        counts = np.array([phases[feeder.bus_names[node]] for node in ranked])
        ranked = ranked[counts == counts.max(initial=0)]
    if not len(ranked):
        raise InputError(f"{feeder.name} has no bus for PV but its source. Add a line to it.")
    levels_kv, counts = np.unique(feeder.base_kv[ranked], return_counts=True)
    ranked = ranked[feeder.base_kv[ranked] == levels_kv[counts.argmax()]]
    far_half = ranked[len(ranked) // 2 :]
    return np.unique(far_half[np.linspace(0, len(far_half) - 1, PLANTS).round().astype(int)])


def _largest_kw(grid: Grid, count: int) -> float:
    """Bisect for the largest output of equal plants that keeps to the voltage and angle limits."""
    before = come_to_rest(grid, np.zeros(count))
    peak_pu = max(UNCONTROLLED_PEAK_PU, before.v_pu.max() + _MIN_RISE_PU)
    fits_kw, too_much_kw = 0.1, 1e6
    while too_much_kw > 1.01 * fits_kw:
        size_kw = min((fits_kw * too_much_kw) ** 0.5, 3 * fits_kw)  # a failed solution is slow
        try:
            now = come_to_rest(grid, np.full(count, size_kw))
            shift_deg = np.abs((now.angle_deg - before.angle_deg + 180) % 360 - 180).max()
            fits = now.v_pu.max() < peak_pu and shift_deg < _MAX_ANGLE_DEG
        except NoSolutionError:
            fits = False
        fits_kw, too_much_kw = (size_kw, too_much_kw) if fits else (fits_kw, size_kw)
    return fits_kw
