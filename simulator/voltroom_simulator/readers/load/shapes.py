"""Built-in daily load shapes, as factors on each bus's nominal load."""

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.readers.feeders.loading import DATA, load_feeder

# Illustrative, not measured: per cent of the peak at 00:00, 01:00 and so on.
_ON_THE_HOUR_PCT = {
    "constant": (100,) * 24,
    "residential": (48, 42, 38, 36, 36, 40, 52, 64, 60, 50, 45, 44,
                    45, 44, 44, 47, 56, 72, 90, 100, 97, 87, 72, 58),
    "commercial": (32, 30, 30, 30, 30, 33, 40, 56, 78, 92, 98, 100,
                   96, 99, 100, 97, 91, 80, 66, 56, 48, 42, 37, 34),
    "industrial": (58, 56, 56, 55, 56, 60, 72, 88, 98, 100, 100, 98,
                   86, 97, 100, 99, 95, 86, 78, 75, 73, 70, 64, 60),
}  # fmt: skip
SHAPE_NAMES = (*_ON_THE_HOUR_PCT, "tahsai")
_TAHSAI_FIRST_HOUR = 7


class DailyShape:
    """A daily load shape: S(t) = factor(t) × the nominal S, for both P and Q.

    The illustrative shapes are interpolated linearly between hours. "tahsai" holds each recorded
    hourly mean of the Tah Sai feeder, and the nearest one outside the recorded hours.
    """

    def __init__(self, name: str, feeder: Feeder) -> None:
        self._name = name
        self._recorded = _tahsai_factors(feeder) if name == "tahsai" else None

    def factors(self, hour_of_day: FloatArray) -> FloatArray:
        """Return the factors, [step, 1] for the whole feeder or [step, bus]."""
        if self._recorded is None:
            percent = _ON_THE_HOUR_PCT[self._name]
            return np.interp(hour_of_day, np.arange(24), percent, period=24)[:, None] / 100
        hour = hour_of_day.astype(np.int64) - _TAHSAI_FIRST_HOUR
        return self._recorded[np.clip(hour, 0, len(self._recorded) - 1)]


def _tahsai_factors(feeder: Feeder) -> FloatArray:
    """Return Tah Sai's hourly factors: by bus on that feeder, and their total on any other."""
    table = np.loadtxt(DATA / "tahsai34.hourly_load_mw.csv", delimiter=",", skiprows=1)
    load_kw = 1000 * table[:, 1:].T
    published = load_feeder("tahsai34")  # without a scenario's extra loads
    recorded_ids = [f"{bus:.0f}" for bus in table[:, 0]]
    if feeder.name != published.name:
        return np.asarray(load_kw.sum(axis=1, keepdims=True) / published.load_kw.sum())
    own_buses, published_buses = (
        [each.bus_index(bus_id, 'load profile "tahsai"') for bus_id in recorded_ids]
        for each in (feeder, published)
    )
    factors = np.ones((len(load_kw), len(feeder.bus_ids)))
    factors[:, own_buses] = load_kw / published.load_kw[published_buses]
    return factors
