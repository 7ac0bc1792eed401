import numpy as np
import pytest

from rig import scenarios
from rig.opendss import by_bus, lane, plain_engine, simulate
from voltroom.messages import decode_state, encode_state
from voltroom_simulator.analysis.expectations import verdicts
from voltroom_simulator.scenario.actions import parse_action


def engine_unbalance_pct(dss, bus):
    dss.Circuit.SetActiveBus(bus)
    _, positive, negative = dss.Bus.SeqVoltages()
    return 100 * negative / positive


def test_a_state_has_the_engines_ratio_of_sequence_voltages(tmp_path):
    simulation, dss = simulate(lane(tmp_path)), plain_engine(lane(tmp_path))
    _, state = decode_state(encode_state("run", simulation.state, {}), simulation.model)
    published = by_bus(simulation, state.tables["bus"]["unbalance_pct"])
    expected = {bus: engine_unbalance_pct(dss, bus) for bus in ("head", "mid", "gate", "end")}
    for bus, unbalance_pct in expected.items():
        assert published[f"{bus}.2"] == pytest.approx(unbalance_pct, abs=1e-3)
    assert np.isnan(published["farm.2"])
    worst_pct = state.tables["feeder"]["unbalance_max_pct"]
    assert worst_pct == pytest.approx(max(expected.values()), abs=1e-3)


@pytest.mark.parametrize(("limit", "raised"), [({}, True), ({"unbalance_limit_pct": 3}, False)])
def test_one_heavy_phase_raises_the_alarm_and_fails_an_expectation(limit, raised, tmp_path):
    simulation = simulate(lane(tmp_path), expect={"unbalance_max_pct": 2}, **limit)
    alarms = []
    for scale in (1, 7, 1):
        simulation.act(parse_action({"do": "load", "bus": "farm.2", "scale": scale}))
        alarms.append("unbalance" in simulation.advance().alarms)
    assert alarms == [False, raised, False]
    events = [each for each in simulation.take_events() if each.kind == "unbalance"]
    assert [each.details["active"] for each in events] == [True, False] * raised
    dss = plain_engine(lane(tmp_path), "load.farm.kw=1050 kvar=350")
    summary = simulation.totals.summary()
    worst_pct = max(engine_unbalance_pct(dss, bus) for bus in ("mid", "end"))
    assert summary["unbalance_max_pct"] == pytest.approx(worst_pct, abs=1e-3)
    assert [each.passed for each in verdicts(simulation.scenario.expect, summary)] == [False]


def test_a_balanced_feeder_has_none():
    assert scenarios.simulate(scenarios.steady()).totals.summary()["unbalance_max_pct"] == 0
