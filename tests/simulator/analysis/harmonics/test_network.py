import numpy as np
import pytest
from pytest import approx

from rig.machines import network, random_mesh
from voltroom_simulator.analysis.harmonics.network import HarmonicNetwork
from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings
from voltroom_simulator.analysis.harmonics.spectra import (
    ORDER_LIMITS_PCT,
    ORDERS,
    share_of_current_limit,
    spectrum_pct,
    total_pct,
)
from voltroom_simulator.readers.feeders.loading import load_feeder
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

NO_PLANTS, NO_CURRENTS = np.empty(0, np.int64), np.empty((0, len(ORDERS)))


def fundamental(feeder):
    load_kva = feeder.load_kva
    return np.abs(PowerFlow(feeder).solve(load_kva, 0 * load_kva)), load_kva


@pytest.mark.parametrize(("background_pct", "thd_pct"), [(15, 2.0), (25, 3.5), (35, 5.1)])
def test_pea51_has_the_calculated_distortion_at_bus_38(background_pct, thd_pct):
    feeder, settings = load_feeder("pea51"), HarmonicSettings(background_pct=background_pct)
    by_order = HarmonicNetwork(feeder, NO_PLANTS, settings).voltages_pct(
        *fundamental(feeder), NO_CURRENTS
    )
    assert total_pct(by_order)[feeder.bus_index("38", "")] == approx(thd_pct, abs=0.08)


def test_a_capacitor_resonates_with_the_supply_as_solved_by_hand():
    # 0.01 pu of source and 0.01 pu of line against 2 Mvar: order √(1 / (0.02 × 2)) = 5.
    feeder = network([(0, 1, 0.001 + 0.01j)], shunt_kvar=np.array([0.0, 2000.0]))
    harmonics = HarmonicNetwork(feeder, NO_PLANTS, HarmonicSettings(x_over_r=1e6))
    orders = np.arange(2, 33, 0.01)
    z_pu = np.abs(harmonics.impedance_pu(1, orders, np.ones(2), np.zeros(2, complex)))
    assert orders[z_pu.argmax()] == approx(5)
    assert z_pu.max() == approx(0.1**2 / 0.001, rel=1e-3)  # X² / R


@pytest.mark.parametrize("order", [5, 20, 21, 33])
def test_a_load_is_cigres_up_to_order_20_and_a_parallel_pair_above(order):
    feeder, v_pu = network([(0, 1, 1e9j)], {1: 800 + 600j}), np.array([1, 0.9])
    r_pu = 0.81 / 0.8
    if order <= 20:
        pair = r_pu * (1 + 0.073j * order), 1j * order * r_pu / (6.7 * 0.75 - 0.74)
    else:
        pair = r_pu, 1j * order * 0.81 / 0.6
    harmonics = HarmonicNetwork(feeder, NO_PLANTS, HarmonicSettings())
    z_pu = harmonics.impedance_pu(1, np.array([float(order)]), v_pu, feeder.load_kva)
    assert z_pu[0] == approx(1 / (1 / pair[0] + 1 / pair[1]))


@pytest.mark.parametrize("ties", [0, 6])
def test_iec_summation_adds_each_sources_own_voltage_by_its_exponent(ties):
    feeder, buses = random_mesh(ties=ties), np.array([3, 17, 17, 24])
    currents = np.random.default_rng(1).uniform(0, 0.01, (4, len(ORDERS)))
    in_phase = HarmonicNetwork(feeder, buses, HarmonicSettings())
    alone = [in_phase.voltages_pct(*fundamental(feeder), currents * k[:, None]) for k in np.eye(4)]
    alpha = np.array([1] * 3 + [1.4] * 6 + [2] * 23)
    summed = HarmonicNetwork(feeder, buses, HarmonicSettings(summation="iec"))
    expected = (np.array(alone) ** alpha).sum(axis=0) ** (1 / alpha)
    assert summed.voltages_pct(*fundamental(feeder), currents) == approx(expected)


def test_a_batch_gives_each_sample_its_own_answer():
    feeder = load_feeder("pea51")
    harmonics = HarmonicNetwork(feeder, np.array([37]), HarmonicSettings(background_pct=15))
    v_pu, load_kva = fundamental(feeder)
    samples = [(v_pu * k, load_kva * k**5, np.full((1, 32), 0.01 * k)) for k in (0.9, 1.0, 1.1)]
    each = [total_pct(harmonics.voltages_pct(*sample)) for sample in samples]
    assert harmonics.thd_pct(*map(np.array, zip(*samples, strict=True))) == approx(np.array(each))


def test_the_measured_spectrum_is_linear_between_its_levels_and_held_beyond():
    fifth = spectrum_pct("measured", np.array([0.0, 200, 400, 1000, 1200]))[:, 3]
    assert fifth == approx([12.195, 12.195, (12.195 + 4.066) / 2, 2.748, 2.748])


def test_a_twelve_pulse_converter_keeps_four_orders():
    spectrum = spectrum_pct("12-pulse", np.zeros(1))[0]
    kept = dict(zip(ORDERS[spectrum > 0], spectrum[spectrum > 0], strict=True))
    assert kept == {11: 7.3, 13: 5.7, 23: 2.0, 25: 1.6}


def test_current_limits_are_those_of_iec_61727():
    edges = {2: 1, 3: 4, 8: 1, 9: 4, 10: 0.5, 11: 2, 15: 2, 17: 1.5, 21: 1.5, 23: 0.6, 32: 0.5}
    assert {order: ORDER_LIMITS_PCT[order - 2] for order in edges} == edges
    assert share_of_current_limit(3.0 * np.isin(ORDERS, (3, 5, 7, 9))) == approx(6 / 5)
    assert share_of_current_limit(0.9 * (ORDERS == 23)) == approx(1.5)


@pytest.mark.parametrize(
    ("background_pct", "everywhere_pct", "but_at_pv_sites_pct"),
    [(15, 3.17, 2.79), (25, 5.59, 4.88), (35, 8.20, 7.13)],
)
def test_worst_thd_on_pea51_matches_a_dense_solution_of_the_same_model(
    background_pct, everywhere_pct, but_at_pv_sites_pct
):
    """The figures are from Y(h) built apart from this code, at the published voltages."""
    feeder, settings = load_feeder("pea51"), HarmonicSettings(background_pct=background_pct)
    for sites, expected_pct in (([], everywhere_pct), ([18, 37], but_at_pv_sites_pct)):
        harmonics = HarmonicNetwork(feeder, np.array(sites, np.int64), settings)
        no_currents = np.zeros((len(sites), len(ORDERS)))
        thd_pct = total_pct(harmonics.voltages_pct(*fundamental(feeder), no_currents))
        assert (thd_pct.max(), thd_pct.argmax() + 1) == (approx(expected_pct, abs=0.01), 13)
