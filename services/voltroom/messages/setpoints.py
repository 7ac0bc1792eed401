"""The setpoints topic."""

from voltroom.messages.wire import decode
from voltroom_simulator.errors import InputError
from voltroom_simulator.inverters.commands import Setpoints

MAX_BYTES = 8_000_000


def encode_setpoints(setpoints: Setpoints) -> bytes:
    return setpoints.model_dump_json(exclude_none=True).encode()


def decode_setpoints(payload: bytes) -> Setpoints:
    if len(payload) > MAX_BYTES:
        raise InputError(f"it has {len(payload):,} bytes, and the limit is {MAX_BYTES:,}.")
    return decode(Setpoints, payload)
