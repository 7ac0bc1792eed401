import pytest

from rig.scenarios import reference_day, steady, write
from voltroom import InputError, compare, load_scenario


def test_the_reference_day_with_no_control(tmp_path):
    summary = compare(load_scenario(write(tmp_path, reference_day())), ["none"])["none"]
    assert (summary["steps"], summary["out_of_band_s"]) == (3600, 21_660)
    assert summary["v_rms_deviation_pu"] == pytest.approx(0.0388, abs=5e-5)
    assert summary["loss_kwh"] == pytest.approx(1648, abs=0.5)
    assert summary["curtailed_kwh"] == summary["reactive_kvarh"] == 0


def test_the_reference_day_on_fully_settled_ieee_1547_curves(tmp_path):
    tables = reference_day(controller={"name": "external"}, seed=1)
    for plant in tables["pv"]:
        kw, kvar = plant["rated_kw"], 0.44 * 1.1 * plant["rated_kw"]
        volt_var = {"v_pu": [0.92, 0.98, 1.02, 1.08], "q_kvar": [kvar, 0, 0, -kvar]}
        volt_watt = {"v_pu": [1.06, 1.10], "p_kw": [kw, 0]}
        at_once = {"response_s": 0}
        settings = {"volt_var": volt_var | at_once, "volt_watt": volt_watt | at_once}
        plant |= {"controlled": False, "settings": settings}
    summary = compare(load_scenario(write(tmp_path, tables)), ["none"])["none"]
    assert summary["out_of_band_s"] == 14_800
    assert summary["v_rms_deviation_pu"] == pytest.approx(0.0259, abs=5e-5)
    assert (summary["loss_kwh"], summary["curtailed_kwh"]) == pytest.approx((1933, 438), abs=0.5)


def test_external_cannot_be_compared_without_a_network(tmp_path):
    with pytest.raises(InputError, match="your own program"):
        compare(load_scenario(write(tmp_path, steady())), ["external"])
