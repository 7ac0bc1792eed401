"""A feeder's rotating generators, as the arrays that the solvers take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.machine.induction import Circuit
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.network.feeder import Feeder

INDUCTION, FIXED_FACTOR, HOLDS_VOLTAGE, OFF = range(4)
"""A machine's mode. A synchronous machine runs at a fixed power factor or holds its voltage."""


class MachineArrays(NamedTuple):
    """The machines' parameters, by machine. A machine's identical units are lumped into one."""

    bus: IntArray
    mode: IntArray
    admittance_terms: ComplexArray  # [machine, 4], as `Circuit.terms` gives them
    capacitor_kvar: FloatArray  # at 1 pu
    q_per_p: FloatArray  # tan φ of one at a fixed power factor
    v_pu: FloatArray  # the setpoint of one that holds its voltage
    q_max_kvar: FloatArray

    def with_only(self, running: BoolArray) -> "MachineArrays":
        """A copy in which machines that are not running are off, and so are their capacitors."""
        return self._replace(mode=np.where(running, self.mode, OFF))


def circuit_of(machine: MachineSettings) -> Circuit:
    """An induction machine's equivalent circuit."""
    return Circuit(*(getattr(machine, name) for name in Circuit._fields))


def output_kw_of(machines: Sequence[MachineSettings]) -> FloatArray:
    """Each machine's real power, for all its units. It is the rating unless an output is set."""
    each_kw = [m.units * (m.rated_kw if m.output_kw is None else m.output_kw) for m in machines]
    return np.array(each_kw, np.float64)


def machine_arrays(feeder: Feeder, machines: Sequence[MachineSettings] = ()) -> MachineArrays:
    """The machines on a feeder. Raises `InputError` for an unknown bus or a voltage held twice."""
    buses = [feeder.bus_index(m.bus, f'machine "{m.id}"') for m in machines]
    _check_voltage_holders(feeder, machines, buses)
    terms = [circuit_of(m).terms(m.units * m.rated_kw) for m in machines]
    return MachineArrays(
        bus=np.array(buses, np.int64),
        mode=np.array([_mode(m) for m in machines], np.int64),
        admittance_terms=np.array(terms, np.complex128).reshape(-1, 4),
        capacitor_kvar=np.array([m.units * m.capacitor_kvar for m in machines], np.float64),
        q_per_p=np.array([m.q_per_p for m in machines], np.float64),
        v_pu=np.array([m.v_pu or 1.0 for m in machines], np.float64),
        q_max_kvar=np.array([m.units * (m.q_max_kvar or np.inf) for m in machines], np.float64),
    )


def _mode(machine: MachineSettings) -> int:
    if machine.kind == "induction":
        return INDUCTION
    return FIXED_FACTOR if machine.v_pu is None else HOLDS_VOLTAGE


def _check_voltage_holders(
    feeder: Feeder, machines: Sequence[MachineSettings], buses: list[int]
) -> None:
    holder = {feeder.source: "the source"}
    for machine, bus in zip(machines, buses, strict=True):
        if machine.v_pu is None:
            continue
        if bus in holder:
            raise InputError(
                f'machine "{machine.id}": {holder[bus]} already holds the voltage of bus '
                f'"{machine.bus}". Give it a power_factor in place of v_pu.'
            )
        holder[bus] = f'machine "{machine.id}"'
