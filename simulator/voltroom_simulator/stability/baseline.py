"""The same run without its PV, step by step, for PLI, QLI, VDI and MOI."""

import numpy as np

from voltroom_simulator.arrays import ComplexArray, FloatArray
from voltroom_simulator.errors import NoSolutionError
from voltroom_simulator.grid import BalancedGrid, come_to_rest
from voltroom_simulator.machines.grid import MachineGrid
from voltroom_simulator.model import Model
from voltroom_simulator.regulation import devices_of
from voltroom_simulator.stability.impact import IMPACT_INDICES, burdens, impact_indices
from voltroom_simulator.stability.indices import Branches
from voltroom_simulator.summary import Summary
from voltroom_simulator.switchgear import position_names

_VOLTAGES_PER_BLOCK = 4096  # steps are weighed in blocks, which spreads the cost of the calls


class Baseline:
    """It shares the run's loads, switching and machines, and has tap changers of its own."""

    def __init__(self, model: Model, grid: BalancedGrid) -> None:
        self._run, self._step_s = grid, model.step_s
        self._grid = (MachineGrid if model.machines else BalancedGrid)(model, grid.source_pu)
        self._automatic = len(devices_of(model.feeder))
        self._names = position_names(model.feeder)
        self._no_pv = np.zeros(len(model.plants.ids))
        buses = len(model.feeder.bus_ids)
        self._no_generation = np.zeros(buses, np.complex128)
        self._is_plain = not self._automatic and not model.machines
        self._voltage: ComplexArray | None = None
        self._block = np.empty((2, max(1, _VOLTAGES_PER_BLOCK // buses), buses), np.complex128)
        self._rows = 0
        self._sums, self._counts = np.zeros((2, len(IMPACT_INDICES)))

    def rewire(self, branches: Branches) -> None:
        """The run's network has changed, and these are its live branches."""
        self._weigh()
        self._branches = branches
        now = zip(self._names, self._run.positions, self._grid.positions, strict=True)
        for (kind, name), wanted, position in list(now)[self._automatic :]:
            if wanted != position:
                operate = self._grid.set_switch if kind == "switch" else self._grid.set_capacitor
                operate(name, bool(wanted))
        self._has_dark_buses = not self._run.energised.all()

    def add(self) -> None:
        """The run's last solution. A step that has none without PV is left out."""
        run = self._run
        try:
            if not self._is_plain or self._has_dark_buses:
                self._voltage = self._solve_with_equipment()
            else:
                inputs = run.load_kva, self._no_generation, run.source_pu, self._voltage
                self._voltage = self._grid.flow.solve(*inputs)
        except NoSolutionError:
            return
        self._block[0, self._rows], self._block[1, self._rows] = run.voltage, self._voltage
        self._rows += 1
        if self._rows == self._block.shape[1]:
            self._weigh()

    def summary(self) -> Summary:
        """Each index's mean over the steps where it is defined."""
        self._weigh()
        means = zip(IMPACT_INDICES, self._sums.tolist(), self._counts.tolist(), strict=True)
        return {name: total / count if count else None for name, total, count in means}

    def _solve_with_equipment(self) -> ComplexArray:
        run, grid = self._run, self._grid
        grid.load_kva, grid.source_pu = run.load_kva, run.source_pu
        if isinstance(grid, MachineGrid) and isinstance(run, MachineGrid):
            grid.output_kw, grid.in_service = run.output_kw, run.running
            grid.begin(self._step_s)
        if self._voltage is None:
            come_to_rest(grid, self._no_pv, self._no_pv)
        else:
            flow = grid.flow
            if grid.regulate(self._step_s):
                self._weigh(flow.feeder.ratio)
            grid.solve(self._no_pv, self._no_pv)
        return grid.voltage

    def _weigh(self, ratio: FloatArray | None = None) -> None:
        if not self._rows:
            return
        ratio = self._grid.flow.feeder.ratio if ratio is None else ratio
        with_pv, without_pv = self._block[:, : self._rows]
        own_taps = self._branches._replace(ratio=ratio[: len(self._branches.ratio)])
        ratios = impact_indices(burdens(self._branches, with_pv), burdens(own_taps, without_pv))
        # Added one by one, so that the last digit does not depend on when a summary was asked for.
        is_defined = np.isfinite(ratios)
        ratios[~is_defined] = 0
        ratios[0] += self._sums
        self._sums = ratios.cumsum(axis=0)[-1]
        self._counts += is_defined.sum(axis=0)
        self._rows = 0
