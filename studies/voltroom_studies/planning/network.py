"""The feeder with its existing generators, solved for many samples of new PV at once."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voltroom_simulator.analysis.stability.indices import branches_of, indices_at
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.machine.arrays import HOLDS_VOLTAGE, MachineArrays
from voltroom_simulator.devices.regulation import come_to_rest
from voltroom_simulator.devices.switchgear import Capacitors
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.network.switching import at_positions, deadband_controls
from voltroom_simulator.scenario.building import TRANSFORMER_BASE_KVA, assemble
from voltroom_simulator.solvers.continuation import load_growth_curve
from voltroom_simulator.solvers.powerflow.batch import LANES, BatchFlow, Totals
from voltroom_simulator.solvers.powerflow.newton import MAX_ITERATIONS, Equations, newton
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.planning.base_case import (
    BaseCase,
    complex_kva_per_kw,
    new_plant_id,
    rating_kva,
)

VALUES_PER_BATCH = 100_000
"""Samples × buses. It makes a complex array 1.6 MB, so a batch stays near the processor's cache."""


class VoltageControl(NamedTuple):
    """New plants that hold their voltage within a reactive limit. Each array is [sample, plant]."""

    bus: IntArray
    v_pu: FloatArray
    q_max_kvar: FloatArray


_NO_CONTROL = VoltageControl(np.empty((0, 0), np.int64), np.empty((0, 0)), np.empty((0, 0)))


