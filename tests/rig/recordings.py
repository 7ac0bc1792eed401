"""Runs journalled without a broker, so that a test of what comes after starts no process."""

import time

from rig.scenarios import simulate
from voltroom import messages
from voltroom.protocols.mqtt.link import Message
from voltroom.recorder.indexer import MessageIndexer
from voltroom_controllers.base import answer
from voltroom_controllers.registry import make_controller


class Recording:
    def __init__(self, journal, tables, run="run-1"):
        self.run, self.simulation = run, simulate(tables)
        self.feeder = self.simulation.scenario.feeder_name
        self._journal, self._indexer = journal, MessageIndexer()
        self._controller = make_controller(
            self.simulation.scenario.controller, self.simulation.model
        )
        self._events = 0
        self.model = messages.encode_model(run, self.simulation)
        self.hear("model", self.model)

    def hear(self, kind, payload):
        entries = self._indexer.entries(
            Message(self.feeder, kind, payload, False), time.time(), time.monotonic()
        )
        self._journal.append(entries)

    def state(self, published_s=None):
        timing = {"published_s": published_s or time.time()}
        return messages.encode_state(self.run, self.simulation.state, timing)

    def play(self, steps, published_s=None):
        for _ in range(steps):
            state = self.simulation.state
            self.hear("state", self.state(published_s))
            for event in self.simulation.take_events():
                self._events += 1
                where = self.run, f"simulator-{self._events}", state.step, state.time
                self.hear("events", messages.encode_event(*where, event))
            setpoints = answer(self._controller, state).message()
            self.hear("setpoints", messages.encode_setpoints(setpoints))
            self.simulation.apply(setpoints)
            self.simulation.advance()
        return self
