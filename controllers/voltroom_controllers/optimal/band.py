"""The voltages to plan for: the band less its margins, or what is left where it is out of reach."""

from typing import NamedTuple

import numpy as np

from voltroom_controllers.optimal.linear_model import LinearModel
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import BoolArray, FloatArray

MARGIN_PU = 1e-4
"""The plan stays at least this far inside the band. A judgement: it covers small model errors."""

_MARGIN_PER_RAMP_PU, _STRICT_MARGIN_PER_RAMP_PU = 0.003, 0.005
"""More margin, for a recent ramp of a plant's whole rating. Both were tuned on the fast day of
docs/figures.md, where 0.001 pu more costs about 18 kWh and saves about 35 s out of band.
"""

_OVERSHOOT_PER_RAMP_PU = 0.03
_OVERSHOOT_HALF_LIFE_S, _OVERSHOOT_LEARNING_S = 900.0, 10.0
"""The most margin learnt from overshoots, for a ramp of a whole rating; then how fast it is
forgotten and learnt. Judgements, with the same trade as the margin for ramps.
"""

_CEILING_PER_EXCESS, _HIGHEST_CEILING_PU, _LEAST_RISE_PU = 3.0, 1.10, 0.01
"""Where the band is out of reach, plants are curtailed only above a ceiling.

It lies three times as far above the band as the lowest voltage that they could reach, so that a
feeder just outside the band is treated much like one just inside. That is a judgement. It stops at
1.10 pu, the limit of EN 50160 and IEEE 1547's first trip, unless the feeder rests that high itself.
"""


class OutOfReach(NamedTuple):
    """The upper limit cannot be held, even with no PV power and all the plants' Q."""

    bus: int
    resting_pu: float  # the highest voltage with no PV
    aim_pu: float  # what the plants hold instead, by their Q alone if they can
    ceiling_pu: float  # above which they are curtailed


class PlanningBand:
    """The band with margins that grow with cloud edges, their overshoots, and measurement noise."""

    def __init__(self, band_pu: tuple[float, float], strict: bool) -> None:
        self._low_pu, self._high_pu = band_pu
        self._per_ramp_pu = _STRICT_MARGIN_PER_RAMP_PU if strict else _MARGIN_PER_RAMP_PU
        self.overshoot_pu = 0.0

    def learn_overshoot(self, highest_pu: float, ramp_share: float, elapsed_s: float) -> None:
        """Widen the upper margin by what the voltage has recently passed the plan by.

        Inverters lag a cloud's edge. A cloud over one plant also makes it absorb less, which can
        raise the voltage at another.
        """
        kept_pu = self.overshoot_pu * 0.5 ** (elapsed_s / _OVERSHOOT_HALF_LIFE_S)
        beyond_pu = highest_pu - (self._high_pu - 3 * MARGIN_PU)
        learnt_pu = max(beyond_pu, 0.0) * min(elapsed_s / _OVERSHOOT_LEARNING_S, 1.0)
        self.overshoot_pu = min(kept_pu + learnt_pu, _OVERSHOOT_PER_RAMP_PU * ramp_share)

    def limits_pu(self, ramp_share: float, noise_pu: float) -> tuple[float, float]:
        """The band to plan for. Each margin is at most an eighth of the real band's width."""
        widest_pu = (self._high_pu - self._low_pu) / 8
        margin_pu = min(MARGIN_PU + self._per_ramp_pu * ramp_share + noise_pu, widest_pu)
        upper_margin_pu = min(margin_pu + self.overshoot_pu, widest_pu)
        return self._low_pu + margin_pu, self._high_pu - upper_margin_pu

    def out_of_reach(
        self,
        zones: Zones,
        linear: LinearModel,
        start: FloatArray,
        forecast_kw: FloatArray,
        controllable: BoolArray,
        held_pu: float,
    ) -> OutOfReach | None:
        """What to hold instead of the upper limit, or None if the plants can reach it.

        `held_pu` is the top of the deadband of a regulator that aims above the band, or else 0.
        Such a regulator would undo what the plants do, so they only keep below the ceiling.
        """

        def voltages_pu(p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
            dispatch = np.where(np.tile(controllable, 2), np.concatenate([p_kw, q_kvar]), start)
            return linear.voltages_at(zones.total_dispatch(dispatch))

        idle = np.zeros(len(controllable))
        if held_pu:
            at_rest_pu = voltages_pu(idle, idle)
            bus, resting_pu = int(at_rest_pu.argmax()), float(at_rest_pu.max())
            ceiling_pu = self._high_pu + _CEILING_PER_EXCESS * (held_pu - self._high_pu)
            ceiling_pu = max(min(ceiling_pu, _HIGHEST_CEILING_PU), held_pu + _LEAST_RISE_PU)
            return OutOfReach(bus, resting_pu, ceiling_pu - _LEAST_RISE_PU / 2, ceiling_pu)
        lowest_pu = voltages_pu(idle, -zones.plants.q_capability_kvar(idle))
        bus = int(lowest_pu.argmax())
        if (excess_pu := lowest_pu[bus] - self._high_pu) <= MARGIN_PU:
            return None
        resting_pu = float(voltages_pu(idle, idle).max())
        ceiling_pu = min(self._high_pu + _CEILING_PER_EXCESS * excess_pu, _HIGHEST_CEILING_PU)
        ceiling_pu = max(ceiling_pu, resting_pu + min(_LEAST_RISE_PU, excess_pu))
        uncurtailed_pu = voltages_pu(
            forecast_kw, -zones.plants.q_capability_kvar(forecast_kw)
        ).max()
        aim_pu = min(max(uncurtailed_pu + MARGIN_PU, resting_pu), ceiling_pu - MARGIN_PU)
        return OutOfReach(bus, resting_pu, float(aim_pu), float(ceiling_pu))
