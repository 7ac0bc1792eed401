import numpy as np
import orjson

from voltroom.console.annunciator import Annunciator, reported_conditions, voltage_conditions
from voltroom.console.run_view import MAX_TREND_ROWS, TREND_COLUMNS, Trend


class Panel(Annunciator):
    now_s = 0

    def hold(self, v_pu, seconds):
        for _ in range(seconds):
            self.now_s += 1
            holding = voltage_conditions(np.array([1.0, np.nan, v_pu]), "abc", (0.95, 1.05), self)
            self.update(self.now_s, self.now_s, holding)
        return [(a.id, a.priority, a.active, a.acknowledged) for a in self.alarms]


def test_a_small_excess_waits_ten_seconds_and_a_large_one_does_not():
    panel = Panel()
    assert panel.hold(1.055, 10) == panel.hold(1.0, 1) == panel.hold(1.055, 10) == []
    assert panel.hold(1.055, 1) == [("overvoltage", 2, True, False)]
    assert Panel().hold(0.91, 1) == [("undervoltage", 1, True, False)]


def test_an_alarm_clears_only_beyond_the_deadband_and_after_two_minutes():
    panel = Panel()
    panel.hold(1.06, 20)
    panel.acknowledge("overvoltage")
    assert panel.hold(1.049, 300) == panel.hold(1.047, 119) == [("overvoltage", 2, True, True)]
    assert panel.hold(1.047, 1) == []


def test_ten_minutes_just_inside_the_limit_clear_it_too():
    panel = Panel()
    panel.hold(1.06, 20)
    assert panel.hold(1.0499, 599) == [("overvoltage", 2, True, False)]
    assert panel.hold(1.0499, 1) == panel.hold(1.0499, 50) == [("overvoltage", 2, False, False)]


def test_an_acknowledged_alarm_calls_again_when_it_gets_worse():
    panel = Panel()
    panel.hold(1.06, 20)
    panel.acknowledge(None)
    assert panel.hold(1.09, 1) == [("overvoltage", 1, True, False)]
    panel.hold(1.06, 5)
    assert panel.alarms[0].message == "Bus c reached 1.0900 pu, above 1.05"


def test_a_collapse_leads_the_undervoltage_before_it_even_once_acknowledged():
    panel = Panel()
    panel.hold(0.5, 1)
    panel.update(2, 2, reported_conditions({"no_solution": "Voltage collapse."}))
    panel.acknowledge("no_solution")
    assert [alarm.id for alarm in panel.alarms] == ["no_solution", "undervoltage"]


def test_thirty_returns_are_one_alarm_with_a_count():
    panel = Panel()
    for _ in range(30):
        panel.hold(1.06, 20)
        assert panel.hold(1.0, 130) == [("overvoltage", 2, False, False)]
    assert panel.alarms[0].count == 30


def test_a_long_trend_stays_small_and_keeps_its_start_and_its_peak():
    trend = Trend()
    for step in range(3 * MAX_TREND_ROWS):
        trend.add({"time_s": step, "v_max_pu": 1.2 if step == 1234 else 1.0})
    rows = orjson.loads(orjson.dumps(trend.since(0)))["rows"]
    assert len(rows) <= MAX_TREND_ROWS and (rows[0][0], rows[-1][0]) == (0, 3 * MAX_TREND_ROWS - 1)
    assert max(row[TREND_COLUMNS.index("v_max_pu")] for row in rows) == 1.2
