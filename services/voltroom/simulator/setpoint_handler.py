"""The simulator's end of the setpoints topic: what is obeyed, and what is refused."""

from voltroom.messages.setpoints import SetpointsReader
from voltroom.protocols.mqtt.link import Message
from voltroom.simulator.anomalies import RivalWatch
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.events import Event
from voltroom_simulator.simulation import Simulation


class SetpointHandler:
    def __init__(self, simulation: Simulation, run: str) -> None:
        self.obeyed, self.obeyed_step = b"", 0  # the last message, and the step at which it came
        self._simulation, self._run = simulation, run
        self._first_step, self._first_answer = simulation.state.step, b""
        self._reader, self._rivals = SetpointsReader(), RivalWatch()

    def take(self, message: Message, lockstep: bool) -> tuple[int | None, list[Event]]:
        """The step that is now answered, if any, and what is worth telling. Raises `InputError`."""
        # Each repeat of the first state may be answered. Taking those again would make runs differ.
        if self._first_answer and message.payload == self._first_answer:
            return None, []
        if message.retained:
            raise InputError("stale: the broker kept it from before. Do not retain setpoints.")
        setpoints = self._reader.decode(message.payload)
        if setpoints.via:
            return None, []
        if setpoints.run not in (None, self._run):
            raise InputError(f"stale: it is for another run. This one is {self._run}.")
        if lockstep and setpoints.step is None:
            raise InputError('in lockstep it needs "step", the state that it answers.')
        self._simulation.apply(setpoints)
        self.obeyed, self.obeyed_step = message.payload, self._simulation.state.step
        if lockstep and setpoints.step == self._first_step:
            self._first_answer = message.payload
        answered = self.obeyed_step if setpoints.step is None else setpoints.step
        return answered, [*self._simulation.take_events(), *self._rivals.events(setpoints)]
