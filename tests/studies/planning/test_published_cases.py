"""The theses' cases that need a study's less usual options."""

import numpy as np
import pytest

import voltroom
from rig.needs import REPOSITORY
from voltroom import InputError, Simulation, load_scenario, study_site, study_size
from voltroom_simulator.analysis.harmonics.settings import HarmonicSettings
from voltroom_simulator.analysis.harmonics.spectra import spectrum_pct
from voltroom_studies.closed_loop.subject import validated

MEASURED = REPOSITORY / "simulator/voltroom_simulator/analysis/harmonics/data"
UNEQUAL = [{"sizes_kw": 5000, "power_factors": 0.85}, {"sizes_kw": 2000, "hold_v_pu": 1.04}]


def test_the_best_q_against_output_is_the_exact_minimum():
    rows = voltroom.study_best_q("ieee33-two-plants", load_scales=[1, 0.25])["rows"]
    best_kvar = [1642, 1168, 745, 188, -140, -194, -553, -878, -1314, -1575]
    assert [row["best_q_kvar"] for row in rows] == pytest.approx(best_kvar, abs=1)
    capability_kvar = [1653, 1597, 1479, 1140, 692]
    assert [row["capability_kvar"] for row in rows[:5]] == pytest.approx(capability_kvar, abs=1)
    assert rows[-1]["q_kvar"] == pytest.approx(-692, abs=1)


@pytest.mark.parametrize("transformer_x_pu", [None, 0.15])
def test_unequal_plants_give_in_a_run_what_the_study_says(transformer_x_pu, tmp_path):
    answer = study_site(
        "tahsai34",
        overrides={"source_pu": 1.04, "weather.ghi_w_m2": 1000, "band_pu": (0.9, 1.1)},
        buses=[3, 18, 27],
        each_plant=UNEQUAL,
        transformer_x_pu=transformer_x_pu,
        out=tmp_path / "site.toml",
        report=tmp_path / "site.html",
    )["answer"]
    modes = {
        each["size_kw"]: (each["power_factor"], each["hold_v_pu"]) for each in answer["plants"]
    }
    assert modes == {5000: (0.85, None), 2000: (None, 1.04)}
    state = Simulation(load_scenario(tmp_path / "site.toml")).state
    assert len(state.v_pu) == (36 if transformer_x_pu else 34)
    assert (state.loss_kw, state.v_pu.max()) == pytest.approx(
        (answer["loss_kw"], answer["v_max_pu"])
    )
    deviation_pu = np.sqrt(np.mean((state.v_pu[:34] - 1) ** 2))
    assert answer["v_rms_deviation_pu"] == pytest.approx(deviation_pu, rel=1e-5)


def test_unequal_plants_are_tried_in_both_orders():
    each_plant = [{"sizes_kw": 100}, {"sizes_kw": 1500}]
    for order in (each_plant, each_plant[::-1]):
        plants = study_site("ieee33", buses=[2, 17], each_plant=order)["answer"]["plants"]
        assert {each["bus"]: each["size_kw"] for each in plants} == {"2": 100, "17": 1500}


def test_moi_takes_other_weights():
    flags = {
        "by": "moi",
        "buses": 12,
        "sizes_kw": 8000,
        "power_factors": 1,
        "transformer_x_pu": 0.15,
    }
    (row,) = study_site("tahsai34", moi_weights=(0.2, 0.1, 0.7), **flags)["sweep"]
    assert row["moi"] == pytest.approx(0.2 * row["pli"] + 0.1 * row["qli"] + 0.7 * row["vdi"])
    with pytest.raises(InputError, match="add up to 1"):
        study_site("tahsai34", moi_weights=(50, 25, 25), **flags)


def test_a_files_line_charging_counts_in_pqvsi(tmp_path):
    """On a lone line PQVSI is the load over the load at the nose."""
    (tmp_path / "cable.toml").write_text(
        'kv = 22\nbus = [{id = "a"}, {id = "b", load_kw = 4000, load_kvar = 2000}]\n'
        'line = [{from_bus = "a", to_bus = "b", r_ohm = 4, x_ohm = 9, b_us = 4000}]'
    )
    result = study_site(tmp_path / "cable.toml", by="vsi")
    assert result["without_pv"]["pqvsi"] == pytest.approx(1 / result["collapse_load_scale"])


def test_heavy33_comes_near_its_published_sizes_when_its_connection_point_is_judged():
    """Published: 5.8 MWp, or 3.0 with a 6-pulse inverter. Bus 18 is at 0.935 pu with no sun."""
    flags = {"buses": 10, "sizes_kw": np.arange(2000, 7001, 200), "samples": 1000}
    flags["overrides"] = {"band_pu": (0.9, 1.1)}
    everywhere = study_size("heavy33", **flags)["answer"]
    flags["limits_at"] = "plants"
    at_plant = study_size("heavy33", **flags)["answer"]
    assert at_plant["total_kw"] == pytest.approx(5800, abs=600)
    low_pu = [each["limits"]["low_voltage"]["at_confidence"] for each in (everywhere, at_plant)]
    assert low_pu[1] - low_pu[0] > 0.9474 - 0.9355  # buses 10 and 18, with no sun
    flags["pv_spectrum"] = "6-pulse"
    assert study_size("heavy33", **flags)["prevented_by"] == "pv_current"
    six_pulse = study_size("heavy33", iec61727=False, **flags)
    assert six_pulse["answer"]["total_kw"] == pytest.approx(3000, abs=600)
    assert six_pulse["binding_limit"] == "thd"


@pytest.mark.parametrize(
    "given",
    ["5:4.2, 7:3", {5: 4.2, "7": 3}, "Order;% of I1\n1;100\n5;4,2\n\n7;3\n", "h5,4.2\nh7,3"],
)
def test_a_spectrum_may_be_the_users_own(given, tmp_path):
    if "\n" in given:
        (tmp_path / "own.csv").write_text(given)
        given = str(tmp_path / "own.csv")
    own = HarmonicSettings(pv_spectrum=given).pv_spectrum
    assert spectrum_pct(own, np.array([500.0]))[0].tolist() == [0, 0, 0, 4.2, 0, 3] + [0] * 26


def test_a_file_of_spectra_by_irradiance_is_interpolated():
    own = HarmonicSettings(pv_spectrum=str(MEASURED / "pv_harmonic_spectra.csv")).pv_spectrum
    third_pct = spectrum_pct(own, np.array([100.0, 400.0, 1000.0]))[:, 1]
    assert third_pct == pytest.approx([6.829, (6.829 + 1.506) / 2, 1.057])


@pytest.mark.parametrize(
    ("given", "expected"),
    [("7-pulse", "one of measured"), ("50:1", "not a harmonic order"), ("5:x", "not a number")],
)
def test_a_wrong_spectrum_is_refused(given, expected):
    with pytest.raises(InputError, match=expected):
        validated(HarmonicSettings, {"pv_spectrum": given})
