import numpy as np
import pytest
from pytest import approx

from rig.machines import network
from rig.networks import find_nose
from voltroom_simulator.analysis.stability.impact import impact_indices, losses_and_drops
from voltroom_simulator.analysis.stability.indices import branches_of, indices_at
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.readers.load.shapes import DailyShape
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


def solved(feeder, load_kva=None, source_pu=1.0):
    load_kva = feeder.load_kva if load_kva is None else load_kva
    return PowerFlow(feeder).solve(load_kva, 0 * load_kva, source_pu)


def test_tahsai34_has_the_checked_pqvsi_at_its_afternoon_load():
    feeder = load_feeder("tahsai34")
    factors = DailyShape("tahsai", feeder).factors(np.array([13.5]))[0]
    pqvsi = indices_at(branches_of(feeder), solved(feeder, factors * feeder.load_kva, 1.0455)).pqvsi
    by_name = dict(zip(feeder.branch_names, pqvsi, strict=True))
    expected = {"11-12": 0.05613, "3-4": 0.01786, "2-3": 0.01338}
    assert {name: by_name[name] for name in expected} == approx(expected, abs=1e-5)
    assert feeder.branch_names[pqvsi.argmax()] == "11-12"


@pytest.mark.parametrize("ends", [(0, 1), (1, 0)])
@pytest.mark.parametrize("load_pu", [0.8 + 0.5j, -0.8 + 0.5j, 0.8 - 0.3j])
def test_each_index_follows_its_formula_from_the_end_where_power_enters(ends, load_pu):
    z = 0.05 + 0.12j
    feeder = network([(*ends, z)], {1: 1000 * load_pu})
    voltage = solved(feeder)
    loss = z * abs(load_pu / voltage[1]) ** 2
    if load_pu.real > 0:
        (vs, vr), received = voltage, load_pu
    else:
        (vr, vs), received = voltage, -load_pu - loss
    r, x, p, q, size = z.real, z.imag, received.real, received.imag, abs(vs)
    theta, delta, phi = np.angle(z), np.angle(vs / vr), np.angle(received)
    most_p = size**2 * np.cos(phi) / (4 * abs(z) * np.cos((theta - phi) / 2) ** 2)
    indices = indices_at(branches_of(feeder), voltage)
    assert indices.by_branch[:, 0] == approx(
        [
            2 * (abs(z) * abs(received) + r * p + x * q) / size**2,
            4 * abs(z) ** 2 * q / (size**2 * x),
            4 * x / size**2 * (x * (p + loss.real) ** 2 / size**2 + q),
            4 * x * q / (size * np.sin(theta - delta)) ** 2,
            p / most_p,
        ]
    )
    p, q = load_pu.real, load_pu.imag
    assert indices.bus_vsi[1] == approx(1 - 4 * (p * x - q * r) ** 2 - 4 * (p * r + q * x))


@pytest.mark.parametrize("charging_kvar", [0.0, 600.0])
def test_pqvsi_of_a_lone_line_is_its_load_over_the_load_at_the_nose(charging_kvar):
    shunts = np.full(2, charging_kvar / 2)
    feeder = network(
        [(0, 1, 0.05 + 0.12j)],
        {1: 800 + 500j},
        shunt_kvar=shunts,
        charging_kvar=np.array([charging_kvar]),
    )
    branches, nose = branches_of(feeder), find_nose(feeder)
    assert indices_at(branches, solved(feeder)).pqvsi[0] == approx(1 / nose.scale)
    assert indices_at(branches, nose.voltage).pqvsi[0] == approx(1)


def test_an_index_that_is_not_defined_is_marked_and_the_rest_are_given():
    feeder = network([(0, 1, 0.05 + 0j), (1, 2, 0.01 + 0.01j)], {1: 500 + 100j})
    indices = indices_at(branches_of(feeder), solved(feeder))
    assert np.isnan(indices.by_branch[:, 0]).tolist() == [False, True, True, True, False]
    assert np.isnan(indices.by_branch[:, 1]).all()
    assert np.isnan(indices.bus_vsi).tolist() == [True, False, False]


def test_impact_indices_are_ratios_of_losses_and_squared_drops():
    z = 0.05 + 0.12j
    feeder, loads_pu = network([(0, 1, z)]), np.array([-0.3 + 0.5j, 0.8 + 0.5j])
    voltages = np.array([solved(feeder, np.array([0, 1000 * load])) for load in loads_pu])
    squared_current = np.abs(loads_pu / voltages[:, 1]) ** 2
    received = [-loads_pu[0] - z * squared_current[0], loads_pu[1]]
    drops = (np.conj(z) * np.array(received)).real / np.abs([voltages[0, 0], voltages[1, 1]])
    loss, vdi = squared_current[0] / squared_current[1], (drops[0] / drops[1]) ** 2
    with_pv, without = losses_and_drops(branches_of(feeder), voltages)
    assert impact_indices(with_pv, without) == approx([loss, loss, vdi, 0.75 * loss + 0.25 * vdi])
    assert np.isnan(impact_indices(with_pv, 0 * without)).all()
