"""What a feeder may be called."""

import re

NOT_IN_A_TOPIC = re.compile(r"[/+#\x00-\x1f\x7f-\x9f\ud800-\udfff\ufdd0-\ufdef\ufffe\uffff]")


def checked_name(name: str) -> str:
    """A feeder's name is one level of an MQTT topic."""
    if not name or NOT_IN_A_TOPIC.search(name):
        raise ValueError(f"{name!r} cannot be part of an MQTT topic. Leave out /, + and #.")
    return name
