"""Watching the voltage unbalance of a feeder that is modelled phase by phase."""

from typing import Any, Protocol, Self, cast

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.devices.device import Device, Setup
from voltroom_simulator.model.events import Event, Latch


class _UnbalancedGrid(Protocol):
    def unbalance_pct(self) -> FloatArray:
        """By bus, in the last solution. It is NaN where there are not three live phases."""


class UnbalanceMeters(Device):
    """A meter on each three-phase bus, and one alarm for the worst of them."""

    kind = "unbalance"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._grid, self._feeder = cast(_UnbalancedGrid, setup.grid), setup.model.feeder
        self._limit_pct: float = setup.scenario.unbalance_limit_pct
        self._alarm = Latch("unbalance", "No bus is above the limit of voltage unbalance any more.")
        self._unknown = self._by_bus_pct = np.full(len(self._feeder.bus_ids), np.nan)
        self._worst_pct, self._highest_pct = np.nan, np.nan

    @classmethod
    def build(cls, setup: Setup) -> Self | None:
        return None if setup.model.feeder.is_balanced else cls(setup)

    def commit(self, injection: FloatArray, v_pu: FloatArray, solved: bool) -> list[Event]:
        self._by_bus_pct = self._grid.unbalance_pct() if solved else self._unknown
        self._worst_pct = worst_pct = float(np.fmax.reduce(self._by_bus_pct))
        self._highest_pct = float(np.fmax(self._highest_pct, worst_pct))
        if not solved or not self._alarm.changes_above(worst_pct, self._limit_pct):
            return []
        self.alarms = self._alarm.active
        bus = self._feeder.bus_names[np.nan_to_num(self._by_bus_pct).argmax()]
        message = (
            f"Bus {bus} has {worst_pct:.2f} % of voltage unbalance, above {self._limit_pct:g} %."
        )
        return [self._alarm.event(message, bus=bus, unbalance_pct=worst_pct)]

    def measure(self) -> dict[str, dict[str, Any]]:
        return {
            "bus": {"unbalance_pct": self._by_bus_pct},
            "feeder": {"unbalance_max_pct": self._worst_pct},
        }

    def summary(self) -> dict[str, Any]:
        return {"unbalance_max_pct": None if np.isnan(self._highest_pct) else self._highest_pct}

    def save(self) -> Any:
        return self._highest_pct, bool(self.alarms)

    def restore(self, saved: Any) -> None:
        self._highest_pct = np.nan if saved[0] is None else saved[0]
        self._alarm.changes(saved[1])
        self.alarms = self._alarm.active
