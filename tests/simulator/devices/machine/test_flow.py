from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from rig.machines import network, random_mesh
from voltroom_simulator.analysis.stability.indices import branches_of, indices_at
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.devices.load.demand import Zip, zip_weights
from voltroom_simulator.devices.machine.arrays import machine_arrays
from voltroom_simulator.devices.machine.induction import Circuit, induction_q_kvar, slip_for
from voltroom_simulator.model.machine_settings import MachineSettings
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

TAHSAI = load_feeder("tahsai34")
LAGGING = np.tan(np.arccos(0.9))

MEGAWATT_UNIT = Circuit(0.0338, 0.05, 2.87, 0.04, 0.34, 181.0)  # of Martianto 2008


def solve(feeder, machines, load_kva=None, weights=None):
    flow = PowerFlow(feeder, weights, machines=machines)
    load_kva = feeder.load_kva if load_kva is None else load_kva
    voltage = flow.solve(load_kva, 0 * load_kva)
    solution = SimpleNamespace(voltage=voltage, slip_or_q=flow.slip_or_q)
    return solution, flow.machine_kva(voltage)


def tahsai_with(units, q_per_p=0.0, **keys):
    load_kva = TAHSAI.load_kva
    load_kva[26] += 1000 * units * (1 + 1j * q_per_p)
    machine = MachineSettings(**{"id": "g", "bus": "12", "units": units, **keys})
    return solve(TAHSAI, [machine], load_kva)[0]


@pytest.mark.parametrize(
    ("units", "keys", "v_machine", "v27", "pqvsi"),
    [
        (10, {}, 0.91629, 0.89351, 0.20362),
        (12, {"capacitor_kvar": 1000 / 3}, 0.92337, 0.89657, 0.18610),
        (7, {"q_per_p": LAGGING}, 0.91896, 0.88962, 0.19705),
        (15, {"q_per_p": -LAGGING}, 0.92219, 0.91541, 0.18898),
        (6, {"bus": "33"}, 0.92413, 0.92178, None),
    ],
)
def test_induction_units_on_tahsai34_give_the_checked_figures(units, keys, v_machine, v27, pqvsi):
    voltage = tahsai_with(units, **keys).voltage
    at = int(keys.get("bus", 12)) - 1
    assert np.abs(voltage[[at, 26]]) == approx([v_machine, v27], abs=1.5e-5)
    if pqvsi:
        assert indices_at(branches_of(TAHSAI), voltage).pqvsi.max() == approx(pqvsi, abs=1.5e-5)
    with pytest.raises(NoSolutionError, match="pulls out"):
        tahsai_with(units + 1, **keys)


def test_the_slip_is_the_published_one():
    assert tahsai_with(7, LAGGING).slip_or_q[0] == approx(-0.07908, abs=1e-5)
    assert slip_for(MEGAWATT_UNIT.terms(7000), 7000, 0.91896) == approx(-0.07908, abs=1e-5)


def test_a_machine_has_no_slip_once_the_voltage_is_too_low():
    assert np.isnan(induction_q_kvar(MEGAWATT_UNIT.terms(1000), 1000, 0.85))


def test_a_synchronous_generator_holds_its_voltage_as_checked():
    voltage = tahsai_with(10, kind="synchronous", v_pu=1.0).voltage
    assert np.abs(voltage[[11, 26]]) == approx([1.0, 0.97932], abs=1e-5)
    assert indices_at(branches_of(TAHSAI), voltage).pqvsi.max() == approx(0.07446, abs=1e-5)


@pytest.mark.parametrize(("v_pu", "q_kvar"), [(1.05, 500), (0.9, -500)])
def test_a_synchronous_generator_gives_up_its_voltage_at_its_reactive_limit(v_pu, q_kvar):
    machine = MachineSettings(id="g", bus="12", kind="synchronous", v_pu=v_pu, q_max_kvar=500)
    assert solve(TAHSAI, [machine])[1][0] == approx(1000 + 1j * q_kvar)


@pytest.mark.parametrize("ties", [0, 10])
def test_machines_powers_put_into_the_plain_power_flow_give_the_same_voltages(ties):
    feeder, weights = random_mesh(ties=ties), zip_weights(Zip(z=0.3, i=0.3, p=0.4), Zip(z=1.0))
    machines = [
        MachineSettings(id="a", bus="20", output_kw=600, capacitor_kvar=200),
        MachineSettings(id="b", bus="20", kind="synchronous", power_factor=-0.8),
        MachineSettings(id="c", bus="9", kind="synchronous", v_pu=1.01),
    ]
    solution, machine_kva = solve(feeder, machines, weights=weights)
    generation_kva = np.zeros(25, complex)
    np.add.at(generation_kva, [20, 20, 9], machine_kva)
    voltage = PowerFlow(feeder, weights).solve(feeder.load_kva, generation_kva)
    assert solution.voltage == approx(voltage, abs=1e-8)
    v_pu = abs(voltage[20])
    demand_kvar = induction_q_kvar(MEGAWATT_UNIT.terms(1000), 600, v_pu)
    assert machine_kva[:2] == approx([600 + 1j * (demand_kvar + 200 * v_pu**2), 1000 - 750j])
    assert abs(voltage[9]) == approx(1.01)


def test_a_voltage_cannot_be_held_twice():
    machine = MachineSettings(id="g", bus="0", kind="synchronous", v_pu=1.0)
    with pytest.raises(InputError, match="the source already holds"):
        machine_arrays(network([(0, 1, 0.1j)]), [machine])


def test_a_generator_with_no_reactive_range_cannot_hold_its_voltage():
    """As a PV plant at its full rating in the siting study."""
    machine = MachineSettings(id="g", bus="12", kind="synchronous", v_pu=1.05)
    flow, generation_kva = PowerFlow(TAHSAI, machines=[machine]), np.zeros(34, complex)
    flow.machines.q_max_kvar[:] = 0
    voltage = flow.solve(TAHSAI.load_kva, generation_kva)
    generation_kva[11] = 1000
    assert voltage == approx(PowerFlow(TAHSAI).solve(TAHSAI.load_kva, generation_kva), abs=1e-9)


def test_generators_that_pull_against_each_other_end_at_their_voltage_or_their_limit():
    wanted = {"24": (1.02, 2000), "14": (0.98, 5000), "13": (1.0, 1000)}
    machines = [
        MachineSettings(id=bus, bus=bus, kind="synchronous", v_pu=v_pu, q_max_kvar=q_max_kvar)
        for bus, (v_pu, q_max_kvar) in wanted.items()
    ]
    solution, machine_kva = solve(TAHSAI, machines)
    for machine, q_kvar in zip(machines, machine_kva.imag, strict=True):
        error_pu = machine.v_pu - abs(solution.voltage[int(machine.bus) - 1])
        assert abs(error_pu) < 1e-8 or q_kvar == approx(np.sign(error_pu) * machine.q_max_kvar)
