"""On steady conditions, against the exact AC optimum as scipy finds it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from rig.closed_loop import played
from rig.networks import random_feeder
from rig.scenarios import steady
from voltroom_simulator.scenario import building
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

SUN, LOAD_SCALE = 0.9, 0.3


@pytest.fixture
def settle(monkeypatch):
    def on(feeder, pv, **controller):
        monkeypatch.setattr(building, "load_feeder", lambda *_: feeder)
        return played(steady(1000 * SUN, LOAD_SCALE, pv, steps=90, controller=controller))

    return on


def fleet(feeder, seed, total_kw, count=4):
    random = np.random.default_rng(seed)
    buses = random.choice(np.argsort(feeder.distance_pu())[-20:], count, replace=count > 20)
    sizes_kw = total_kw * random.dirichlet(np.full(count, 8))
    return [
        {"id": f"pv{k}", "bus": feeder.bus_ids[bus], "rated_kw": float(kw), "model": "linear"}
        for k, (bus, kw) in enumerate(zip(buses, sizes_kw, strict=True))
    ]


def exact(model, cost, may_curtail=True):
    """The least `cost(v_pu, loss_kw, curtailed_kw)` in band, or None if that is out of reach."""
    plants, flow = model.plants, PowerFlow(model.feeder, tolerance_pu=1e-13)
    rated = np.isfinite(model.feeder.rating_kva)

    def outcome(shares):
        p_kw, q_kvar = shares.reshape(2, -1) * plants.rated_kva
        generation_kva = np.zeros(len(model.feeder.bus_ids), complex)
        np.add.at(generation_kva, plants.bus, p_kw + 1j * q_kvar)
        voltage = flow.solve(LOAD_SCALE * model.feeder.load_kva, generation_kva)
        sent_kva, loss_kva, _ = flow.flows(voltage)
        return abs(voltage), loss_kva.real, (SUN * plants.rated_kw - p_kw).sum(), abs(sent_kva)

    def margins(shares):
        v_pu, _, _, sent_kva = outcome(shares)
        circles = 1 - (shares.reshape(2, -1) ** 2).sum(axis=0)
        at_1_pu_kva = sent_kva / v_pu[model.feeder.from_bus]  # a rating limits the current
        ratings = 1 - at_1_pu_kva[rated] / model.feeder.rating_kva[rated]
        return np.concatenate([20 * (1.05 - v_pu), 20 * (v_pu - 0.95), circles, ratings])

    count, most = len(plants.ids), SUN / 1.1
    start = np.repeat([most, 0.0], count)
    scale = cost(*outcome(start)[:3]) or 1000.0
    found = minimize(
        lambda shares: cost(*outcome(shares)[:3]) / scale,
        start,
        bounds=[(0 if may_curtail else most, most)] * count + [(-1, 1)] * count,
        constraints={"type": "ineq", "fun": margins},
        method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 300},
    )
    return found.fun * scale if margins(found.x).min() > -1e-6 else None


def spent_kw(state):
    return state.loss_kw + (state.available_kw - state.p_kw).sum()


CASES = [
    (seed, ties, kw) for seed, ties in enumerate([0, 0, 0, 2]) for kw in (5_000, 12_000, 20_000)
]


@pytest.mark.parametrize(("seed", "ties", "total_kw"), CASES)
def test_energy_settles_within_one_percent_of_the_optimum(seed, ties, total_kw, settle):
    feeder = random_feeder(seed, ties=ties)
    run = settle(feeder, fleet(feeder, seed, total_kw))
    assert run.last.v_pu.max() <= 1.05
    least_kw = exact(run.model, lambda _, loss_kw, curtailed_kw: loss_kw + curtailed_kw)
    assert spent_kw(run.last) == pytest.approx(least_kw, rel=0.01)


@pytest.mark.parametrize(("seed", "ties", "total_kw"), CASES)
def test_deviation_settles_within_one_percent_of_the_optimum(seed, ties, total_kw, settle):
    feeder = random_feeder(seed, ties=ties)
    run = settle(feeder, fleet(feeder, seed, total_kw), objective="deviation")
    assert run.last.v_pu.max() <= 1.05
    curtailed_kw = (run.last.available_kw - run.last.p_kw).sum()
    least = exact(run.model, lambda v_pu, *_: np.sum((v_pu - 1) ** 2), may_curtail=False)
    if least is None:
        assert curtailed_kw == pytest.approx(exact(run.model, lambda *each: each[2]), rel=0.01)
    else:
        assert curtailed_kw < 1e-4 * total_kw
        assert np.sum((run.last.v_pu - 1) ** 2) == pytest.approx(least, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_branch_is_kept_within_its_rating_at_the_least_cost(seed, settle):
    feeder = random_feeder(seed)
    at_source = (feeder.from_bus == feeder.source) | (feeder.to_bus == feeder.source)
    feeder = replace(feeder, rating_kva=np.where(at_source, 2000.0, np.inf))
    run = settle(feeder, fleet(feeder, seed, 8000))
    assert "rating" in [each["limit"] for each in run.why["binding"]]
    assert max(np.hypot(each.head_kw, each.head_kvar) for each in run.states[10:]) <= 2000
    least_kw = exact(run.model, lambda _, loss_kw, curtailed_kw: loss_kw + curtailed_kw)
    assert least_kw <= spent_kw(run.last) < 1.01 * least_kw


def test_a_fleet_in_zones_settles_near_the_optimum_of_its_single_plants(settle):
    feeder = random_feeder(1)
    run = settle(feeder, fleet(feeder, 1, 12_000, count=24), zones=8)
    assert run.last.v_pu.max() <= 1.05
    least_kw = exact(run.model, lambda _, loss_kw, curtailed_kw: loss_kw + curtailed_kw)
    assert spent_kw(run.last) == pytest.approx(least_kw, rel=0.02)
