import numpy as np
import pytest

from voltroom_studies.curve_design.fitting import by_plants, by_points, elbow, fit_curve
from voltroom_studies.curve_design.optima import Optima


def test_optima_of_both_signs_give_a_curve_with_no_deadband():
    v_pu = np.linspace(1.01, 1.05, 9)
    curve = fit_curve(v_pu, -12 * (v_pu - 1.03))
    assert curve.v_pu == (1.01, 1.03, 1.03, 1.05)  # Ruangchan's second curve
    assert curve.q_share == (0.24, 0, 0, -0.24)


def test_optima_that_only_absorb_are_mirrored_about_one_pu():
    v_pu = np.linspace(1.03, 1.06, 7)
    curve = fit_curve(v_pu, -9 * (v_pu - 1.03))
    assert curve.v_pu == (0.94, 0.97, 1.03, 1.06)  # and the third
    assert curve.q_share == (0.27, 0, 0, -0.27)


def test_optima_at_one_voltage_still_give_a_curve_that_an_inverter_accepts():
    curve = fit_curve(np.full(9, 1.05), np.linspace(-0.4, -0.1, 9))
    assert curve.q_share[-1] == -0.4
    assert 0 < 0.4 / (curve.v_pu[3] - curve.v_pu[2]) <= 22


def test_a_line_that_would_inject_at_the_top_of_the_band_crosses_zero_by_then():
    v_pu = np.linspace(1.0, 1.04, 9)
    curve = fit_curve(v_pu, -3 * (v_pu - 1.1), high_pu=1.04)
    assert (
        np.interp(1.04, curve.v_pu, curve.q_share) <= 0 < np.interp(1.02, curve.v_pu, curve.q_share)
    )


def test_a_gentle_line_has_its_corners_within_the_standards_ranges():
    v_pu = np.linspace(0.98, 1.04, 9)
    curve = fit_curve(v_pu, -1.5 * (v_pu - 1.0) - 0.4 * (np.arange(9) == 4))
    assert curve.v_pu[0] >= curve.v_pu[1] - 0.18 and curve.v_pu[3] <= 1.18


def test_plants_that_all_absorb_their_most_are_clustered_by_voltage_alone():
    v_pu = np.tile([1.03, 1.03, 1.05, 1.05], (5, 1))
    q_share = -0.44 + np.random.default_rng(0).normal(0, 1e-16, v_pu.shape)
    found = by_plants(Optima(np.arange(4), v_pu, q_share), seed=0).of_plant
    assert found[0] == found[1] != found[2] == found[3]


def test_the_elbow_is_farthest_from_the_chord():
    assert elbow({2: 100, 3: 60, 4: 20, 5: 17, 6: 15, 7: 14}) == 4


@pytest.mark.parametrize("method", [by_points, by_plants])
def test_four_planted_groups_are_found(method):
    group = np.repeat(np.arange(4), 5)
    centres = np.array([[1.0, 1.0, 1.04, 1.04], [0.2, -0.2, 0.2, -0.2]])[:, None, group]
    v_pu, q_share = centres + np.random.default_rng(0).normal(0, 0.001, (2, 12, 20))
    found = method(Optima(np.arange(20), v_pu, q_share), seed=0)
    assert found.k == 4 == len(set(zip(group, found.of_plant, strict=True)))
