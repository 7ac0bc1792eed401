import json

import numpy as np
import pytest
from pytest import approx

from rig.machines import published
from rig.networks import admittance_pu
from rig.scenarios import plant, steady
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.scenario.settings import Scenario
from voltroom_studies.stability.harmonics import study_harmonics
from voltroom_studies.stability.machines import study_machines
from voltroom_studies.stability.nose import study_stability
from voltroom_studies.stability.operating_point import operating_point
from voltroom_studies.stability.transient import study_transient


def point_of(feeder, load_scale=1, pv=(), **more):
    tables = steady(feeder=feeder, load_scale=load_scale, pv=list(pv), **more)
    return operating_point(Scenario.model_validate(tables))


def lone_line(tmp_path, row, **more):
    file = tmp_path / "line.csv"
    file.write_text(f"from_bus,to_bus,r_ohm,x_ohm,to_bus_p_kw,to_bus_q_kvar\n{row}\n")
    return point_of(str(file), kv=10, **more)  # 100 Ω is 1 pu


def checked(result):
    return json.loads(json.dumps(result, allow_nan=False))


@pytest.mark.parametrize(
    ("name", "scale", "weakest"),
    [("das15", 5.452, ["10"]), ("pea51", 9.449, ["38", "19", "37"]), ("heavy33", 4.782, ["18"])],
)
def test_the_study_gives_the_checked_nose_and_weak_buses(name, scale, weakest):
    result = checked(study_stability(point_of(name)))
    assert result["collapse_load_scale"] == approx(scale, abs=5e-4)
    assert [row["bus"] for row in result["ranking"][: len(weakest)]] == weakest
    assert abs(result["nose_eigenvalue_kvar_per_pu"]) < 1e-3 * result["eigenvalue_kvar_per_pu"]


def test_curves_of_a_lone_line_follow_its_equation_on_both_sides_of_the_nose(tmp_path):
    result = study_stability(lone_line(tmp_path, "1,2,0,10,1000,0"))
    p, v = np.array(result["pv_curves"]["load_scale"]), np.array(result["pv_curves"]["v_pu"]["2"])
    assert v**4 - v**2 + (0.1 * p) ** 2 == approx(0, abs=1e-9)
    assert (np.diff(v) < 0).all() and v[-1] < 0.25 and p.max() == approx(5)
    (curve,) = result["qv_curves"]
    q, v = np.array(curve["drawn_kvar"]) / 1000, np.array(curve["v_pu"])
    assert (v**2 + 0.1 * q) ** 2 + 0.1**2 == approx(v**2) and v[-1] < 0.25
    assert curve["margin_kvar"] == approx(2400)


@pytest.mark.parametrize("name", ["das15", "pea51"])
def test_the_least_mode_is_that_of_a_reduced_jacobian_found_by_differences(name):
    point = point_of(name, load_scale=3)
    admittance, state = admittance_pu(point.network), point.state
    at, count = np.concatenate([np.radians(state.angle_deg), state.v_pu]), len(state.v_pu)

    def powers(x):
        voltage = x[count:] * np.exp(1j * x[:count])
        injected = (voltage * (admittance @ voltage).conjugate())[1:]
        return np.concatenate([injected.real, injected.imag])

    nudges = np.delete(1e-6 * np.eye(2 * count), [0, count], axis=0)
    jacobian = np.column_stack([(powers(at + h) - powers(at - h)) / 2e-6 for h in nudges])
    (pa, pv), (qa, qv) = (np.hsplit(half, 2) for half in np.vsplit(jacobian, 2))
    values, right = np.linalg.eig(qv - qa @ np.linalg.solve(pa, pv))
    least = np.abs(values).argmin()
    shares = (right[:, least] * np.linalg.inv(right)[least]).real
    result = study_stability(point)
    assert result["eigenvalue_kvar_per_pu"] == approx(1000 * values[least].real, rel=1e-5)
    ours = {row["bus"]: row["participation"] for row in result["ranking"]}
    assert [ours[bus] for bus in point.network.bus_ids[1:]] == approx(shares, abs=1e-6)


def test_a_load_that_is_past_the_nose_is_told_how_far_past(tmp_path):
    result = checked(study_stability(point_of("das15", load_scale=10), report=tmp_path / "r.html"))
    assert result["collapse_load_scale"] == approx(0.5452, abs=1e-4)
    assert result["ranking"][0]["v_pu"] is None and "collapsed" in result["notes"][0]


def test_a_line_with_no_reactance_has_a_nose_and_says_what_it_lacks(tmp_path):
    result = checked(
        study_stability(lone_line(tmp_path, "1,2,10,0,1000,0"), [], tmp_path / "r.html")
    )
    assert result["collapse_load_scale"] == approx(2.5)
    assert result["branches"][0]["fvsi"] is None and result["eigenvalue_kvar_per_pu"] is None
    with pytest.raises(InputError, match="no load"):
        study_stability(lone_line(tmp_path, "1,2,10,10,0,0"))


