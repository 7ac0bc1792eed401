"""Q(U) curves from the plants' optima: K-means clusters, and a line fitted to each.

Source: Ruangchan 2019, sections 3.1, 3.2, 5.3 and 5.4.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.model.curve_limits import IEEE_1547, CurveLimits
from voltroom_simulator.scenario.controller import FixedCurve
from voltroom_studies.curve_design.constraints import clip, within
from voltroom_studies.curve_design.optima import Optima

_FEWEST_CLUSTERS, _MOST_CLUSTERS = 2, 11
"""The range of k in Ruangchan's method."""


_DEFAULT_SLOPE = 0.44 / 0.06
"""That of IEEE 1547's default curve for category B, in shares of the kVA per pu."""

_STEEPEST_SLOPE, _WIDEST_SLOPE_PU = 0.44 / 0.02, 0.13
"""From IEEE 1547's ranges: its Q over the narrowest slope, and from its highest reference to
1.18 pu."""

_GENTLEST_SLOPE = 1.0
"""A flatter fit is replaced by the default. A judgement: across a band of 0.1 pu it would move Q by
under a tenth of the kVA.
"""

_LEAST_SPREAD = 1e-4
"""A smaller spread of V or Q is rounding. Scaled up, it would keep K-means from ever converging."""

_NEGLIGIBLE_SHARE = 0.005
"""A smaller Q counts as zero when its sign decides the curve's shape. A judgement."""


class Clustering(NamedTuple):
    """The cluster of each plant and of each point, and the data of the elbow plot."""

    of_plant: IntArray
    of_point: IntArray  # [interval, plant]
    sum_of_squares: dict[int, float]  # within clusters, by k
    k: int


def by_points(optima: Optima, seed: int) -> Clustering:
    """Cluster every point. A plant joins the cluster that holds most of its own."""
    points = _standardised(optima)
    labels, sum_of_squares, k = _at_the_elbow(points.reshape(-1, 2), seed)
    of_point = labels.reshape(optima.v_pu.shape)
    of_plant = np.array([np.bincount(column).argmax() for column in of_point.T])
    return Clustering(of_plant, of_point, sum_of_squares, k)


def by_plants(optima: Optima, seed: int) -> Clustering:
    """Cluster whole plants, each as its day of points."""
    days = _standardised(optima).transpose(1, 0, 2).reshape(len(optima.plants), -1)
    of_plant, sum_of_squares, k = _at_the_elbow(days, seed)
    return Clustering(of_plant, np.broadcast_to(of_plant, optima.v_pu.shape), sum_of_squares, k)


def elbow(sum_of_squares: dict[int, float]) -> int:
    """The k whose sum of squares lies farthest below the chord between the ends."""
    ks, sums = list(sum_of_squares), np.array(list(sum_of_squares.values()))
    return ks[int(np.argmax(np.linspace(sums[0], sums[-1], len(ks)) - sums))]


def _standardised(optima: Optima) -> FloatArray:
    """[interval, plant, V or Q]. Unscaled, Q's wider range would decide alone."""
    parts = optima.v_pu, optima.q_share
    return np.stack(
        [(each - each.mean()) / max(each.std(), _LEAST_SPREAD) for each in parts], axis=-1
    )


def _at_the_elbow(rows: FloatArray, seed: int) -> tuple[IntArray, dict[int, float], int]:
    most = min(_MOST_CLUSTERS, len(np.unique(rows.round(6), axis=0)))
    labels, sum_of_squares = {}, {}
    for k in range(min(_FEWEST_CLUSTERS, most), most + 1):
        centres, _ = kmeans(rows, k, rng=np.random.default_rng(seed))
        labels[k], distances = vq(rows, centres)
        sum_of_squares[k] = float(distances @ distances)
    k = elbow(sum_of_squares)
    return labels[k], sum_of_squares, k


def fit_curve(
    v_pu: FloatArray, q_share: FloatArray, high_pu: float = 1.05, limits: CurveLimits | None = None
) -> FixedCurve:
    """A four-point Q(U) curve from the least-squares line Q = mV + c, with Q in shares of the kVA.

    V2 = V3 is where the line crosses zero, and V1 and V4 are where it reaches the largest |Q|. If Q
    has only one sign, the curve is mirrored about 1 pu, which gives a deadband. Points that do not
    fall with voltage get the standard's slope.

    Two constraints are added to the published method. The line crosses zero by `high_pu`, the top
    of the band, so that it injects nothing there. And the curve keeps to `limits`, which are
    IEEE 1547's if there are none.
    """
    ranges = limits or IEEE_1547
    slope = _slope(v_pu - v_pu.mean(), q_share)
    free_pu = float(v_pu.mean() + q_share.mean() / slope)
    zero_pu = min(clip(free_pu, *ranges.v_ref_pu), high_pu)
    if zero_pu != free_pu:  # the best line through the crossing that is allowed
        slope = _slope(v_pu - zero_pu, q_share)
    # Q of one sign says nothing of the other side, which is mirrored about 1 pu.
    v2 = zero_pu if q_share.max() > _NEGLIGIBLE_SHARE else min(zero_pu, 2 - zero_pu)
    v3 = zero_pu if q_share.min() < -_NEGLIGIBLE_SHARE else min(max(zero_pu, 2 - zero_pu), high_pu)
    # A gentle line is cut off where the range of the corners ends.
    largest = clip(float(np.abs(q_share).max()), _NEGLIGIBLE_SHARE, slope * _WIDEST_SLOPE_PU)
    width_pu, largest = max(largest / slope, 0.001), round(largest, 3)
    corners_pu = tuple(round(each, 4) for each in (v2 - width_pu, v2, v3, v3 + width_pu))
    return within(FixedCurve(v_pu=corners_pu, q_share=(largest, 0.0, 0.0, -largest)), ranges)


def _slope(from_zero_pu: FloatArray, q_share: FloatArray) -> float:
    """The fall of the least-squares line through zero, in shares of the kVA per pu."""
    spread = float(from_zero_pu @ from_zero_pu)
    slope = -float(from_zero_pu @ q_share) / spread if spread > 1e-9 else 0.0
    return min(slope, _STEEPEST_SLOPE) if slope >= _GENTLEST_SLOPE else _DEFAULT_SLOPE
