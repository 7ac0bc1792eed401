"""Loading, against pandapower's and OpenDSS's own currents and pandas's rolling mean."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from rig import opendss
from rig.bench import act
from rig.scenarios import plant, simulate, steady
from voltroom_simulator.analysis import loading
from voltroom_simulator.analysis.expectations import Expectations, verdicts


def loading_pct(simulation):
    values = simulation.state.tables["branch"]["loading_pct"]
    return dict(zip(simulation.model.feeder.branch_names, values, strict=True))


@pytest.mark.parametrize("tap", [-3, 0, 3])
def test_a_balanced_feeders_loading_is_pandapowers(tmp_path, tap):
    import pandapower as pp

    net = pp.create_empty_network()
    high, low, end = (pp.create_bus(net, kv) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high, vm_pu=1.04)
    pp.create_transformer(net, high, low, "25 MVA 110/20 kV", tap_pos=tap)
    pp.create_line_from_parameters(net, low, end, 4, 0.2, 0.3, 0, 0.3)
    pp.create_load(net, end, 9, 4)
    pp.to_json(net, str(file := tmp_path / "net.json"))
    pp.runpp(net, numba=False)
    found = loading_pct(simulate(steady(load_scale=1, pv=[], feeder=str(file))))
    assert found["1-2"] == approx(net.res_line.loading_percent[0], rel=1e-4)
    assert found["0-1"] == approx(net.res_trafo.loading_percent[0], rel=2e-3)


def test_an_opendss_feeders_loading_is_the_engines_current_after_taps_and_switches_move():
    simulation = simulate(steady(0, 1, [plant(76, 100)], feeder=str(opendss.published(123))))
    taps = simulation.grid.positions.regulator
    act(simulation, "load", scale=0.2)
    for step in range(12):
        if step == 10:
            assert simulation.grid.positions.regulator != taps
            act(simulation, "switch", id="sw5", closed=False)
        simulation.advance()
        dss, found = simulation.grid._network.engine.dss, loading_pct(simulation)
        dss.Circuit.SetActiveElement("line.l115")
        amperes = dss.CktElement.CurrentsMagAng()[0:6:2]
        assert [found[f"149.{n}-1.{n}"] for n in (1, 2, 3)] == approx(np.array(amperes) / 4)
        dss.Circuit.SetActiveElement("transformer.reg1a")  # 5,000 kVA at 4.16 kV
        amperes = dss.CktElement.CurrentsMagAng()[8]
        assert found["150.1-150r.1"] == approx(100 * amperes * 4.16 * 3**0.5 / 5000, rel=1e-4)
    assert found["97.1-197.1"] == 0


def rated_line(folder, **more):
    """1,000 kW at the end of a line with next to no impedance, which is rated at 1,250 kVA."""
    file = folder / "line.csv"
    file.write_text("from,to,r_ohm,x_ohm,p_kw,q_kvar,rating_kva\n1,2,1e-4,1e-4,1000,0,1250\n")
    return simulate(steady(0, 1, [], feeder=str(file), kv=11, **more))


def test_an_overload_raises_an_alarm_and_fails_an_expectation(tmp_path):
    simulation, events = rated_line(tmp_path), []
    for scale in (1, 1.5, 1.5, 1.5, 1):
        act(simulation, "load", scale=scale)
        assert ("overload" in simulation.advance().alarms) == (scale > 1)
        events += [each for each in simulation.take_events() if each.kind == "overload"]
    assert [each.message for each in events] == [
        "Branch 1-2 is at 120.0 % of its rating.",
        "No branch is above its rating any more.",
    ]
    summary = simulation.totals.summary()
    assert (summary["loading_max_pct"], summary["overload_s"]) == approx((120, 30), rel=1e-5)
    assert summary["loading_10min_max_pct"] == approx(np.sqrt((80**2 + 120**2) / 2), rel=1e-5)
    expected = Expectations(loading_max_pct=121, overload_s=20)
    assert [each.passed for each in verdicts(expected, summary)] == [True, False]


@pytest.mark.parametrize("step_s, most_values", [(5, 1000), (5, 1), (240, 1000), (900, 1000)])
def test_thermal_loading_is_the_rms_over_ten_minutes(tmp_path, monkeypatch, step_s, most_values):
    monkeypatch.setattr(loading, "_MOST_VALUES", most_values)
    simulation = rated_line(tmp_path, step_s=step_s)
    scales = [1.0, *np.random.default_rng(1).uniform(0.2, 2, 300)]
    for scale in scales[1:]:
        act(simulation, "load", scale=scale)
        simulation.advance()
    by_second = pd.Series(np.repeat(80 * np.array(scales), step_s))
    at_step_ends = (by_second**2).rolling(600).mean()[step_s - 1 :: step_s]
    found = simulation.totals.summary()["loading_10min_max_pct"]
    assert found == approx(at_step_ends.max() ** 0.5, rel=1e-5 if most_values > 1 else 5e-3)


def test_a_feeder_with_no_ratings_has_no_loading():
    summary = simulate(steady()).totals.summary()
    assert (summary["loading_max_pct"], summary["overload_s"]) == (None, 0)
