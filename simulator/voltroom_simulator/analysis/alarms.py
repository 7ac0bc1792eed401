"""Conditions that raise one event when they begin and one when they end."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from voltroom_simulator.analysis.totals import Extremes
from voltroom_simulator.model.events import Event, listed
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State

_CLEARED = {
    "overvoltage": "No bus is above the band any more.",
    "undervoltage": "No bus is below the band any more.",
    "supply_lost": "Every bus is supplied again.",
    "overload": "No branch is above its rating any more.",
    "no_solution": "The feeder has recovered from its collapse.",
    "unsettled": "The inverters' curves settle again.",
}
_OF_A_SOLVED_STATE = "overvoltage", "undervoltage", "supply_lost", "unsettled", "overload"


class Alarms:
    """The feeder's own alarms, from the true voltages at its terminals and its currents."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.active: tuple[str, ...] = ()

    def take_as_raised(self, kinds: Sequence[str]) -> None:
        self.active = tuple(kind for kind in kinds if kind in _CLEARED)

    def update(
        self, state: State, voltages: Extremes, loading_pct: float, settled: bool
    ) -> list[Event]:
        """`voltages` is what `RunTotals.add` returns, and `loading_pct` the highest."""
        (low_pu, high_pu), (lowest_pu, highest_pu, supplied, _, _) = self._model.band_pu, voltages
        if state.solved:
            is_cut_off, is_overloaded = supplied < len(state.v_pu), loading_pct > 100
            holds = highest_pu > high_pu, lowest_pu < low_pu, is_cut_off, not settled, is_overloaded
            active = tuple(compress(_OF_A_SOLVED_STATE, holds)) if True in holds else ()
        else:  # unknown voltages neither raise nor clear a voltage alarm
            active = tuple(dict.fromkeys([*self.active, "no_solution"]))
        before, self.active = self.active, active
        if active == before:
            return []
        return [
            *(Event(k, "info", _CLEARED[k], {"active": False}) for k in before if k not in active),
            *(self._raised(name, state, voltages) for name in active if name not in before),
        ]

    def _raised(self, name: str, state: State, voltages: Extremes) -> Event:
        if name == "no_solution":
            message = "Voltage collapse: the feeder cannot carry this much power."
            return Event(name, "alarm", message, {"active": True})
        if name == "unsettled":
            message = "The inverters' curves found no settled point. One may rise with voltage."
            return Event(name, "alarm", message, {"active": True})
        if name == "supply_lost":
            cut_off = [self._model.feeder.bus_ids[bus] for bus in np.flatnonzero(state.v_pu == 0)]
            message = f"Cut off from the source: bus {listed(cut_off)}."
            return Event(name, "alarm", message, {"active": True, "buses": len(cut_off)})
        if name == "overload":
            loading_pct = state.tables["branch"]["loading_pct"]
            worst = int(np.nanargmax(loading_pct))
            branch, worst_pct = self._model.feeder.branch_names[worst], float(loading_pct[worst])
            message = f"Branch {branch} is at {worst_pct:.1f} % of its rating."
            details = {"active": True, "branch": branch, "loading_pct": worst_pct}
            return Event(name, "alarm", message, details)
        above = name == "overvoltage"
        v_pu, bus = (voltages[1], voltages[4]) if above else (voltages[0], voltages[3])
        verb = "is at" if bus is None else "reached"
        if bus is None:
            supplied_pu = np.where(state.v_pu > 0, state.v_pu, np.nan)
            bus = int(np.nanargmax(supplied_pu) if above else np.nanargmin(supplied_pu))
        bus_id = self._model.feeder.bus_ids[bus]
        side, limit_pu = ("above" if above else "below"), self._model.band_pu[above]
        message = f"Bus {bus_id} {verb} {v_pu:.4f} pu, {side} {limit_pu:g} pu."
        return Event(name, "alarm", message, {"active": True, "bus": bus_id, "v_pu": v_pu})
