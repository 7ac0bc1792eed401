"""One power flow of a feeder on its own."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from voltroom_simulator.analysis.without_pv import notes_without_pv
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.devices.grid import Grid
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.devices.regulation import come_to_rest
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.loading import (
    BUILT_IN_KV,
    is_opendss,
    load_feeder,
    refuse_kv,
)
from voltroom_simulator.readers.feeders.pandapower_object import is_pandapower
from voltroom_simulator.scenario.building import ratings_of, without_saved_output
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.balanced_grid import BalancedGrid
from voltroom_simulator.solvers.opendss.grid import OpenDssGrid
from voltroom_simulator.solvers.opendss.network import Network
from voltroom_studies.closed_loop.subject import Subject, is_a_scenario, open_subject, validated
from voltroom_studies.reporting.results import RESULT_VERSION, Row, rows_of


def power_flow(
    feeder: Subject,
    load_scale: float = 1.0,
    source_pu: float | None = None,
    kv: float | None = None,
    band_pu: Sequence[float] | None = None,
) -> Row:
    """Solve a feeder's bus voltages and losses, once taps and switched capacitors have settled.

    The source is at the file's own voltage, or 1 pu. Raises `NoSolutionError` past collapse.
    A note says if a user's feeder is outside `band_pu`, by default 0.95 to 1.05, without its PV.
    Of a scenario it takes the feeder, `kv`, `source_pu` and the load's `scale`, and not the plants.
    """
    if is_pandapower(feeder) or isinstance(feeder, Scenario) or _names_a_scenario(feeder):
        scenario = open_subject(feeder)
        feeder, kv, load_scale = (
            scenario.feeder,
            kv or scenario.kv,
            load_scale * scenario.load.scale,
        )
        if source_pu is None and "source_pu" in scenario.model_fields_set:
            source_pu = scenario.source_pu
    if not 0 <= load_scale < math.inf:
        raise InputError(f"the load scale must be 0 or more, and is {load_scale:g}.")
    if source_pu is not None and not 0.5 <= source_pu <= 1.5:
        raise InputError(f"the source voltage must be 0.5 to 1.5 pu, and is {source_pu:g}.")
    band = validated(Scenario, {"band_pu": band_pu}).band_pu
    grid: Grid
    if is_opendss(feeder):
        refuse_kv(Path(feeder), kv)
        circuit = Network(Path(feeder), pv_as_saved=True)
        grid = OpenDssGrid(circuit, [])
    else:
        grid = _balanced_grid(load_feeder(feeder, kv))
    grid.load_kva, grid.source_pu = load_scale * grid.load_kva, source_pu or grid.source_pu
    network, measured = grid.feeder, come_to_rest(grid, np.zeros(0))
    angles_deg = [math.remainder(each, 360) for each in measured.angle_deg + network.shift_deg]
    by_bus = {"id": network.bus_ids, "v_pu": measured.v_pu, "angle_deg": angles_deg}
    taps = zip(network.switchgear_names["regulator"], grid.positions.regulator, strict=True)
    result: Row = {
        "version": RESULT_VERSION,
        "buses": rows_of(by_bus, np.arange(len(angles_deg))),
        "loss_kw": measured.loss_kva.real,
        "loss_kvar": measured.loss_kva.imag,
        "taps": dict(taps),
        "notes": list(network.notes),
    }
    if isinstance(grid, OpenDssGrid):
        result |= _nodes_and_terminals(circuit, grid)
    if band_pu or feeder not in BUILT_IN_KV:
        has_pv = circuit.engine.names("PVSystem") if network.phase.size else network.own_plants
        with suppress(NoSolutionError, InputError):
            without_pv = _without_pv(feeder, grid) if has_pv else grid
            result["notes"] += notes_without_pv(without_pv, band, load_scale)
    return result


def _without_pv(feeder: str | Path, grid: Grid) -> Grid:
    """Return the grid solved with the file's own PV taken out."""
    if grid.feeder.is_balanced:
        other = _balanced_grid(without_saved_output(grid.feeder))
    else:
        other = OpenDssGrid(Network(Path(feeder)), [])
    other.load_kva, other.source_pu = grid.load_kva, grid.source_pu
    come_to_rest(other, np.zeros(0))
    return other


def _balanced_grid(feeder: Feeder) -> Grid:
    no_plants = ratings_of([], np.empty(0, np.int64))
    model = Model(feeder, no_plants, zip_weights(), (0.5, 1.5), 1.0, machines=feeder.own_machines)
    return BalancedGrid(model, feeder.source_pu)


def _names_a_scenario(subject: str | Path) -> bool:
    """A file that is neither is left to the feeders' reader, whose message suits it better."""
    try:
        is_large = (
            Path(subject).is_file() and Path(subject).stat().st_size > 1e6
        )  # slow to parse twice
        return not is_large and is_a_scenario(subject) and bool(load_scenario(subject))
    except InputError:
        return False


def _nodes_and_terminals(circuit: Network, grid: OpenDssGrid) -> Row:
    """The voltages of an unbalanced feeder's nodes to ground, and those of its terminals."""
    nodes = circuit.nodes
    to_ground_pu = circuit.flow.volts / nodes.base_v
    to_ground_pu[nodes.in_engine[~grid.energised]] = 0
    by_node = {
        "id": nodes.names,
        "v_pu": np.abs(to_ground_pu),
        "angle_deg": np.angle(to_ground_pu, deg=True),
    }
    by_terminal = {
        "id": nodes.ids,
        "between": nodes.terminal_names(),
        "v_pu": grid.measured.v_pu,
        "unbalance_pct": grid.unbalance_pct(),
    }
    return {
        "buses": rows_of(by_node, nodes.in_engine),
        "neutrals": rows_of(by_node, nodes.neutrals),
        "terminals": rows_of(by_terminal, np.arange(len(nodes.ids))),
    }
