"""What a real InfluxDB holds once a journal has been shipped."""

import json
import time
from datetime import datetime

from hypothesis import given, settings
from hypothesis import strategies as st

from rig.recordings import Recording
from rig.scenarios import cloudy, plant, steady
from rig.shipped import assert_same_as_journal
from voltroom.recorder.influx import line_protocol, shipper
from voltroom_simulator.model.protection_settings import ieee1547_protection
from voltroom_simulator.model.setpoints import PlantCommand

IDS = ["a b", "a,b", 'say "x', "it's", "a=b", "โรงไฟฟ้า ๑", r"C:\pv\1", "#1", 'x=1,y="2" 3']


def changed_state(recording, **changes):
    return json.dumps(json.loads(recording.state()) | changes).encode()


def test_two_runs_of_one_day_in_one_instant_keep_every_step(journal, influx, database, ship):
    now_s = time.time()
    for run in ("first", "second"):
        Recording(journal, cloudy(), run).play(25, published_s=now_s)
    assert ship(influx.url) == []
    for run in ("first", "second"):
        assert assert_same_as_journal(influx, database, journal.path.parent, run) == [*range(25)]
    recent = "SELECT count(v_pu) FROM bus WHERE time > now() - 15m AND time <= now()"
    assert influx.rows(recent, database)[0]["count"] == 2 * 25 * 33
    start_s = datetime.fromisoformat(journal.model("first")["start"]).timestamp()
    assert time.gmtime(start_s).tm_year == 2007
    simulated = f"SELECT step FROM feeder WHERE sim_time_s = {start_s + 70}"
    assert [row["step"] for row in influx.rows(simulated, database)] == [7, 7]


def test_awkward_ids_come_back_unchanged(journal, influx, database, ship, tmp_path):
    table = tmp_path / "feeder.csv"
    quoted = ['"{}"'.format(each.replace('"', '""')) for each in IDS]
    rows = "".join(f"1,{bus},0.1,0.1,10,5\n" for bus in quoted)
    table.write_text(f"from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar\n{rows}", encoding="utf-8")
    plants = [plant(each, 100, id=each) for each in IDS]
    name = 'สาย 1, "a"=b'
    Recording(journal, steady(feeder=str(table), kv=11, pv=plants, name=name)).play(3)
    assert ship(influx.url) == []
    assert_same_as_journal(influx, database, tmp_path, "run-1")
    for key, expected in (("plant", IDS), ("bus", ["1", *IDS]), ("feeder", [name])):
        found = influx.rows(f"SHOW TAG VALUES WITH KEY = {key}", database)
        assert {row["value"] for row in found} == set(expected)


@settings(max_examples=25)
@given(texts=st.lists(st.text("ab ,=\"'\\#ก\t\n", min_size=1, max_size=6), min_size=1, max_size=20))
def test_no_text_breaks_out_of_its_line(influx, texts):
    start, now_ns = f"text{time.time_ns()}", time.time_ns()
    lines = (
        line_protocol.point(
            line_protocol.series(start, id=text),
            {"said": text},
            line_protocol.moment(k, 0, now_ns + k),
        )
        for k, text in enumerate(texts)
    )
    influx.write(b"".join(lines), "texts")
    rows = influx.rows(f"SELECT * FROM {start}", "texts")
    assert [row["said"] for row in rows] == [text.replace("\n", " ") for text in texts]
    assert [row["id"].replace("⧵", "\\") for row in rows] == [
        text.replace("\n", r"\n") for text in texts
    ]


def test_fields_that_the_shipper_has_never_seen_are_shipped(journal, influx, database, ship):
    recording = Recording(journal, steady())
    plants = json.loads(recording.state())["pv"] | {"mood": ["calm"] * 5 + [None], "up": [True] * 6}
    extras = {
        "wind": {"speed_m_s": 3, "gust_m_s": [*range(33)], "orders": [5, 7]},
        "cells": {"id": ["a", "b"], "bus": ["2", "3"], "charge_kwh": [1.5, None]},
    }
    recording.hear("state", changed_state(recording, pv=plants, tide_m=2, extras=extras))
    assert ship(influx.url) == []

    def column(field, measurement):
        rows = influx.rows(f'SELECT step, "{field}" FROM {measurement} GROUP BY *', database)
        return [row[field] for row in rows]

    assert column("tide_m", "feeder") == [2] and column("speed_m_s", "wind") == [3]
    assert column("mood", "pv") == ["calm"] * 5 + [None] and column("up", "pv") == [1] * 6
    assert (
        influx.rows("SELECT gust_m_s FROM wind_bus WHERE bus = '18'", database)[0]["gust_m_s"] == 17
    )
    assert column("orders", "wind_item") == [5, 7]
    assert column("charge_kwh", "cells") == [1.5, None] and column("bus", "cells") == ["2", "3"]
    kinds = {row["fieldType"] for row in influx.rows("SHOW FIELD KEYS", database)}
    assert kinds == {"float", "string"}


