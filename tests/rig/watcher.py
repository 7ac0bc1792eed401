import json
import threading

import paho.mqtt.client as paho

from rig.waiting import accepts, until


class Watcher:
    """An MQTT client that shares no code with the product, and keeps all that it hears."""

    def __init__(self, port, topics=("voltroom/#",)):
        self.received = []
        subscribed = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe([(topic, 1) for topic in topics])
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, message: self.received.append(message)
        client.reconnect_delay_set(1, 1)
        until(lambda: accepts(port))
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert subscribed.wait(60)

    def all(self, kind, /, **matching):
        """The payloads so far on topics that end in `kind`, and that have these values."""
        received = [each for each in list(self.received) if each.topic.endswith(f"/{kind}")]
        payloads = [json.loads(each.payload) for each in received]
        return [each for each in payloads if matching.items() <= each.items()]

    def first(self, kind, /, **matching):
        return until(lambda: self.all(kind, **matching))[0]

    def publish(self, topic, payload, retain=False):
        raw = payload if isinstance(payload, bytes | str) else json.dumps(payload)
        self._client.publish(topic, raw, qos=1, retain=retain).wait_for_publish(10)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
