"""Feeders of any size for the benchmarks."""

from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.loading import load_feeder

SIX_PLANTS = [
    {"id": f"pv{bus}", "bus": str(bus), "rated_kw": rated_kw, "model": "linear"}
    for bus, rated_kw in {10: 800, 14: 800, 17: 1200, 25: 1000, 30: 1000, 33: 1000}.items()
]
CLOUDY_IEEE33 = {
    "start": "10:30",
    "step_s": 1,
    "load": {"scale": 0.4, "noise": 0.02},
    "weather": {"day": "2007-04-20", "clouds": True},
    "pv": SIX_PLANTS,
}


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


def cloudy_noon(folder: Path, buses: int, plants: int, **more: Any) -> dict[str, Any]:
    """A scenario's tables: that feeder as a file in `folder`, with enough PV to leave the band."""
    feeder, file = feeder_of(buses), folder / f"tree{buses}.csv"
    ids, ohms, far = np.array(feeder.bus_ids), feeder.base_kv[0] ** 2, feeder.to_bus
    columns = [ids[feeder.from_bus], ids[far], ohms * feeder.r_pu, ohms * feeder.x_pu]
    rows = zip(*columns, feeder.load_kw[far], feeder.load_kvar[far], strict=True)
    lines = ["from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar", *(",".join(map(str, row)) for row in rows)]
    file.write_text("\n".join(lines))
    sites = np.random.default_rng(0).choice(ids[1:], plants, replace=False).tolist()
    return {
        "feeder": str(file),
        "kv": float(feeder.base_kv[0]),
        "start": "12:00",
        "load": {"scale": 0.4, "noise": 0.02},
        "weather": {"day": "2007-04-20", "clouds": True},
        "pv": [{"id": f"pv{bus}", "bus": bus, "rated_kw": 10_000 / plants} for bus in sites],
        **more,
    }
