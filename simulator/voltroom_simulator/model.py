"""The feeder model: what a controller knows before the first state arrives."""

from dataclasses import dataclass

from voltroom_simulator.arrays import FloatArray
from voltroom_simulator.feeder.network import Feeder
from voltroom_simulator.inverters.ratings import Ratings


@dataclass(frozen=True, eq=False)
class Model:
    feeder: Feeder
    plants: Ratings
    zip_weights: FloatArray
    band_pu: tuple[float, float]
    step_s: float
