import numpy as np
import pytest
from scipy.optimize import minimize

from rig.scenarios import plant, simulate, steady
from voltroom_controllers.sensitivity import SensitivityController
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.closed_loop.play import play


def settled(tables, steps=60):
    simulation = simulate(tables | {"steps": steps})
    *_, before, last = play(simulation, SensitivityController(simulation.model))
    assert last.v_pu == pytest.approx(before.v_pu, abs=1e-6)
    return simulation.model, last


def test_several_plants_settle_on_the_least_squared_deviation_that_scipy_finds():
    pv = [plant(17, 2000), plant(25, 2000), plant(33, 2000)]
    model, state = settled(steady(300, pv=pv, load={"scale": 0.6, "zip": {"z": 0.5, "p": 0.5}}))
    flow = PowerFlow(model.feeder, model.zip_weights, tolerance_pu=1e-13)
    load_kva = 0.6 * (model.feeder.load_kw + 1j * model.feeder.load_kvar)

    def squared_deviation(q_mvar):
        generation_kva = np.zeros(33, complex)
        generation_kva[model.plants.bus] = 600 + 1000j * q_mvar
        return 1e4 * np.sum((np.abs(flow.solve(load_kva, generation_kva)) - 1) ** 2)

    assert state.q_kvar == pytest.approx(1000 * minimize(squared_deviation, [0, 0, 0]).x, abs=0.5)


def test_it_curtails_just_enough_and_only_where_that_helps():
    _, state = settled(steady(pv=[plant(25, 500), plant(18, 3000, q_max_kvar=300)]))
    assert 1.0498 < state.v_pu.max() <= 1.05
    assert state.q_kvar[1] == pytest.approx(-300)
    assert state.p_kw[0] == 500 and state.p_kw[1] < 2000


def test_six_plants_in_full_sun_are_held_in_band():
    _, state = settled(steady(), steps=300)
    assert state.v_pu.min() >= 0.95 and state.v_pu.max() <= 1.05


def test_a_source_above_the_band_does_not_cost_all_the_energy():
    _, state = settled(steady(500, source_pu=1.06, pv=[plant(17, 1000), plant(1, 100)]))
    assert state.p_kw == pytest.approx([500, 50])
