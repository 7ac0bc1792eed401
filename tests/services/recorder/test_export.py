"""`voltroom export`'s tables, against the journal's own messages."""

import json

import pytest

from rig.recordings import Recording
from rig.scenarios import cloudy, steady
from rig.shipped import journalled
from voltroom.recorder.export import table_rows
from voltroom_simulator.base.errors import InputError


def exported(journal, table):
    header, *rows = table_rows(journal, "run-1", table)
    assert len(set(header)) == len(header)
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_true_and_reported_values_positions_and_actions_are_exported(journal, tmp_path):
    action = {"do": "frequency", "hz": 59.9}
    tables = cloudy(
        link=[{"direction": "measurements", "v_noise": 0.001}],
        capacitor=[{"id": "c30", "bus": "30", "kvar": 300}],
        schedule=[action | {"at_s": 10}],
    )
    Recording(journal, tables).play(4)
    rows = exported(journal, "states")
    for row, state in zip(rows, journalled(tmp_path, "run-1", "state"), strict=True):
        assert row["bus.18.v_pu"] == state["truth"]["bus"]["v_pu"][17]
        assert row["reported_bus.18.v_pu"] == state["bus"]["v_pu"][17]
        assert (row["pv.pv17.status"], row["capacitor.c30.position"]) == ("on", 1)
    assert rows[-1]["bus.18.v_pu"] != rows[-1]["reported_bus.18.v_pu"]
    assert [row["frequency_hz"] for row in rows[2:]] == [59.9, 59.9]
    (event,) = (row for row in exported(journal, "events") if row["kind"] == "action")
    assert json.loads(event["details"]).items() >= {"action": action, "by": "schedule"}.items()


def test_a_section_that_appears_late_gets_its_columns(journal):
    recording = Recording(journal, steady()).play(1)
    extras = {
        "wind": {"speed_m_s": 3, "bus": {"gust_m_s": [*range(33)]}},
        "cells": {"id": ["a", "b"], "charge_kwh": [1.5, 0]},
    }
    state = json.loads(recording.state()) | {"extras": extras}
    recording.hear("state", json.dumps(state).encode())
    names = "wind.speed_m_s", "wind_bus.18.gust_m_s", "cells.b.charge_kwh"
    cells = [[row[name] for name in names] for row in exported(journal, "states")]
    assert cells == [[None, None, None], [3, 17, 0]]


def test_a_state_that_does_not_fit_its_model_is_named(journal):
    recording = Recording(journal, steady()).play(1)
    state = json.loads(recording.state()) | {"bus": {"v_pu": [1.0]}}
    recording.hear("state", json.dumps(state).encode())
    with pytest.raises(InputError, match="step 1 cannot be read: bus has 1 values"):
        exported(journal, "states")


def test_an_export_does_not_replace_the_journal(journal, voltroom, tmp_path):
    Recording(journal, steady()).play(2)
    assert (
        "would replace" in voltroom("export", "--data-dir", tmp_path, "-o", journal.path).refusal()
    )
    assert len(journalled(tmp_path, "run-1", "state")) == 2
