"""Zones: plants that lie close together, and take one pair of variables in the QP.

In a small fleet each plant is a zone of its own, and nothing is approximated. In a large one, zones
keep a decision's time linear in the size of the feeder and of the fleet.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from voltroom_controllers.optimal.capability import Capability
from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import BASE_KVA


class Zones:
    def __init__(self, model: Model, most: int) -> None:
        plants = len(model.plants.ids)
        self.plants, self.buses = Capability.of(model.plants), model.plants.bus
        self.are_plants = plants <= most
        self.of = np.arange(plants) if self.are_plants else _gather(_distances(model), most)
        self.count = int(self.of.max(initial=-1)) + 1
        # For each entry of the plants' dispatch: its place in the zones', and its share there.
        self.columns = np.concatenate([self.of, self.count + self.of])
        self.shares = np.concatenate([self.share(rating) for rating in self.plants[:2]])
        self._feeder = model.feeder

    @cached_property
    def injections_pu(self) -> FloatArray:
        """[the Jacobian's row, dispatch]: what one more kW or kvar of a zone puts into each bus."""
        source = self._feeder.source
        injections = np.zeros((2 * len(self._feeder.bus_ids), 2 * self.count))
        rows = np.concatenate([2 * self.buses, 2 * self.buses + 1])
        np.add.at(injections, (rows, self.columns), self.shares / BASE_KVA)
        injections[2 * source : 2 * source + 2] = 0.0
        return injections

    def total(self, by_plant: FloatArray) -> FloatArray:
        return by_plant if self.are_plants else _sums(self.of, by_plant, self.count)

    def total_dispatch(self, dispatch: FloatArray) -> FloatArray:
        return dispatch if self.are_plants else _sums(self.columns, dispatch, 2 * self.count)

    def share(self, by_plant: FloatArray) -> FloatArray:
        """Each plant's part of its zone's total."""
        return by_plant / np.maximum(self.total(by_plant), 1e-12)[self.of]

    def merged(self, columns: FloatArray) -> FloatArray:
        """Sensitivities to the plants' dispatch, as those to the zones'."""
        rows, shape = np.arange(len(self.columns)), (len(self.columns), 2 * self.count)
        return columns @ sparse.csr_array((self.shares, (rows, self.columns)), shape)

    def spread(self, dispatch: FloatArray, offered_kw: FloatArray, acting: BoolArray) -> FloatArray:
        """The zones' dispatch, over the `acting` plants. Reactive power that is free goes first."""
        if self.are_plants:
            return dispatch
        p_kw = dispatch[self.of] * self.share(acting * offered_kw)
        q_kvar = dispatch[self.count :]
        room_kvar = acting * self.plants.q_room_kvar(p_kw)
        free_kvar = np.clip(q_kvar, -self.total(room_kvar), self.total(room_kvar))
        beyond = self.share(acting * self.plants.q_max_kvar - room_kvar)
        q_kvar = free_kvar[self.of] * self.share(room_kvar) + (q_kvar - free_kvar)[self.of] * beyond
        return np.concatenate([p_kw, q_kvar])


def _sums(groups: IntArray, values: FloatArray, count: int) -> FloatArray:
    return np.asarray(np.bincount(groups, values, count), np.float64)


def _distances(model: Model) -> Callable[[int], FloatArray]:
    """Gives the electrical distance from one plant to every plant."""
    feeder, buses = model.feeder, model.plants.bus
    if model.linearised:
        shared = model.linearised.dv_dp[buses]
        own = np.diag(shared)
        return lambda k: np.abs(own + own[k] - shared[k] - shared[:, k])

    from scipy.sparse.csgraph import dijkstra

    length_pu, size = np.hypot(feeder.r_pu, feeder.x_pu), len(feeder.bus_ids)
    ends = feeder.from_bus.astype(np.int32), feeder.to_bus.astype(np.int32)
    graph = sparse.csr_array((length_pu, ends), shape=(size, size))
    return lambda k: dijkstra(graph, directed=False, indices=buses[k])[buses]


def _gather(distance_from: Callable[[int], FloatArray], most: int) -> IntArray:
    """Each plant's zone. The plant that is farthest from its zone's first founds the next."""
    nearest = distance_from(0)
    zone_of = np.zeros(len(nearest), np.int64)
    for zone in range(1, most):
        if nearest.max() <= 0:
            break
        distance = distance_from(int(np.argmax(nearest)))
        zone_of[distance < nearest] = zone
        nearest = np.minimum(nearest, distance)
    return np.unique(zone_of, return_inverse=True)[1]
