import pytest

from rig.influx import InfluxDB
from voltroom.recorder.influx.server import Server
from voltroom.recorder.influx.settings import InfluxSettings
from voltroom.recorder.influx.shipper import Shipper
from voltroom.recorder.journal import Journal


@pytest.fixture
def journal(tmp_path):
    with Journal(tmp_path) as opened:
        yield opened


@pytest.fixture(scope="session")
def influx(tmp_path_factory):
    """Shared, so each test names a database of its own."""
    server = InfluxDB(tmp_path_factory.mktemp("influx")).start()
    yield server
    server.stop()


@pytest.fixture
def database(tmp_path):
    return tmp_path.name


@pytest.fixture
def ship(journal, database):
    """Ships every run to a URL, and returns the reasons for what was set aside."""

    def to(url, **settings):
        reasons = []
        server = Server(InfluxSettings(url, database, **settings))
        shipper = Shipper(journal, server, lambda run, count, reason: reasons.append(reason))
        for run in journal.run_ids():
            shipper.retry_set_aside(run)
            list(shipper.ship(run))
        return reasons

    return to
