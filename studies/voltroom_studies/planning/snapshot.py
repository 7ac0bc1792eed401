"""One power flow of a feeder on its own."""

import math
from pathlib import Path

import numpy as np

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.grid import Grid
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.devices.regulation import come_to_rest
from voltroom_simulator.model.model import Model
from voltroom_simulator.readers.feeders.loading import is_opendss, load_feeder, refuse_kv
from voltroom_simulator.scenario.building import ratings_of
from voltroom_simulator.solvers.balanced_grid import BalancedGrid
from voltroom_simulator.solvers.opendss.grid import OpenDssGrid
from voltroom_simulator.solvers.opendss.network import Network
from voltroom_studies.reporting.results import RESULT_VERSION, Row, rows_of


def power_flow(
    feeder: str | Path,
    load_scale: float = 1.0,
    source_pu: float | None = None,
    kv: float | None = None,
) -> Row:
    """Solve a feeder's bus voltages and losses, once taps and switched capacitors have settled.

    The source is at the file's own voltage, or 1 pu. Raises `NoSolutionError` past collapse.
    """
    if not 0 <= load_scale < math.inf:
        raise InputError(f"the load scale must be 0 or more, and is {load_scale:g}.")
    if source_pu is not None and not 0.5 <= source_pu <= 1.5:
        raise InputError(f"the source voltage must be 0.5 to 1.5 pu, and is {source_pu:g}.")
    grid: Grid
    if is_opendss(feeder):
        refuse_kv(Path(feeder), kv)
        circuit = Network(Path(feeder), pv_as_saved=True)
        grid = OpenDssGrid(circuit, [])
    else:
        balanced, no_plants = load_feeder(feeder, kv), ratings_of([], np.empty(0, np.int64))
        model = Model(
            balanced, no_plants, zip_weights(), (0.5, 1.5), 1.0, machines=balanced.own_machines
        )
        grid = BalancedGrid(model, balanced.source_pu)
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
    return result | _nodes_and_terminals(circuit, grid) if isinstance(grid, OpenDssGrid) else result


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
