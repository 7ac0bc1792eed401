"""A four-point Q(U) curve from a cluster's optima."""

import numpy as np

from voltroom_controllers.optimal.slopes import STEEPEST_Q_PER_PU
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.scenario.controller import FixedCurve

_DEFAULT_SLOPE = 0.44 / 0.06  # of IEEE 1547, category B
_GENTLEST_SLOPE = 1.0
_NEGLIGIBLE_SHARE = 0.005


def fit_curve(v_pu: FloatArray, q_share: FloatArray) -> FixedCurve:
    """Fit Q = mV + c. Points that do not fall with voltage get the standard's slope."""
    centred_pu = v_pu - v_pu.mean()
    spread = float(centred_pu @ centred_pu)
    slope = -float(centred_pu @ q_share) / spread if spread > 1e-9 else 0.0
    slope = min(slope, STEEPEST_Q_PER_PU) if slope >= _GENTLEST_SLOPE else _DEFAULT_SLOPE
    zero_pu = float(v_pu.mean() + q_share.mean() / slope)
    largest = max(float(np.abs(q_share).max()), _NEGLIGIBLE_SHARE)
    # Q of one sign says nothing of the other side, which is mirrored about 1 pu.
    low_pu = zero_pu if q_share.max() > _NEGLIGIBLE_SHARE else min(zero_pu, 2 - zero_pu)
    high_pu = zero_pu if q_share.min() < -_NEGLIGIBLE_SHARE else max(zero_pu, 2 - zero_pu)
    width_pu, largest = max(largest / slope, 0.001), round(largest, 3)
    corners_pu = (low_pu - width_pu, low_pu, high_pu, high_pu + width_pu)
    return FixedCurve(
        v_pu=tuple(round(each, 4) for each in corners_pu), q_share=(largest, 0.0, 0.0, -largest)
    )
