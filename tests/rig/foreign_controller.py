"""A controller as a program, with habits and faults to order. It uses nothing of Voltroom's.

python foreign_controller.py HABIT PORT

It limits inverter 1 to a quarter of its rating. The addresses are those of docs/registers.md.
"""

import json
import os
import socket
import struct
import sys
import time

STEP, ACK, POWER, LIMIT = 40072, 40074, 40084, 40734
habit, port = sys.argv[1], int(sys.argv[2])


def ask(unit, request):
    server.sendall(struct.pack(">3HB", 0, 0, len(request) + 1, unit) + request)
    size = struct.unpack(">3H", server.recv(6, socket.MSG_WAITALL))[2]
    return server.recv(size, socket.MSG_WAITALL)[3:]


def read(unit, address, count):
    return ask(unit, struct.pack(">B2H", 3, address, count))


def write(unit, address, data):
    ask(unit, struct.pack(">B2HB", 16, address, len(data) // 2, len(data)) + data)


def in_lockstep():
    answered = None
    while True:
        if (raw := read(247, STEP, 2)) == answered:
            time.sleep(0.001)
            continue
        step, answered = int.from_bytes(raw), raw
        print(f"at step {step}")  # not flushed
        if (habit, step) == ("crashes", 2):
            print("\x1b[31m<script>document.title = 'run'</script>\x00 ]]> & so on")
            os.abort()
        if (habit, step) == ("hangs", 2):
            time.sleep(1000)
        write(1, LIMIT, struct.pack(">2H", 1, 2500))
        if habit == "misspells":
            write(1, POWER, b"\0\0")
        if (habit, step) != ("skips", 2):
            write(247, ACK, raw)


def by_own_clock():
    for _ in range(3 if habit == "own-clock-hangs" else 10_000):
        read(1, POWER, 1)
        if habit != "watches":
            write(1, LIMIT, struct.pack(">2H", 1, 2500))
        time.sleep(0.6)
    time.sleep(1000)


def over_mqtt_by_own_clock():
    import paho.mqtt.client as mqtt

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    while True:
        setpoints = {"pv": {"pv17": {"p_limit_kw": 250}}}
        client.publish(f"voltroom/{sys.argv[3]}/setpoints", json.dumps(setpoints))
        time.sleep(0.3)


if habit == "own-clock-mqtt":
    over_mqtt_by_own_clock()
server = socket.create_connection(("127.0.0.1", port))
by_own_clock() if habit.startswith("own-clock") or habit == "watches" else in_lockstep()
