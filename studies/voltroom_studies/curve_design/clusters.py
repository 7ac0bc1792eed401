"""Grouping plants by where their optima lie: K-means, with k at the elbow."""

from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans, vq

from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_studies.curve_design.optima import Optima

FEWEST, MOST = 2, 11


class Clustering(NamedTuple):
    of_plant: IntArray
    of_point: IntArray  # [interval, plant]
    scatter: dict[int, float]  # the within-cluster sum of squares, by k
    k: int


def by_points(optima: Optima, seed: int) -> Clustering:
    """Cluster every point. A plant joins the cluster that holds most of its own."""
    points = _standardised(optima)
    labels, scatter, k = _at_the_elbow(points.reshape(-1, 2), seed)
    of_point = labels.reshape(optima.v_pu.shape)
    of_plant = np.array([np.bincount(column).argmax() for column in of_point.T])
    return Clustering(of_plant, of_point, scatter, k)


def by_plants(optima: Optima, seed: int) -> Clustering:
    """Cluster whole plants, each as its day of points."""
    days = _standardised(optima).transpose(1, 0, 2).reshape(len(optima.plants), -1)
    of_plant, scatter, k = _at_the_elbow(days, seed)
    return Clustering(of_plant, np.broadcast_to(of_plant, optima.v_pu.shape), scatter, k)


def elbow(scatter: dict[int, float]) -> int:
    """The k whose sum of squares lies farthest below the chord between the ends."""
    ks, sums = list(scatter), np.array(list(scatter.values()))
    return ks[int(np.argmax(np.linspace(sums[0], sums[-1], len(ks)) - sums))]


def _standardised(optima: Optima) -> FloatArray:
    """[interval, plant, V or Q]. Unscaled, Q's wider range would decide alone."""
    return np.stack([part / (part.std() or 1.0) for part in (optima.v_pu, optima.q_share)], axis=-1)


def _at_the_elbow(rows: FloatArray, seed: int) -> tuple[IntArray, dict[int, float], int]:
    most = min(MOST, len(np.unique(rows.round(6), axis=0)))
    labels, scatter = {}, {}
    for k in range(min(FEWEST, most), most + 1):
        centres, _ = kmeans(rows, k, rng=np.random.default_rng(seed))
        labels[k], distances = vq(rows, centres)
        scatter[k] = float(distances @ distances)
    k = elbow(scatter)
    return labels[k], scatter, k
