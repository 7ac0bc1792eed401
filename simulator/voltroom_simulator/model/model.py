"""The feeder model: what a controller knows before the first state arrives."""

from dataclasses import dataclass

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.model.ratings import Ratings
from voltroom_simulator.network.feeder import Feeder


@dataclass(frozen=True, eq=False)
class Linearised:
    """Sensitivities at one operating point, for a feeder that is not balanced.

    A controller uses them in place of the feeder's Jacobian. Plants are in the model's order.
    """

    p_kw: FloatArray  # the point
    q_kvar: FloatArray
    dv_dp: FloatArray  # [bus, plant], pu per kW
    dv_dq: FloatArray
    dloss_dp: FloatArray  # [plant], kW per kW
    dloss_dq: FloatArray


@dataclass(frozen=True, eq=False)
class Model:
    feeder: Feeder
    plants: Ratings
    zip_weights: FloatArray
    band_pu: tuple[float, float]
    step_s: float
    linearised: Linearised | None = None
    machines: tuple[MachineSettings, ...] = ()
