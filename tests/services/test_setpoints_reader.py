import json

import pytest

from voltroom.messages.setpoints import SetpointsReader, decode_setpoints
from voltroom_simulator.base.errors import InputError


def message(step, **commands):
    return json.dumps({"step": step, "pv": commands}).encode()


def test_a_repeated_command_is_the_same_object_and_a_changed_one_is_new():
    reader = SetpointsReader()
    first = reader.decode(message(1, a={"q_kvar": 1}, b={"q_kvar": 2}))
    second = reader.decode(message(2, a={"q_kvar": 1}, b={"q_kvar": 3}))
    assert second.pv["a"] is first.pv["a"]
    assert (second.step, second.pv["b"].q_kvar) == (2, 3)


@pytest.mark.parametrize("payload", [message(5.0), b"\xef\xbb\xbf" + message(5) + b"\r\n"])
def test_a_step_written_as_a_float_or_a_file_saved_on_windows_is_taken(payload):
    assert SetpointsReader().decode(payload).model_dump_json(include={"step"}) == '{"step":5}'


@pytest.mark.parametrize(
    "payload",
    [
        message(2, a={"q_kvar": True}),  # equal to the last one, in Python
        message(2, a={"q_kvar": float("nan")}),
        message(2, a={"q_kva": 1}),
        message(2, a=None),
        message(2.5, a={"q_kvar": 1}),
        message(True, a={"q_kvar": 1}),
        message(-1, a={"q_kvar": 1}),
        message(10**30, a={"q_kvar": "x"}),
        b'{"pv": []}',
        b"[]",
        b"{",
    ],
)
def test_a_bad_message_is_refused_as_if_none_had_come_before(payload):
    reader = SetpointsReader()
    reader.decode(message(1, a={"q_kvar": 1}))
    with pytest.raises(InputError) as expected:
        decode_setpoints(payload)
    with pytest.raises(InputError) as refusal:
        reader.decode(payload)
    assert str(refusal.value) == str(expected.value)
