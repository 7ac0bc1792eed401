"""What the shipper keeps between batches."""

import pytest

from rig.recordings import Recording
from rig.scenarios import steady
from voltroom.recorder.influx import line_protocol
from voltroom.recorder.influx import shipper as shipping
from voltroom.recorder.influx.server import Server
from voltroom.recorder.influx.settings import InfluxSettings


@pytest.fixture
def shipper(journal):
    """It only builds batches, so its server is never asked."""
    return shipping.Shipper(journal, Server(InfluxSettings("http://127.0.0.1:1")), print)


@pytest.fixture
def models_read(journal):
    queries = []
    journal.database.set_trace_callback(queries.append)
    return lambda: sum("kind = 'model'" in query for query in queries)


def test_twenty_feeders_in_turn_have_their_models_read_once(journal, shipper, models_read):
    runs = [Recording(journal, steady(name=f"f{k}"), f"run-{k}").run for k in range(20)]
    for run in runs * 2:
        assert shipper.batch_after(run, 0).lines
    assert models_read() == 20


def test_a_run_that_has_gone_quiet_is_forgotten(journal, shipper, models_read, monkeypatch):
    monkeypatch.setattr(shipping, "IDLE_RUN_KEPT_S", -1.0)
    old, new = (Recording(journal, steady(name=run), run).run for run in ("old", "new"))
    for run in (old, new, old):
        shipper.batch_after(run, 0)
    assert models_read() == 3


def test_the_modbus_trace_is_passed_over_with_no_request(journal, shipper):
    run = Recording(journal, steady()).play(1).run
    shipper.cursor.advance(run, shipper.batch_after(run, 0).last_id, {})
    journal.append([journal.newest(run, "state")._replace(kind="modbus")])
    list(shipper.ship(run))
    assert shipper.cursor.waiting(run) == 0


def test_lines_are_the_same_however_batches_are_cut_or_repeated(journal, shipper, monkeypatch):
    run = Recording(journal, steady()).play(5).run
    whole = shipper.batch_after(run, 0).lines
    monkeypatch.setattr(shipping, "BATCH_BYTES", 1)
    befores = [0, *whole][:-1]
    for order in (befores, befores[::-1]):
        singly = [shipper.batch_after(run, before).lines for before in order]
        assert {key: lines for each in singly for key, lines in each.items()} == whole


def test_a_long_table_has_each_value_in_its_own_row():
    rows = range(2501)
    columns = {"a": [k + 0.5 for k in rows], "b": [k if k % 7 == 0 else None for k in rows]}
    when = line_protocol.moment(3, 1.0, 9)
    lines = line_protocol.table([b"m,k=%d" % k for k in rows], columns, when).decode()
    assert lines.splitlines() == [
        f"m,k={k} step=3,sim_time_s=1.0,a={k}.5{f',b={k}' * (k % 7 == 0)} 9" for k in rows
    ]
