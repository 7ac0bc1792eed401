"""One power flow of a feeder on its own."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.errors import InputError
from voltroom_simulator.feeder.loading import load_feeder
from voltroom_simulator.powerflow.solver import PowerFlow


def power_flow(
    feeder: str | Path, load_scale: float = 1.0, source_pu: float = 1.0, kv: float | None = None
) -> dict[str, Any]:
    """Bus voltages and losses at constant-power load. Raises `NoSolutionError` past collapse."""
    if not 0 <= load_scale < math.inf:
        raise InputError(f"the load scale must be 0 or more, and is {load_scale:g}.")
    if not 0.5 <= source_pu <= 1.5:
        raise InputError(f"the source voltage must be 0.5 to 1.5 pu, and is {source_pu:g}.")
    network = load_feeder(feeder, kv)
    flow = PowerFlow(network)
    load_kva = load_scale * network.load_kva
    voltage = flow.solve(load_kva, np.zeros_like(load_kva), source_pu)
    _, loss_kva, _ = flow.flows(voltage)
    sizes, angles = np.abs(voltage).tolist(), np.angle(voltage, deg=True).tolist()
    return {
        "buses": [
            {"id": bus_id, "v_pu": v_pu, "angle_deg": angle_deg}
            for bus_id, v_pu, angle_deg in zip(network.bus_ids, sizes, angles, strict=True)
        ],
        "loss_kw": loss_kva.real,
        "loss_kvar": loss_kva.imag,
    }
