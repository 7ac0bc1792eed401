"""Comparing a database with the journal. The journal is read here with SQLite and json alone."""

import json
import sqlite3
from collections import Counter
from contextlib import closing
from datetime import datetime


def journalled(data_dir, run, kind):
    with closing(sqlite3.connect(data_dir / "journal.sqlite", timeout=30)) as journal:
        select = "SELECT payload FROM message WHERE run = ? AND kind = ? ORDER BY step, id"
        return [json.loads(payload) for (payload,) in journal.execute(select, (run, kind))]


def assert_same_as_journal(influx, database, data_dir, run):
    """Every point is there once, with its exact values. Returns the steps."""

    def stored(measurement):
        return influx.rows(f"SELECT * FROM \"{measurement}\" WHERE run = '{run}'", database)

    model, states = journalled(data_dir, run, "model")[0], journalled(data_dir, run, "state")
    states = [state | state.get("truth", {}) for state in states]
    for table, tag in (("bus", "bus"), ("pv", "plant")):
        names = list(states[0][table])
        expected = [
            (state["step"], id_, *(state[table][name][k] for name in names))
            for state in states
            for k, id_ in enumerate(model[table]["id"])
        ]
        found = [(row["step"], row[tag], *(row[name] for name in names)) for row in stored(table)]
        assert sorted(found) == sorted(expected), table
    assert [(row["feeder"], row["sim_time_s"], row["loss_kw"]) for row in stored("feeder")] == [
        (model["name"], datetime.fromisoformat(state["time"]).timestamp(), state["loss_kw"])
        for state in states
    ]
    setpoints = journalled(data_dir, run, "setpoints")
    assert len(stored("controller")) == len(setpoints)
    asked = [(row["step"], row["plant"], row.get("q_kvar")) for row in stored("setpoint")]
    assert Counter(asked) == Counter(
        (each["step"], plant, command.get("q_kvar"))
        for each in setpoints
        for plant, command in each["pv"].items()
    )
    text = sorted(event["message"] for event in journalled(data_dir, run, "events"))
    assert sorted(row["message"] for row in stored("event")) == text
    return [state["step"] for state in states]
