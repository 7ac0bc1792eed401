import csv
from dataclasses import replace

import numpy as np
import pytest

import voltroom
from rig.needs import REPOSITORY
from rig.networks import random_feeder, solve_in_pandapower
from voltroom_simulator.devices.load.demand import Zip, zip_weights
from voltroom_simulator.solvers.powerflow import solver
from voltroom_simulator.solvers.powerflow.solver import PowerFlow, voltage_sensitivities


def nominal(feeder):
    return feeder.load_kw + 1j * feeder.load_kvar


@pytest.mark.parametrize(
    ("name", "source_pu", "loss_kw", "loss_kvar", "lowest_pu", "lowest_bus"),
    [
        ("ieee33", 1.0, 202.69, 135.18, 0.91308, "18"),
        ("das15", 1.0, 61.79, 57.29, 0.94452, "10"),
        ("pea51", 1.0, 29.83, 39.93, 0.97599, "38"),
        ("heavy33", 1.0, 369.88, 246.49, 0.93549, "18"),
        ("tahsai34", 1.0455, 154.05, 303.92, 1.01033, None),
    ],
)
def test_built_in_feeders_give_their_published_figures(
    name, source_pu, loss_kw, loss_kvar, lowest_pu, lowest_bus
):
    result = voltroom.power_flow(name, source_pu=source_pu)
    lowest = min(result["buses"], key=lambda bus: bus["v_pu"])
    assert (result["loss_kw"], result["loss_kvar"]) == pytest.approx((loss_kw, loss_kvar), abs=5e-3)
    assert lowest["v_pu"] == pytest.approx(lowest_pu, abs=5e-6)
    assert lowest_bus in (None, lowest["id"])


@pytest.mark.parametrize(("name", "within"), [("das15", 2e-5), ("pea51", 1e-5), ("heavy33", 2e-5)])
def test_every_bus_matches_the_published_solution(name, within):
    with (REPOSITORY / f"tests/data/{name}.solution.csv").open() as file:
        published = list(csv.DictReader(file))
    buses = voltroom.power_flow(name)["buses"]
    assert [bus["id"] for bus in buses] == [row["bus"] for row in published]
    for key, tolerance in (("v_pu", within), ("angle_deg", 2e-3)):
        expected = [float(row[key]) for row in published]
        assert [bus[key] for bus in buses] == pytest.approx(expected, abs=tolerance)


def with_everything(seed, ties):
    """A random feeder with capacitors of both kinds, iron losses, transformers and generation."""
    feeder, random = random_feeder(seed, ties=ties), np.random.default_rng(seed)

    def some(low, high, count=30):
        return random.uniform(low, high, count) * (random.random(count) < 0.2)

    feeder = replace(
        feeder,
        shunt_kvar=some(0, 300),
        shunt_kw=some(0, 5),
        fixed_kvar=some(0, 200),
        ratio=1 + some(-0.02, 0.02, len(feeder.r_pu)),
    )
    return feeder, some(0, 1500) + 1j * some(-500, 500)


@pytest.mark.parametrize("ties", [0, 4], ids=["radial", "meshed"])
@pytest.mark.parametrize("seed", range(6))
def test_voltages_and_losses_agree_with_pandapower(seed, ties):
    feeder, generation_kva = with_everything(seed, ties)
    flow = PowerFlow(feeder)
    voltage = flow.solve(nominal(feeder), generation_kva, 1.03)
    expected, net = solve_in_pandapower(feeder, generation_kva, 1.03)
    assert np.abs(voltage - expected).max() < 1e-8
    lost_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum() + net.res_shunt.p_mw.sum()
    assert flow.flows(voltage)[1].real == pytest.approx(1000 * lost_mw, abs=1e-4)


@pytest.mark.parametrize("ties", [0, 4], ids=["radial", "meshed"])
def test_zip_loads_agree_with_pandapower(ties):
    feeder, nothing = random_feeder(7, ties=ties), np.zeros(30, complex)
    weights = zip_weights(Zip(z=0.5, i=0.2, p=0.3), Zip(z=0.1, i=0.6, p=0.3))
    shares = {"const_z_p_percent": 50, "const_i_p_percent": 20}
    shares |= {"const_z_q_percent": 10, "const_i_q_percent": 60}
    expected, _ = solve_in_pandapower(feeder, nothing, **shares)
    voltage = PowerFlow(feeder, weights).solve(nominal(feeder), nothing)
    assert np.abs(voltage - expected).max() < 1e-8


def test_a_radial_feeder_is_solved_by_the_sweep_alone(monkeypatch):
    monkeypatch.delattr(solver, "newton")
    feeder, generation_kva = with_everything(1, ties=0)
    weights = zip_weights(Zip(z=0.5, i=0.2, p=0.3))
    assert np.abs(PowerFlow(feeder, weights).solve(nominal(feeder), generation_kva)).min() > 0.9


@pytest.mark.parametrize(("name", "nose"), [("das15", 5.452), ("pea51", 9.449), ("heavy33", 4.782)])
def test_a_solution_exists_up_to_the_nose_and_not_beyond(name, nose):
    assert min(bus["v_pu"] for bus in voltroom.power_flow(name, nose - 0.001)["buses"]) > 0.4
    with pytest.raises(voltroom.NoSolutionError):
        voltroom.power_flow(name, nose + 0.001)


@pytest.mark.parametrize("ties", [0, 4], ids=["radial", "meshed"])
@pytest.mark.parametrize("seed", range(3))
def test_sensitivities_agree_with_finite_differences(seed, ties):
    feeder, generation_kva = with_everything(seed, ties)
    flow = PowerFlow(feeder, zip_weights(Zip(z=0.3, i=0.3, p=0.4)), tolerance_pu=1e-13)
    load_kva, buses = nominal(feeder), np.arange(30)
    voltage = flow.solve(load_kva, generation_kva)
    matrices = voltage_sensitivities(flow, voltage, load_kva, buses)
    for unit, matrix in zip((1, 1j), matrices, strict=True):
        for bus in buses:
            perturbation = unit * (buses == bus)
            up, down = (
                abs(flow.solve(load_kva, generation_kva + s * perturbation)) for s in (1, -1)
            )
            assert matrix[:, bus] == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-12)
