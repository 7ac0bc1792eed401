"""The setpoints topic."""

from collections.abc import Sequence
from contextlib import suppress

import orjson

from voltroom.messages.wire import decode
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.points import POINTS, Point
from voltroom_simulator.model.setpoints import PlantCommand, Setpoints

MAX_BYTES = 8_000_000


def encode_setpoints(setpoints: Setpoints) -> bytes:
    return setpoints.model_dump_json(exclude_none=True).encode()


def decode_setpoints(payload: bytes, points: Sequence[Point] = POINTS) -> Setpoints:
    """`points` are a model's, for a reader in which its kinds of device are not registered."""
    if len(payload) > MAX_BYTES:
        raise InputError(f"it has {len(payload):,} bytes, and the limit is {MAX_BYTES:,}.")
    return decode(Setpoints, payload, points=points)


class SetpointsReader:
    """A command that repeats the plant's last is not checked again, and stays the same object.

    The simulation and the state's `in_force` have nothing to do for an object that they know.
    """

    def __init__(self) -> None:
        self._last: dict[str, tuple[bytes, PlantCommand]] = {}

    def decode(self, payload: bytes) -> Setpoints:
        if len(payload) <= MAX_BYTES:
            with suppress(ValueError, TypeError, LookupError, AttributeError):
                return self._decode_well_formed(payload)
        return decode_setpoints(payload)  # which has the words for what is wrong

    def _decode_well_formed(self, payload: bytes) -> Setpoints:
        fields = orjson.loads(payload)
        commands = fields["pv"]
        # As text, since in Python `true` equals 1.
        texts = {plant: orjson.dumps(command) for plant, command in commands.items()}
        for plant, text in texts.items():
            if (last := self._last.get(plant)) and last[0] == text:
                commands[plant] = last[1]
        setpoints = Setpoints.model_validate(fields)
        self._last = {plant: (texts[plant], command) for plant, command in setpoints.pv.items()}
        return setpoints