@pytest.mark.parametrize(
    ("bus", "given", "most", "v_machine", "v27"),
    [
        ("12", {}, 10, 0.91629, 0.89351),
        ("12", {"unit": {"capacitor_kvar": 1000 / 3}}, 12, 0.92337, 0.89657),
        ("12", {"load_power_factor": 0.9}, 7, 0.91896, 0.88962),
        ("12", {"load_power_factor": -0.9}, 15, 0.92219, 0.91541),
        ("33", {}, 6, 0.92413, 0.92178),
        ("12", {"unit": {"kind": "synchronous", "v_pu": 1.0}, "max_units": 10}, 10, 1.0, 0.97932),
    ],
)
def test_a_bus_takes_the_published_number_of_units(bus, given, most, v_machine, v27):
    result = checked(study_machines(point_of("tahsai34"), [bus], load_bus="27", **given))
    (row,) = result["buses"]
    assert result["most_units"] == most
    assert [row["v_machine_pu"], row["v_load_pu"]] == approx([v_machine, v27], abs=2e-5)
    assert (row["limit"] == "largest_size") == ("max_units" in given)


def test_a_scenarios_machine_is_counted_in_its_own_place():
    result = study_machines(operating_point(published("tahsai34-induction")), like="g12")
    assert (result["bus"], result["most_units"]) == ("12", 10)


HOLDER = {"kind": "synchronous", "v_pu": 1.0, "q_max_kvar": 800}


@pytest.mark.parametrize(
    ("own", "changes", "expected"),
    [
        (
            {"output_kw": 600, "capacitor_kvar": 300},
            {"rated_kw": 100},
            {"rated_kw": 100, "output_kw": 60, "capacitor_kvar": 30},
        ),
        (HOLDER, {"rated_kw": 100}, HOLDER | {"rated_kw": 100, "q_max_kvar": 80}),
        (HOLDER, {"power_factor": 1.0}, {"kind": "synchronous"}),
        (HOLDER, {"kind": "induction"}, {}),
        ({"kind": "synchronous", "power_factor": 0.9}, HOLDER, HOLDER),
    ],
)
def test_a_changed_unit_counts_as_one_that_was_written_so(own, changes, expected):
    def steps(settings, unit):
        point = point_of("tahsai34", machine=[{"id": "g", "bus": "12", **settings}])
        return study_machines(point, like="g", unit=unit, max_units=1)["buses"][0]["steps"]

    (changed,), (written,) = steps(own, changes), steps(expected, {})
    assert changed == approx(written)


@pytest.mark.parametrize(
    ("case", "outcome"),
    [
        ("undisturbed", "settles"),
        ("output-step", "settles"),
        ("runaway", "runs_away"),
        ("load-step", "settles"),
        ("lagging-step", "settles"),
        ("collapse", "collapses"),
        ("rescue", "settles"),
    ],
)
def test_each_published_event_has_its_published_outcome(case, outcome):
    result = checked(study_transient(published(f"tahsai34-{case}"), sample_s=0.1))
    assert result["outcome"] == outcome
    assert len(result["machines"]["g12"]["speed_pu"]) == len(result["time_s"])


def test_a_collapse_that_is_cut_short_is_not_called_settled():
    result = study_transient(published("tahsai34-collapse"), duration_s=17, sample_s=0.1)
    assert result["outcome"] == "still_moving"


def test_the_scan_finds_a_resonance_where_it_is_solved_by_hand(tmp_path):
    more = {"capacitor": [{"bus": "2", "kvar": 400}], "harmonics": {"x_over_r": 1e6}}
    (scan,) = checked(study_harmonics(lone_line(tmp_path, "1,2,0.5,4,0,0", **more), ["2"]))["scans"]
    x_ohm, xc_ohm = 4 + 1, 250  # with the supply's 1 Ω
    (peak,) = scan["resonances"]
    assert peak["order"] == approx((xc_ohm / x_ohm) ** 0.5, abs=2e-3)
    assert peak["z_ohm"] == approx(x_ohm * xc_ohm / 0.5, rel=5e-3)


def test_a_feeder_with_no_capacitor_has_no_resonance():
    assert study_harmonics(point_of("ieee33"), ["18"])["scans"][0]["resonances"] == []


def test_a_twelve_pulse_plant_fails_at_its_four_orders(tmp_path):
    pv = [plant(38, 500, id="<script>alert(1)</script>")]
    point = point_of("pea51", pv=pv, harmonics={"pv_spectrum": "12-pulse"})
    result = checked(study_harmonics(point, report=tmp_path / "r.html"))
    assert result["plants"][0]["orders_over_limit"] == [11, 13, 23, 25]
    assert "<script>alert" not in (tmp_path / "r.html").read_text(encoding="utf-8")
