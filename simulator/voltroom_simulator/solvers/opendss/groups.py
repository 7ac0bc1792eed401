"""Grouping a large fleet's plants, so that each group is probed and controlled as one."""

import numpy as np
from scipy import sparse

from voltroom_simulator.base.arrays import IntArray
from voltroom_simulator.model.model import Ratings
from voltroom_simulator.network.feeder import Feeder

MAX_PROBED = 2_000_000
"""The most nodes × plants that are probed one by one. A judgement: each plant costs two power
flows, and two columns of the model message."""

_MOST_GROUPS = 48
"""As many as the zones that `optimal` has by default."""


def plant_groups(feeder: Feeder, plants: Ratings) -> IntArray:
    """Return each plant's group: neighbours on one phase, of about equal power together.

    A depth-first walk from the source visits each lateral in one run, so it is cut into lengths.
    Controlled plants never share a group with the others.
    """
    from scipy.sparse.csgraph import depth_first_order  # a balanced feeder need not load it

    tree, count = feeder.tree, len(feeder.bus_ids)
    fed = tree.order[1:]
    ends = tree.parent[fed].astype(np.int32), fed.astype(np.int32)
    graph = sparse.csr_array((np.ones(len(fed)), ends), shape=(count, count))
    walk = depth_first_order(graph, feeder.source, return_predecessors=False)
    rank = np.full(count, count)
    rank[walk] = np.arange(len(walk))
    order = np.lexsort((rank[plants.bus], plants.controlled))
    rated_kw = plants.rated_kw[order]
    middle = (np.cumsum(rated_kw) - rated_kw / 2) / rated_kw.sum()
    lengths = (middle * min(_MOST_GROUPS - 1, max(MAX_PROBED // count, 1))).astype(np.int64)
    group = np.empty(len(order), np.int64)
    group[order] = np.unique(lengths + plants.controlled[order], return_inverse=True)[1]
    return group
