"""Meters as a kind of device: they measure the power through a branch, and count its energy."""

from typing import Any

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.devices.device import Device, Setup, StepInputs
from voltroom_simulator.model.events import Event
from voltroom_simulator.model.points import METER_PHASE_POINTS


class Meters(Device):
    """All the meters. Each is at its site's end of the branch, and import is positive.

    A step of length Δt adds max(P, 0) Δt to the imported energy and max(−P, 0) Δt to the exported,
    with P summed over the phases first, as a net meter does. The export above a limit is
    max(−P − limit, 0) Δt. P is that of the step's end. As in the run's totals, state 0 counts for
    one step, and a step with no solution adds nothing.
    """

    kind = "meter"

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._grid, self._step_s, meters = setup.grid, setup.model.step_s, setup.model.meters
        self.branch_ends = [
            setup.grid.branch_end(each.from_bus, each.to_bus, f'meter "{each.id}"')
            for each in meters
        ]
        limits_kw = [each.export_limit_kw for each in meters]
        self._limit_kw = np.array([np.inf if each is None else each for each in limits_kw])
        self._is_resumed = False  # the next step was counted before a restart
        self._kwh = np.zeros((3, len(meters)))  # imported, exported, and exported above the limit

    def begin(self, inputs: StepInputs) -> list[Event]:
        if not inputs.continues:
            self._kwh_before = self._kwh
            self._hours = 0.0 if self._is_resumed else self._step_s / 3600
        self._is_resumed = False
        return []

    def commit(self, injection: FloatArray, v_pu: FloatArray, solved: bool) -> list[Event]:
        self._phase_kva = np.full((3, len(self.ids)), complex(np.nan, np.nan))
        self._v_pu, self._kwh = np.full(len(self.ids), np.nan), self._kwh_before
        if not solved:
            return []
        bus_v_pu = self._grid.measured.v_pu
        for k, end in enumerate(self.branch_ends):
            self._phase_kva[:, k] = end.arriving_kva()
            self._v_pu[k] = sum(bus_v_pu[bus] for bus in end.buses) / len(end.buses)
        p_kw = self._phase_kva.real.sum(axis=0)
        self._kwh = self._kwh + np.maximum([p_kw, -p_kw, -p_kw - self._limit_kw], 0) * self._hours
        return []

    def measure(self) -> dict[str, dict[str, Any]]:
        p_kw, q_kvar = self._phase_kva.real.copy(), self._phase_kva.imag.copy()
        values = {"p_kw": p_kw.sum(axis=0), "q_kvar": q_kvar.sum(axis=0), "v_pu": self._v_pu}
        values |= {"import_kwh": self._kwh[0], "export_kwh": self._kwh[1]}
        if not self._grid.feeder.is_balanced:
            for phase, (p_name, q_name) in enumerate(METER_PHASE_POINTS):
                values |= {p_name: p_kw[phase], q_name: q_kvar[phase]}
        return {self.kind: values}

    def summary(self) -> dict[str, Any]:
        if np.isinf(self._limit_kw).all():
            return {}
        return {"export_excess_kwh": float(self._kwh[2].sum())}

    def save(self) -> Any:
        return self._kwh

    def restore(self, saved: Any) -> None:
        self._kwh, self._is_resumed = np.array(saved, np.float64), True
