import subprocess
from contextlib import ExitStack

import pytest

from rig import needs
from rig.scenarios import plant, steady
from rig.waiting import until
from voltroom import LiveFeeder
from voltroom_simulator.scenario.settings import Scenario


@pytest.fixture
def inverter():
    """Starts mocks from `rig.inverters`."""
    started = []

    def start(kind, **habits):
        started.append(kind(**habits))
        return started[-1]

    yield start
    for device in started:
        device.unplug()


@pytest.fixture
def live(inverter):  # a mock outlasts the feeder that restores it
    """Starts feeders. By default, 1000 kW and 1100 kVA on the source bus, which it cannot move."""
    with ExitStack() as stack:

        def start(serving=None, **tables):
            tables = {"pv": [plant(1, 1000)], "step_s": 100, "ghi_w_m2": 800} | tables
            scenario = Scenario.model_validate(steady(**tables))
            return stack.enter_context(LiveFeeder(scenario, **serving or {}))

        yield start


@pytest.fixture
def serial_pair(tmp_path):
    """Two pseudo-terminals, joined like a null-modem cable."""
    ends = tmp_path / "ours", tmp_path / "theirs"
    socat = subprocess.Popen([needs.program("socat"), *(f"pty,raw,echo=0,link={e}" for e in ends)])
    until(lambda: all(end.exists() for end in ends))
    yield tuple(map(str, ends))
    socat.terminate()
    socat.wait()
