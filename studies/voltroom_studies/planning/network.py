"""The feeder with its existing generators, solved for many samples of new PV at once."""

from dataclasses import replace

import numpy as np

from voltroom_simulator.analysis.stability.indices import branches_of, indices_at
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.machine.arrays import (
    FIXED_FACTOR,
    HOLDS_VOLTAGE,
    INDUCTION,
    machine_arrays,
    output_kw_of,
)
from voltroom_simulator.devices.machine.induction import induction_q_kvar
from voltroom_simulator.devices.regulation import at_positions, devices_of
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.solvers.continuation import load_growth_curve
from voltroom_simulator.solvers.grid import come_to_rest
from voltroom_simulator.solvers.powerflow.batch import BatchFlow, Totals
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.planning.base_case import BaseCase, rating_kva
from voltroom_studies.planning.holding import Holders, move_toward_setpoints
from voltroom_studies.planning.plants import q_per_p

VALUES_PER_BATCH = 100_000  # samples × buses: a batch stays near the processor's cache
_MOST_ROUNDS = 200
_SETTLED_PU = 1e-7


class Network:
    """Tap changers and switched capacitors stay where they rest at peak load with no sun."""

    def __init__(self, setting: BaseCase) -> None:
        if not setting.feeder.is_balanced:
            raise InputError(
                f"{setting.feeder.name} is unbalanced, and this study needs a balanced feeder. "
                "`study hosting` takes it."
            )
        scenario, model, grid = assemble(setting.scenario)
        self.load_kva = grid.load_kva = scenario.load.scale * model.feeder.load_kva
        for action in scenario.schedule:
            if action.do == "capacitor":
                grid.set_capacitor(action.id, action.on)
        if devices_of(model.feeder):
            come_to_rest(grid, *np.zeros((2, len(scenario.pv))))
            setting.notes.append("Taps and switched capacitors stay where peak load puts them.")
        feeder = at_positions(model.feeder, grid.positions)
        self.feeder = replace(feeder, rating_kva=rating_kva(feeder, setting.options))
        self.source_pu, self.weights = scenario.source_pu, model.zip_weights
        self._flow = BatchFlow(self.feeder, self.weights)

        self.plants = model.plants
        factors = [plant.settings and plant.settings.power_factor for plant in scenario.pv]
        self.plant_kva_per_kw = np.array([1 + 1j * q_per_p(each or 1) for each in factors], complex)
        if not all(factors) and setting.options.existing:
            setting.notes.append("Existing PV with no fixed power factor is taken at unity.")
        self.machines = model.machines
        if any(machine.profile for machine in self.machines):
            setting.notes.append("A machine with a recorded output is taken at its rating.")
        self._bank, self._output_kw = (
            machine_arrays(feeder, self.machines),
            output_kw_of(self.machines),
        )

    @property
    def rows_per_batch(self) -> int:
        return max(32, VALUES_PER_BATCH // len(self.load_kva))

    def existing_kva(self, plant_kw: FloatArray) -> ComplexArray:
        """[sample, bus], from the existing plants' output [sample, plant]."""
        made_kva = np.zeros((len(plant_kw), len(self.load_kva)), np.complex128)
        np.add.at(made_kva.T, self.plants.bus, (plant_kw * self.plant_kva_per_kw).T)
        return made_kva

    def solve(
        self,
        load_kva: ComplexArray,
        pv_kva: ComplexArray,
        source_pu: FloatArray | float,
        holders: Holders | None = None,
    ) -> tuple[ComplexArray, Totals]:
        """Voltages [sample, bus], NaN where there is no solution. `holders` are new plants."""
        if self.machines or holders:
            source_pu = np.broadcast_to(source_pu, len(pv_kva))
            voltage = self._settle(load_kva, pv_kva, source_pu, holders)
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

    def _settle(
        self,
        load_kva: ComplexArray,
        pv_kva: ComplexArray,
        source_pu: FloatArray,
        new_holders: Holders | None,
    ) -> ComplexArray:
        """Solve, let each generator's Q follow its voltage, and repeat for those still moving."""
        bank, output_kw = self._bank, self._output_kw
        fixed_kvar = np.clip(output_kw * bank.q_per_p, -bank.q_max_kvar, bank.q_max_kvar)
        steady_kva = output_kw + 1j * fixed_kvar * (bank.mode == FIXED_FACTOR)
        holders = self._all_holders(len(pv_kva), new_holders)
        buses, place = np.unique(holders.bus, return_inverse=True)
        dv_dq, q_kvar = self._dv_dq(buses), np.zeros(holders.bus.shape)
        made_kva = pv_kva.copy()
        np.add.at(made_kva.T, bank.bus, steady_kva[:, None])
        induction = np.flatnonzero(bank.mode == INDUCTION)
        machines = (
            bank.admittance_terms[induction],
            output_kw[induction],
            bank.capacitor_kvar[induction],
        )

        voltage = np.repeat(source_pu[:, None], pv_kva.shape[1], axis=1).astype(np.complex128)
        rows = np.arange(len(voltage))
        for _ in range(_MOST_ROUNDS):
            before, total_kva, within = voltage[rows], made_kva[rows], np.arange(len(rows))
            machine_pu = np.abs(before[:, bank.bus[induction]])
            np.add.at(total_kva.T, bank.bus[induction], 1j * _drawn(*machines, machine_pu).T)
            for bus, q in zip(holders.bus[rows].T, q_kvar[rows].T, strict=True):
                total_kva[within, bus] += 1j * q
            voltage[rows] = after = self._flow.solve(
                load_kva[rows], total_kva, source_pu[rows], before
            )
            gap_pu = holders.v_pu[rows] - np.abs(after[within[:, None], holders.bus[rows]])
            q = q_kvar[rows]
            to_move_pu = move_toward_setpoints(
                dv_dq, place[rows], gap_pu, holders.q_max_kvar[rows], q
            )
            q_kvar[rows] = q
            moved_pu = np.abs(np.abs(after[:, bank.bus[induction]]) - machine_pu)
            is_moving = np.maximum(to_move_pu, moved_pu.max(axis=1, initial=0)) > _SETTLED_PU
            if not len(rows := rows[is_moving & np.isfinite(after[:, 0])]):
                break
        voltage[rows] = np.nan
        return voltage

    def _all_holders(self, samples: int, new: Holders | None) -> Holders:
        bank, holds = self._bank, self._bank.mode == HOLDS_VOLTAGE
        own = (
            np.tile(each[holds], (samples, 1)) for each in (bank.bus, bank.v_pu, bank.q_max_kvar)
        )
        return Holders(*(map(np.hstack, zip(own, new, strict=True)) if new else own))

    def _dv_dq(self, buses: IntArray) -> FloatArray:
        """Between these buses, with no load. It only steers the search, so it may be rough."""
        probe_kva = np.zeros((len(buses) + 1, len(self.load_kva)), np.complex128)
        probe_kva[np.arange(len(buses)), buses] = 1j
        v_pu = np.abs(self._flow.solve(0 * self.load_kva, probe_kva, self.source_pu)[:, buses])
        return np.maximum(v_pu[:-1] - v_pu[-1], 1e-12)


@compiled
def _drawn(
    terms: ComplexArray, output_kw: FloatArray, capacitor_kvar: FloatArray, v_pu: FloatArray
) -> FloatArray:
    """Induction machines' Q with their capacitors', [sample, machine]. NaN if one pulls out."""
    q_kvar = np.empty(v_pu.shape)
    for row in range(len(v_pu)):
        for m in range(len(terms)):
            q_kvar[row, m] = induction_q_kvar(terms[m], output_kw[m], v_pu[row, m])
            q_kvar[row, m] += capacitor_kvar[m] * v_pu[row, m] ** 2
    return q_kvar
