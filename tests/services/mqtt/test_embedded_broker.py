import socket

import pytest

from rig.scenarios import steady, write
from rig.waiting import until


@pytest.fixture
def port(voltroom, tmp_path):
    return voltroom.run(write(tmp_path, steady()), "--speed", 100).mqtt_port


def test_a_new_client_gets_only_the_retained_messages_that_it_asks_for(port, watch):
    assert watch(port).first("model")["name"] == "ieee33"
    newcomer = watch(port, ["voltroom/ieee33/state"])
    until(lambda: len(newcomer.all("state")) > 2)
    assert {message.topic for message in newcomer.heard} == {"voltroom/ieee33/state"}


def test_messages_sent_just_before_leaving_are_delivered(port, watch):
    watcher = watch(port, ["t"])
    with socket.create_connection(("127.0.0.1", port)) as client:
        client.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x3c\x00\x01c")  # CONNECT
        assert client.recv(4) == b"\x20\x02\x00\x00"
        publishes = b"".join(b"\x30\x04\x00\x01t" + bytes([k]) for k in range(50))
        client.sendall(publishes + b"\xe0\x00")  # and DISCONNECT
    until(lambda: len(watcher.heard) == 50, 10)
    assert [message.payload[0] for message in watcher.heard] == list(range(50))
