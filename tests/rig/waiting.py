import os
import random
import socket
import time
from contextlib import suppress

# Below those that the system gives to clients, and split among pytest's workers, so that a port
# stays free until its server starts, or while that is down.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_PORTS = list(range(20_000 + _WORKER, 32_000, int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1))))
random.SystemRandom().shuffle(_PORTS)


def until(condition, within_s=60, every_s=0.01):
    """Poll until the condition gives something true, and return that."""
    deadline = time.monotonic() + within_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"still false after {within_s} s"
        time.sleep(every_s)
    return found


def free_port():
    while True:
        port = _PORTS.pop()
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def accepts(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0