class Network:
    """A balanced feeder with its existing plants and machines, as the planning studies solve it.

    Tap changers and switched capacitors stay where they settle at peak load with no PV.

    With `step_up_x_pu`, on 100 MVA, each of `sites` has one more bus behind that reactance, which
    is idle unless a plant is put there. `plant_bus` gives the bus of a plant at each site.
    """

    def __init__(
        self, case: BaseCase, sites: IntArray | None = None, step_up_x_pu: float | None = None
    ) -> None:
        if not case.feeder.is_balanced:
            raise InputError(
                f"{case.feeder.name} is unbalanced, and this study needs a balanced feeder. "
                "`study hosting` takes it."
            )
        scenario, model, grid = assemble(case.scenario)
        self.load_kva = grid.load_kva = scenario.load.scale * model.feeder.load_kva
        capacitors = Capacitors(grid)
        for action in scenario.schedule:
            if action.do == "capacitor":
                model.index(action.do, action.id)  # refuses an unknown one
                capacitors.hold(action.id, action.on)
        if deadband_controls(model.feeder):
            come_to_rest(grid, np.zeros(len(model.terminal_bus)), capacitors)
            case.notes.append("Taps and switched capacitors stay where peak load puts them.")
        feeder = at_positions(model.feeder, grid.positions)
        self.feeder = replace(feeder, rating_kva=rating_kva(feeder, case.options))
        self.plant_bus = np.arange(len(feeder.bus_ids))
        if step_up_x_pu and sites is not None:
            names = [new_plant_id(feeder.bus_ids[site]) for site in sites]
            x_pu = [step_up_x_pu * BASE_KVA / TRANSFORMER_BASE_KVA] * len(sites)
            self.feeder = self.feeder.with_spurs(names, sites.tolist(), x_pu)
            self.load_kva = np.pad(self.load_kva, (0, len(sites)))
            self.plant_bus[sites] = len(feeder.bus_ids) + np.arange(len(sites))
        self.source_pu, self.weights = scenario.source_pu, model.zip_weights
        self._flow = BatchFlow(self.feeder, self.weights)

        self.plants = model.plants
        factors = [plant.settings.power_factor if plant.settings else None for plant in scenario.pv]
        self.plant_kva_per_kw = np.array(list(map(complex_kva_per_kw, factors)), np.complex128)
        if not all(factors) and case.options.existing:
            case.notes.append("Existing PV with no fixed power factor is taken at unity.")
        self.machines = model.machines
        if any(machine.profile for machine in self.machines):
            case.notes.append("A machine with a recorded output is taken at its rating.")
        zeros = np.zeros_like(self.load_kva)
        self._equations = PowerFlow(self.feeder, machines=self.machines).equations(zeros, zeros)

    @property
    def rows_per_batch(self) -> int:
        """How many samples to give to `solve` at once."""
        return max(LANES, VALUES_PER_BATCH // len(self.load_kva))

    def generation_kva(
        self, available_kw: FloatArray, new_buses: IntArray, full_output_kva: ComplexArray | complex
    ) -> ComplexArray:
        """The power of all PV, [sample, bus], with new plants of `full_output_kva` at `new_buses`.

        `available_kw` is [sample, plant]: the existing plants, and last a new one of 1 kWp.
        """
        total_kva = np.zeros((len(available_kw), len(self.load_kva)), np.complex128)
        samples = np.arange(len(total_kva))[:, None]
        # Plants may share a bus, and `add.at` is quick only in one dimension.
        places = samples * len(self.load_kva) + self.plants.bus
        existing_kva = available_kw[:, :-1] * self.plant_kva_per_kw
        np.add.at(total_kva.ravel(), places.ravel(), existing_kva.ravel())
        total_kva[samples, new_buses] += available_kw[:, -1:] * full_output_kva
        return total_kva

    def solve(
        self,
        load_kva: ComplexArray,
        pv_kva: ComplexArray,
        source_pu: FloatArray | float,
        control: VoltageControl | None = None,
    ) -> tuple[ComplexArray, Totals]:
        """Voltages [sample, bus], NaN where there is no solution, and each sample's totals."""
        if self.machines or control:
            voltage = self._solve_by_newton(load_kva, pv_kva, source_pu, control or _NO_CONTROL)
        else:
            voltage = self._flow.solve(load_kva, pv_kva, source_pu)
        return voltage, self._flow.totals(voltage)

    def vsi_near_collapse(self) -> tuple[FloatArray, float]:
        """Each bus's VSI as the growing load is about to collapse the feeder, and that factor."""
        flow, no_pv = PowerFlow(self.feeder, machines=self.machines), np.zeros_like(self.load_kva)
        curve, first = load_growth_curve(flow, self.load_kva, no_pv, self.source_pu)
        if not (nose := first and curve.nose(first)):
            raise InputError(f"{self.feeder.name} does not collapse as its load grows. Name buses.")
        return indices_at(branches_of(self.feeder), nose.voltage).bus_vsi, nose.scale

    def _solve_by_newton(
        self,
        load_kva: ComplexArray,
        pv_kva: ComplexArray,
        source_pu: FloatArray | float,
        control: VoltageControl,
    ) -> ComplexArray:
        """A plant that holds its voltage is solved as a synchronous machine with no real power."""

        def extended(values: NDArray[Any]) -> NDArray[Any]:
            added = np.zeros((control.bus.shape[1], *values.shape[1:]), values.dtype)
            return np.concatenate([values, added])

        base = self._equations
        machines = MachineArrays._make(map(extended, base.machines))
        machines.mode[len(self.machines) :] = HOLDS_VOLTAGE
        equations = base._replace(machines=machines, output_kw=extended(base.output_kw))
        voltage = np.empty(pv_kva.shape, np.complex128)
        voltage.T[:] = source_pu
        _newton_by_sample(equations, control, self.weights, load_kva, pv_kva, voltage)
        return voltage


@compiled
def _newton_by_sample(
    base: Equations,
    control: VoltageControl,
    weights: FloatArray,
    load_kva: ComplexArray,
    pv_kva: ComplexArray,
    voltage: ComplexArray,
) -> None:
    """Solve each row of `voltage` in place. The last machines of `base` stand for the plants."""
    network, machines, output_kw, shunts_pu, growth_pu = base
    first, demand_pu = len(output_kw) - control.bus.shape[1], np.empty_like(shunts_pu)
    sample = Equations(network, machines, output_kw, demand_pu, growth_pu)
    for row in range(len(voltage)):
        for k in range(control.bus.shape[1]):
            machines.bus[first + k] = control.bus[row, k]
            machines.v_pu[first + k] = control.v_pu[row, k]
            machines.q_max_kvar[first + k] = control.q_max_kvar[row, k]
        for i in range(len(demand_pu)):
            p, q = load_kva[row, i].real / BASE_KVA, load_kva[row, i].imag / BASE_KVA
            for n in range(3):
                demand_pu[i, n] = shunts_pu[i, n] + complex(p * weights[0, n], q * weights[1, n])
            demand_pu[i, 0] -= pv_kva[row, i] * (1 / BASE_KVA)
        slip_or_q, fixed_scale = np.zeros(len(output_kw)), growth_pu[:0]
        if not newton(sample, voltage[row], slip_or_q, 0.0, fixed_scale, MAX_ITERATIONS)[1]:
            voltage[row] = complex(np.nan, np.nan)
