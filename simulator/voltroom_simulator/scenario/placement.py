"""Placing PV on a feeder that came without any, so that there is something to control."""

import numpy as np

from voltroom_simulator.errors import NoSolutionError
from voltroom_simulator.feeder.network import Feeder
from voltroom_simulator.powerflow.solver import PowerFlow
from voltroom_simulator.pv.settings import PlantSettings

PLANTS = 6
UNCONTROLLED_PEAK_PU = 1.08


def place_plants(feeder: Feeder, load_scale: float) -> tuple[PlantSettings, ...]:
    """Equal plants over the far half of the feeder, large enough to leave the band at full sun."""
    distance_pu = feeder.distance_pu()
    ranked = np.argsort(distance_pu, kind="stable")[1:]
    far_half = ranked[len(ranked) // 2 :]
    buses = np.unique(far_half[np.linspace(0, len(far_half) - 1, PLANTS).round().astype(int)])
    flow = PowerFlow(feeder)
    load_kva = load_scale * feeder.load_kva
    generation_kva = np.zeros_like(load_kva)

    fits_kw, too_much_kw = 0.1, 1e6
    while too_much_kw > 1.01 * fits_kw:
        generation_kva[buses] = size_kw = (fits_kw * too_much_kw) ** 0.5
        try:
            voltage = flow.solve(load_kva, generation_kva)
            # On a feeder with little resistance the angle grows long before the voltage does.
            fits = np.abs(voltage).max() < UNCONTROLLED_PEAK_PU and np.ptp(np.angle(voltage)) < 0.3
        except NoSolutionError:
            fits = False
        fits_kw, too_much_kw = (size_kw, too_much_kw) if fits else (fits_kw, size_kw)
    rated_kw = float(f"{fits_kw:.2g}")
    ids = [feeder.bus_ids[bus] for bus in buses]
    return tuple(PlantSettings(id=f"pv{bus}", bus=bus, rated_kw=rated_kw) for bus in ids)
