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
        grid = OpenDssGrid(Network(Path(feeder), pv_as_saved=True), [])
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
    return {
        "version": RESULT_VERSION,
        "buses": rows_of(by_bus, np.arange(len(angles_deg))),
        "loss_kw": measured.loss_kva.real,
        "loss_kvar": measured.loss_kva.imag,
        "taps": dict(taps),
        "notes": list(network.notes),
    }
