"""Which parts of a run go into its checkpoint, and putting them back."""

from collections import deque
from contextlib import suppress

from voltroom import messages
from voltroom.simulator.actions import OperatorActions
from voltroom.simulator.checkpoint import Checkpoint, Saved
from voltroom.simulator.pace import Pace
from voltroom.simulator.setpoint_handler import SetpointHandler
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.simulation import Simulation


def save(
    checkpoint: Checkpoint, simulation: Simulation, pace: Pace, desk: SetpointHandler, state: bytes
) -> None:
    progress = {
        "step": simulation.state.step,
        "alarms": simulation.state.alarms,
        "totals": simulation.totals.totals(),
        "speed": pace.speed,
        "paused": pace.paused,
        "setpoints_step": desk.obeyed_step,
    }
    checkpoint.save(progress, desk.obeyed, state)


def restore(saved: Saved, simulation: Simulation, operations: OperatorActions, pace: Pace) -> None:
    """Bring a new simulation to the saved step, without solving those before it."""
    progress, actions = saved.progress, deque(saved.actions)

    def act_before(end_step: int) -> None:
        while actions and actions[0][0] < end_step:
            step, action, upload = actions.popleft()
            simulation.skip_to(step)
            operations.do(action, upload)

    if saved.setpoints:  # at their own step, so that they expire when they would have
        act_before(progress["setpoints_step"])
        simulation.skip_to(progress["setpoints_step"])
        with suppress(InputError):
            simulation.apply(messages.decode_setpoints(saved.setpoints))
    act_before(progress["step"])
    simulation.skip_to(progress["step"])
    simulation.settle(progress["alarms"])
    simulation.totals.restore(progress["totals"])
    act_before(progress["step"] + 1)
    simulation.take_events()  # all of these were told at the time
    pace.speed, pace.paused = progress["speed"], progress["paused"]
