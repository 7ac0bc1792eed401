import pytest

from rig.scenarios import SIX_PLANTS_KW, cloudy, plant, steady, write
from voltroom import InputError, compare, design_curves, load_scenario


def test_designed_curves_are_written_played_and_reported(voltroom, tmp_path):
    scenario = write(tmp_path, cloudy() | {"step_s": 60, "start": "06:00", "steps": 720})
    design = voltroom("study", "curves", scenario, "--json").result()
    assert design["elbow"][0]["k"] == 2
    named = sorted(each for curve in design["curves"] for each in curve["plants"])
    assert named == [f"pv{bus}" for bus in SIX_PLANTS_KW]
    assert max(curve["q_share"][0] for curve in design["curves"]) <= 0.44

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
        ("[[curve]\n", "TOML"),
    ],
)
def test_a_bad_curves_file_is_refused_with_its_cause(text, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        under_curves(tmp_path, text)
