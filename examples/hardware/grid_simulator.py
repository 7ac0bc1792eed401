"""Gives the stand-in the voltage of its place in the feeder. Drive your AC source here instead.

.venv/bin/python examples/hardware/grid_simulator.py [PORT]
"""

import json
import sys

import paho.mqtt.client as mqtt


def on_message(client, _, message):
    state = json.loads(message.payload)
    if v_pu := state["extras"]["external"]["v_pu"][0]:
        action = {"do": "source_voltage", "v_pu": v_pu}
        client.publish("voltroom/stand_in/actions", json.dumps({"action": action}))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda *_: client.subscribe("voltroom/feeder/state")
client.on_message = on_message
client.connect_async("127.0.0.1", int(sys.argv[1]) if len(sys.argv) > 1 else 1883)
client.loop_forever(retry_first_connection=True)
