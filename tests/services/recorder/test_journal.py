import json

from rig.recordings import Recording
from rig.scenarios import steady
from voltroom.protocols.mqtt.link import Message
from voltroom.recorder.indexer import MessageIndexer
from voltroom.recorder.journal import Entry, Journal


def with_band(model, high_pu):
    return json.dumps(json.loads(model) | {"band_pu": [0.9, high_pu]}).encode()


def test_a_changed_model_is_kept_from_the_step_that_it_holds_for(journal):
    recording = Recording(journal, steady()).play(3)
    for high_pu in (1.07, 1.08, 1.07, 1.07):
        recording.hear("model", with_band(recording.model, high_pu))
    recording.play(2)
    assert [entry.step for entry in journal.entries("run-1", "model")] == [0, 3, 3, 3]
    assert journal.newest("run-1", "model", 2).payload == recording.model
    assert journal.newest("run-1", "model", 4).payload == with_band(recording.model, 1.07)
    assert journal.model("run-1")["band_pu"] == [0.95, 1.05]
    assert [run["steps"] for run in journal.runs()] == [5]
    assert journal.newest("run-1", "state", 10**30).step == 4
    assert journal.newest("run-1", "state", -1) is None


def test_a_restarted_recorder_knows_the_model_that_the_broker_repeats(journal):
    recording = Recording(journal, steady()).play(2)
    changed = with_band(recording.model, 1.07)
    recording.hear("model", changed)
    recording.play(2)
    indexer = MessageIndexer(journal.latest_of_each_feeder())
    assert indexer.entries(Message("ieee33", "model", changed, True), 1.0, 1.0) == []
    (entry,) = indexer.entries(Message("ieee33", "model", recording.model, True), 1.0, 1.0)
    assert entry.step == 4


def test_a_slow_reader_does_not_make_sqlites_log_grow(journal, tmp_path):
    """As a replay does beside a recorder. SQLite reuses its log from 1,000 pages, or 4 MB, on."""

    def write(steps):
        for step in steps:
            journal.append([Entry("a", "r", "state", step, "", 0, 0, None, bytes(100_000))])

    write(range(10))
    with Journal(tmp_path) as reader:
        replayed = reader.entries_after("r", 0)
        first = next(replayed)
        write(range(10, 160))
        assert (tmp_path / "journal.sqlite-wal").stat().st_size < 5_000_000
        assert [entry.step for _, entry in (first, *replayed)] == list(range(10))
