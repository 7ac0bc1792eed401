from dataclasses import replace

import numpy as np
import pytest

from rig.networks import admittance_pu, random_feeder, solve_in_pandapower
from voltroom_simulator.devices.load.demand import Zip, zip_weights
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.solvers.powerflow.batch import BatchFlow
from voltroom_simulator.solvers.powerflow.solver import PowerFlow


def equipped(seed, ties):
    random = np.random.default_rng(seed)
    feeder = random_feeder(seed, ties=ties)
    branches, buses = len(feeder.r_pu), len(feeder.bus_ids)
    return replace(
        feeder,
        ratio=np.where(random.random(branches) < 0.1, 1.02, 1.0),
        shunt_kw=random.uniform(0, 2, buses),
        shunt_kvar=random.uniform(0, 30, buses),
        fixed_kvar=random.uniform(0, 30, buses),
        fixed_kw=random.uniform(0, 30, buses),
    )


def samples_of(feeder, count):
    random, shape = np.random.default_rng(0), (count, len(feeder.bus_ids))
    generation_kva = random.uniform(0, 300, shape) + 1j * random.uniform(-100, 100, shape)
    load_kva = feeder.load_kva * random.uniform(0, 1.5, shape)
    return load_kva, generation_kva, random.uniform(0.95, 1.05, count)


@pytest.mark.parametrize("ties", [0, 3])
def test_each_sample_matches_pandapower(ties):
    feeder = equipped(1, ties)
    load_kva, generation_kva, source_pu = samples_of(feeder, 70)
    flow = BatchFlow(feeder)
    voltage = flow.solve(load_kva, generation_kva, source_pu)
    loss_kw = flow.totals(voltage).loss_kva.real
    for row in (0, 33, 69):
        loaded = replace(feeder, load_kw=load_kva[row].real, load_kvar=load_kva[row].imag)
        expected, net = solve_in_pandapower(loaded, generation_kva[row], source_pu[row])
        assert voltage[row] == pytest.approx(expected, abs=1e-8)
        lost_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() + net.res_shunt.p_mw.sum()
        assert loss_kw[row] == pytest.approx(1000 * lost_mw, abs=1e-3)


@pytest.mark.parametrize("ties", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_zip_loads_and_totals_agree_with_the_single_solver(seed, ties):
    feeder = equipped(seed, ties)
    weights = zip_weights(Zip(z=0.3, i=0.3, p=0.4), Zip(z=0.9, p=0.1))
    samples = samples_of(feeder, 40)
    batch, single = BatchFlow(feeder, weights), PowerFlow(feeder, weights)
    voltage = batch.solve(*samples)
    totals = batch.totals(voltage)
    for row, sample in enumerate(zip(*samples, strict=True)):
        expected = single.solve(*sample)
        _, loss_kva, head_kva = single.flows(expected)
        assert voltage[row] == pytest.approx(expected, abs=1e-8)
        assert totals.loss_kva[row] == pytest.approx(loss_kva, abs=1e-3)
        assert totals.head_kva[row] == pytest.approx(head_kva, abs=1e-2)
        assert totals.v_min_pu[row] == pytest.approx(np.abs(expected).min())
        assert totals.v_max_pu[row] == pytest.approx(np.abs(expected).max())


@pytest.mark.parametrize(("name", "nose"), [("das15", 5.452), ("pea51", 9.449), ("heavy33", 4.782)])
@pytest.mark.parametrize("meshed", [False, True])
def test_only_samples_past_the_published_nose_are_unsolved(name, nose, meshed):
    feeder = load_feeder(name)
    if meshed:  # the first branch as two in parallel
        twice = {
            key: np.append(values := getattr(feeder, key), values[0])
            for key in ("from_bus", "to_bus", "r_pu", "x_pu", "ratio", "rating_kva")
        }
        for key in ("r_pu", "x_pu"):
            twice[key][[0, -1]] *= 2
        feeder = replace(feeder, **twice)
    scales = np.array([1, nose + 0.002, nose - 0.002, 100, 2])
    flow = BatchFlow(feeder)
    voltage = flow.solve(scales[:, None] * feeder.load_kva, 0 * feeder.load_kva)
    assert np.isnan(voltage).all(axis=1).tolist() == [False, True, False, True, False]
    assert np.isfinite(flow.totals(voltage).v_min_pu).tolist() == [True, False, True, False, True]


def test_constant_impedance_loads_are_solved_at_any_size():
    feeder = load_feeder("das15")
    voltage = BatchFlow(feeder, zip_weights(Zip(z=1))).solve(
        40 * feeder.load_kva, 0 * feeder.load_kva
    )
    as_shunts = replace(feeder, shunt_kw=40 * feeder.load_kw, shunt_kvar=-40 * feeder.load_kvar)
    admittance, expected = admittance_pu(as_shunts), np.ones(15, complex)
    expected[1:] = np.linalg.solve(admittance[1:, 1:], -admittance[1:, 0])  # the source is first
    assert voltage[0] == pytest.approx(expected)


def test_threads_do_not_change_a_digit():
    feeder = equipped(2, 0)
    samples, flow = samples_of(feeder, 333), BatchFlow(feeder)
    assert np.array_equal(flow.solve(*samples), flow.solve(*samples, threads=3))


def test_loading_is_the_current_over_its_rating():
    feeder = load_feeder("ieee33")
    feeder = replace(feeder, rating_kva=np.full(32, 5000.0))
    flow = BatchFlow(feeder)
    totals = flow.totals(flow.solve(feeder.load_kva, 0 * feeder.load_kva))
    head_kva = abs(3715 + 202.69 + 1j * (2300 + 135.18))  # the load and the published losses
    assert totals.loading == pytest.approx([head_kva / 5000], rel=1e-5)
    assert totals.fullest_branch.tolist() == [0]