def test_a_section_that_is_repeated_is_shipped_at_its_own_step(journal, influx, database, ship):
    recording = Recording(journal, steady())
    for step in range(4):
        extras = {"wind": {"step": step // 3 * 2, "speed_m_s": 3}}
        recording.hear("state", changed_state(recording, step=step, extras=extras))
    assert ship(influx.url) == []
    rows = influx.rows("SELECT step, sim_time_s FROM wind", database)
    state_3_s = recording.simulation.state.time.timestamp()
    assert [row["step"] for row in rows] == [0, 2]
    assert rows[1]["sim_time_s"] == state_3_s - recording.simulation.scenario.step_s


def test_every_kind_of_curve_and_setting_of_a_command_is_shipped(journal, influx, database, ship):
    curves = {
        "volt_var": {"v_pu": [0.9 + k / 50 for k in range(8)], "q_kvar": [*range(8)]},
        "volt_watt": {"v_pu": [1.05, 1.1], "p_kw": [90, 0]},
        "watt_var": {"p_kw": [0, 50, 90], "q_kvar": [0, 0, -9]},
        "watt_pf": {"p_kw": [0, 90], "power_factor": [1, -0.9]},
        "volt_pf": {"v_pu": [0.9, 1.1], "power_factor": [0.9, -0.9]},
    }
    known = PlantCommand.model_json_schema()["$defs"]
    assert len(curves) == sum(
        "response_s" in each.get("properties", ()) and "minItems" in str(each)
        for each in known.values()
    )
    command = curves | ieee1547_protection("III").model_dump(mode="json") | {"connected": True}
    Recording(journal, steady()).hear("setpoints", json.dumps({"pv": {"pv17": command}}).encode())
    assert ship(influx.url) == []
    assert influx.rows("SELECT connected FROM setpoint", database)[0]["connected"] == 1
    for kind, axes in curves.items():
        rows = influx.rows(f"SELECT * FROM curve WHERE kind = '{kind}'", database)
        corners = {tuple(row[axis] for axis in axes) for row in rows}
        assert corners == set(zip(*axes.values(), strict=True))


def test_a_plants_own_curve_is_shipped(journal, influx, database, ship):
    recording = Recording(journal, steady())
    curve = {"v_pu": [0.95, 1.05], "q_kvar": [9, -9]}
    recording.hear("state", changed_state(recording, in_force={"pv17": {"volt_var": curve}}))
    assert ship(influx.url) == []
    rows = influx.rows("SELECT v_pu, q_kvar FROM curve WHERE plant = 'pv17'", database)
    assert {(row["v_pu"], row["q_kvar"]) for row in rows} == {(0.95, 9), (1.05, -9)}
    assert not influx.rows("SHOW MEASUREMENTS WITH MEASUREMENT =~ /in_force/", database)


def test_a_state_with_no_solution_is_shipped_without_its_voltages(journal, influx, database, ship):
    Recording(journal, steady(load_scale=20)).play(2)
    assert ship(influx.url) == []
    rows = influx.rows("SELECT solved, v_min_pu FROM feeder", database)
    assert [(row["solved"], row["v_min_pu"]) for row in rows] == [(0, None)] * 2


def test_simulated_time_follows_a_jump_across_batches(journal, influx, database, ship, monkeypatch):
    monkeypatch.setattr(shipper, "BATCH_BYTES", 1)
    recording = Recording(journal, steady()).play(1)
    recording.hear("state", changed_state(recording, time="2007-04-20T00:00:00Z"))
    ship(influx.url)
    recording.hear("setpoints", b'{"step": 1}')
    ship(influx.url)
    (row,) = influx.rows("SELECT sim_time_s FROM controller WHERE step = 1", database)
    assert row["sim_time_s"] == 1_177_027_200


def test_a_strangers_messages_cannot_spoil_a_field(journal, influx, database, ship):
    recording = Recording(journal, steady()).play(1)
    for payload in (
        b"not json",
        b'{"pv": {"pv10": {"q_kvar": "much"}}}',
        b'{"pv": {"nobody": {"q_kvar": 1}}}',
        b'{"why": {"fault": 1, "binding": 2, "holds_band": "yes", "plants": {"pv10": 1}}}',
    ):
        recording.hear("setpoints", payload)
    for payload in (b"\xff", b"[1]", b'{"message": 5, "kind": "", "upload": "AAAA"}'):
        recording.hear("events", payload)
    recording.play(1)
    assert ship(influx.url) == []
    assert len(influx.rows("SELECT fault FROM controller", database)) == 3
    details = [
        row["details"]
        for row in influx.rows("SELECT * FROM event WHERE kind = 'unknown'", database)
    ]
    assert details == ["{}"] * 3
