"""Feeders of any size for the benchmarks."""

import numpy as np

from voltroom_simulator.feeder.loading import load_feeder
from voltroom_simulator.feeder.network import Feeder


def feeder_of(buses: int) -> Feeder:
    """ieee33, or a seeded random tree with about the same load and voltage drop."""
    if buses == 33:
        return load_feeder("ieee33")
    random = np.random.default_rng(buses)
    far = np.arange(1, buses)
    near = np.maximum(far - random.integers(1, 20, buses - 1), 0)
    load_kw = random.uniform(0, 2 * 3715 / buses, buses)
    r_pu, x_pu = random.uniform(0.1, 0.5, (2, buses - 1)) / buses
    ids, kv = tuple(map(str, range(buses))), np.full(buses, 12.66)
    return Feeder(f"tree{buses}", ids, kv, load_kw, 0.6 * load_kw, near, far, r_pu, x_pu)
