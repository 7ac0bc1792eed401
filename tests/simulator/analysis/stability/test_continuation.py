import numpy as np
import pytest
from pytest import approx

from rig.machines import network, random_mesh
from rig.networks import find_nose
from voltroom_simulator.analysis.stability.indices import branches_of, indices_at
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


@pytest.mark.parametrize(
    ("name", "scale", "weakest"),
    [("das15", 5.452, ["10"]), ("pea51", 9.449, ["38", "19", "37"]), ("heavy33", 4.782, ["18"])],
)
def test_published_feeders_collapse_at_the_checked_load(name, scale, weakest):
    feeder = load_feeder(name)
    nose = find_nose(feeder)
    ranked = np.argsort(indices_at(branches_of(feeder), nose.voltage).bus_vsi)
    assert nose.scale == approx(scale, abs=5e-4)
    assert [feeder.bus_ids[bus] for bus in ranked[: len(weakest)]] == weakest


@pytest.mark.parametrize("load_pu", [1 + 0.5j, 1 + 0j, 1 - 0.9j, 1j, 1e-6 + 0j, 1e4 + 0j])
def test_a_lone_line_collapses_where_its_equation_says(load_pu):
    z = 0.05 + 0.12j
    expected = 1 / (2 * (abs(z * load_pu) + (z.conjugate() * load_pu).real))
    assert find_nose(network([(0, 1, z)], {1: 1000 * load_pu})).scale == approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_the_nose_parts_loads_that_can_be_solved_from_those_that_cannot(seed):
    feeder = random_mesh(ties=seed % 3 * 4, seed=seed)
    generation_kva = np.where(np.arange(25) % 6 == 5, 900 - 200j, 0)
    scale, flow = find_nose(feeder, generation_kva=generation_kva).scale, PowerFlow(feeder)
    assert np.abs(flow.solve(0.9999 * scale * feeder.load_kva, generation_kva)).min() > 0.3
    with pytest.raises(NoSolutionError):
        flow.solve(1.0001 * scale * feeder.load_kva, generation_kva)


@pytest.mark.parametrize("other_kw", [900, 999, 1000])
def test_of_two_laterals_that_are_nearly_alike_the_weaker_decides(other_kw):
    z = 0.05 + 0.12j
    feeder = network([(0, 1, z), (0, 2, z)], {1: other_kw, 2: 1000})
    assert find_nose(feeder).scale == approx(1 / (2 * (abs(z) + z.real)), rel=1e-6)


def test_a_feeder_with_no_load_has_no_nose():
    assert find_nose(network([(0, 1, 0.05 + 0.12j)])) is None
