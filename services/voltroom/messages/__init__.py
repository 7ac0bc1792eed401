"""The JSON payloads of the MQTT topics, to and from the simulator's own types."""

from voltroom.messages.event import encode_event
from voltroom.messages.model import AnnouncedModel, decode_model, encode_model
from voltroom.messages.setpoints import decode_setpoints, encode_setpoints
from voltroom.messages.state import StateMessage, decode_state, encode_state

__all__ = [
    "AnnouncedModel",
    "StateMessage",
    "decode_model",
    "decode_setpoints",
    "decode_state",
    "encode_event",
    "encode_model",
    "encode_setpoints",
    "encode_state",
]
