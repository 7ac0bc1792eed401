"""A controller of your own: each plant pushes its voltage toward 1.0 pu.

voltroom run --controller external
python examples/own_controller.py [PORT]
"""

import json
import sys

import paho.mqtt.client as mqtt

GAIN = 2.0  # share of the rating, per pu of error and per step
plants = {}


def on_message(client, _, message):
    feeder_topic, _, kind = message.topic.rpartition("/")
    body = json.loads(message.payload)
    if kind == "model":
        plants[feeder_topic] = body["pv"]
    elif feeder_topic in plants:
        rated, now, commands = plants[feeder_topic], body["pv"], {}
        for k, plant in enumerate(rated["id"]):
            if body["solved"] and rated["controlled"][k]:
                limit = rated["q_max_kvar"][k]
                q_kvar = now["q_kvar"][k] + GAIN * limit * (1.0 - now["v_pu"][k])
                commands[plant] = {"q_kvar": max(-limit, min(q_kvar, limit))}
        answer = {"step": body["step"], "pv": commands}
        client.publish(f"{feeder_topic}/setpoints", json.dumps(answer))


client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
client.on_connect = lambda *_: client.subscribe([("voltroom/+/model", 0), ("voltroom/+/state", 0)])
client.on_message = on_message
client.connect_async("127.0.0.1", int(sys.argv[1]) if len(sys.argv) > 1 else 1883)
client.loop_forever(retry_first_connection=True)
