import numpy as np
import pytest

from rig.scenarios import SIX_PLANTS_KW, cloudy, fast_day, plant, steady, write
from voltroom import InputError, compare, design_curves, load_scenario
from voltroom_simulator.scenario.settings import Scenario


def assert_within_ieee_1547(curve):
    v1, v2, v3, v4 = curve["v_pu"]
    assert 0.95 <= (v_ref := (v2 + v3) / 2) <= 1.05 and 0 <= v3 - v2 <= 0.06 + 1e-9
    assert min(v2 - v1, v4 - v3) >= 0.02 - 1e-9 and max(v_ref - v1, v4 - v_ref) <= 0.18


def test_optimised_curves_keep_their_limits_and_beat_the_other_fixed_curves(tmp_path):
    """Five minutes of the fast day. benchmarks/bench_curves.py designs on the whole of it."""
    tables = fast_day(True, inverters={"curve_limits": "ieee1547"}, step_s=10, steps=30, link=[])
    scenario = load_scenario(write(tmp_path, tables | {"start": "12:00"}))
    design = design_curves(scenario, tmp_path / "curves.toml", tmp_path / "curves.html")
    for curve in design["curves"]:
        assert_within_ieee_1547(curve)
        assert np.interp(1.05, curve["v_pu"], curve["q_share"]) <= 0
        assert 1.05 <= curve["p_v_pu"][0] <= curve["p_v_pu"][1] - 0.01 + 1e-9 <= 1.09 + 1e-6

    # Written, and played with the plants' own checks. Steady sun would show any hunting.
    given = {"controller.curves": tmp_path / "curves.toml"}
    day = compare(load_scenario(tmp_path / "scenario.toml", given), ["curves"])["curves"]
    days = design["verification"]["as_designed"]
    assert day["curves_refused"] == 0
    assert day["out_of_band_s"] == days["curves"]["out_of_band_s"]
    others_s = days["ieee1547"]["out_of_band_s"], design["kmeans"]["out_of_band_s"]
    assert day["out_of_band_s"] < min(others_s) / 3
    sunny = steady(source_pu=1.02, steps=30, inverters={"delay_s": 1})
    day = compare(load_scenario(write(tmp_path, sunny), given), ["curves"])["curves"]
    assert day["hunting_s"] == 0


def test_a_band_that_needs_deep_curtailment_is_not_given_up_for_energy():
    pv = [plant(17, 3000, q_max_kvar=0)]
    days = design_curves(Scenario.model_validate(steady(steps=20, step_s=600, pv=pv)))
    assert days["verification"]["as_designed"]["curves"]["out_of_band_s"] == 600  # only state 0


def test_a_long_delay_gets_gentle_curves_that_settle(tmp_path):
    tables = steady(steps=20, step_s=60, inverters={"delay_s": 15, "sub_step_s": 1})
    design_curves(load_scenario(write(tmp_path, tables)), tmp_path / "curves.toml")
    given = {"controller.curves": tmp_path / "curves.toml", "steps": 60}
    notes = []
    day = compare(load_scenario(tmp_path / "scenario.toml", given), ["curves"], note=notes.append)
    assert day["curves"]["hunting_s"] == 0 and not notes


def test_designed_curves_are_written_played_and_reported(voltroom, tmp_path):
    scenario = write(tmp_path, cloudy() | {"step_s": 60, "start": "06:00", "steps": 720})
    design = voltroom("study", "curves", scenario, "--method", "kmeans", "--json").result()
    assert design["elbow"][0]["k"] == 2
    named = sorted(each for curve in design["curves"] for each in curve["plants"])
    assert named == [f"pv{bus}" for bus in SIX_PLANTS_KW]
    assert max(curve["q_share"][0] for curve in design["curves"]) <= 0.44
    for curve in design["curves"]:
        assert_within_ieee_1547(curve)
        assert np.interp(1.05, curve["v_pu"], curve["q_share"]) <= 0

    flags = ("--controllers", "curves,ieee1547", "--curves", "curves.toml", "--json")
    days, verified = voltroom("compare", scenario, *flags).result(), design["verification"]
    assert days["curves"]["out_of_band_s"] < days["ieee1547"]["out_of_band_s"]
    assert days["curves"]["loss_kwh"] == verified["as_designed"]["curves"]["loss_kwh"]
    assert list(verified) == ["as_designed", "light_load", "low_source", "high_source"]
    report = (tmp_path / "curves.html").read_text().lower()
    assert all(word in report for word in ("elbow", "clusters", "ieee 1547"))


def test_a_day_with_nothing_to_control_is_refused(tmp_path):
    tables = steady(pv=[plant(17, 500, controlled=False)], steps=5)
    with pytest.raises(InputError, match="no controlled plant"):
        design_curves(load_scenario(write(tmp_path, tables)))


def test_the_report_is_not_written_over_the_curves(tmp_path):
    with pytest.raises(InputError, match="one of this study's own files"):
        design_curves(load_scenario(), out=tmp_path / "both", report=tmp_path / "both")


def under_curves(tmp_path, text):
    (tmp_path / "mine.toml").write_text(text)
    tables = steady(300, pv=[plant(17, 1000)], steps=30, controller={"curves": "mine.toml"})
    return compare(load_scenario(write(tmp_path, tables)), ["curves"])["curves"]


def test_a_curves_file_is_followed(tmp_path):
    flat = "[[curve]]\nv_pu = [0.5, 0.6]\nq_share = [0.2, -0.2]\nresponse_s = 0\n"
    summary = under_curves(tmp_path, flat)
    assert summary["reactive_kvarh"] == pytest.approx(0.2 * 1100 * 29 * 10 / 3600)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 2\n[[curve]]\nv_pu = [1, 1.1]\nq_share = [0, 0]", "version"),
        ("[[curve]]\nv_pu = [1.1, 1]\nq_share = [0, 0]", "v_pu"),
        ("[[curve]]\nv_pu = [1, 1.1]\nq_share = [0, -44]", "q_share"),
        ("[[curve]]\nplants = ['pv71']\nv_pu = [1, 1.1]\nq_share = [0, 0]", "pv71"),
        ("[[curve]]\nv_pu = [1, 1.1]\nq_share = [0, 0]\n" * 2, "two curves"),
        ("[[curve]]\nv_pu = [1, 1.1]\nq_share = [0, 0]\np_v_pu = [1, 1.1]", "p_share"),
        ("[[curve]\n", "TOML"),
    ],
)
def test_a_bad_curves_file_is_refused_with_its_cause(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        under_curves(tmp_path, text)
