"""A register read beside a bare pymodbus server's, and what an unpolled server costs a step.

Each server has a process of its own, and the same plain socket asks both. Our trace is on, as it
always is.
"""

import multiprocessing
import socket
import struct
import time
from multiprocessing.connection import Connection

from timing import race, seconds_per_call
from voltroom_simulator.scenario.settings import Scenario

METER = 40_000 + 2 + 68  # model 103


def scenario(plants: int) -> Scenario:
    pv = [
        {"id": f"pv{n}", "bus": str(2 + n % 32), "rated_kw": 3000 / plants, "model": "linear"}
        for n in range(plants)
    ]
    return Scenario.model_validate({"step_s": 0.1, "weather": {"ghi_w_m2": 800}, "pv": pv})


def serve_ours(pipe: Connection) -> None:
    from voltroom import LiveFeeder

    with LiveFeeder(scenario(6)) as feeder:
        pipe.send(feeder.modbus_port)
        while pipe.recv():
            pipe.send(feeder.step().step)


def serve_bare(port: int) -> None:
    from pymodbus.server import StartTcpServer
    from pymodbus.simulator import DataType, SimData, SimDevice

    registers = SimData(40_000, count=2000, values=1, datatype=DataType.REGISTERS)
    StartTcpServer(SimDevice(1, [registers]), address=("127.0.0.1", port))


def connected(port: int) -> socket.socket:
    deadline_s = time.monotonic() + 60
    while True:
        try:
            client = socket.create_connection(("127.0.0.1", port))
        except ConnectionRefusedError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.1)
        else:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return client


def read(client: socket.socket, count: int, address: int = METER) -> None:
    client.sendall(struct.pack(">HHHBBHH", 1, 0, 6, 1, 3, address, count))
    assert len(client.recv(300)) == 9 + 2 * count


def reads_that_all_differ(ours: socket.socket, bare: socket.socket) -> None:
    """The trace decodes and publishes each of these, where it only counts a repeated read."""
    spent_s = {ours: 0.0, bare: 0.0}
    for _ in range(20):  # in all, less than the trace's allowance
        for client in spent_s:
            started_s = time.perf_counter()
            for shift in range(200):
                read(client, 52, METER + shift)
            spent_s[client] += time.perf_counter() - started_s
    report("reads that all differ", spent_s[ours] / 4000, spent_s[bare] / 4000)


def report(case: str, ours_s: float, bare_s: float) -> None:
    print(
        f"{case}: ours {1e6 * ours_s:,.1f} µs, peer {1e6 * bare_s:,.1f} µs: "
        f"peer / ours = {bare_s / ours_s:.3g}"
    )


def first_read_after_a_step(ours: socket.socket, bare: socket.socket, pipe: Connection) -> None:
    """Ours then fills in the model. Both servers have been idle for as long."""
    times_s: dict[socket.socket, list[float]] = {ours: [], bare: []}
    for _ in range(200):
        for client, spent_s in times_s.items():
            pipe.send(True)
            pipe.recv()
            time.sleep(0.005)  # for the state to be published
            started_s = time.perf_counter()
            read(client, 52)
            spent_s.append(time.perf_counter() - started_s)
    report("first read after a step", *(sorted(spent_s)[100] for spent_s in times_s.values()))


def unpolled_step(plants: int) -> None:
    from voltroom.protocols.modbus.address import ModbusSettings
    from voltroom.protocols.modbus.service import ModbusService
    from voltroom.protocols.mqtt.address import broker_address
    from voltroom.simulator.service import SimulatorService
    from voltroom_simulator.simulation import Simulation

    simulation = Simulation(scenario(plants))
    pacer = SimulatorService(simulation, broker_address(None), 1.0)  # it is never started
    with ModbusService(simulation, pacer, ModbusSettings(port=0)):
        (after_step,) = pacer.on_state

        def as_after_a_step() -> None:
            simulation.state.step += 1
            after_step()

        simulation.advance()
        step_s, modbus_s = seconds_per_call(simulation.advance), seconds_per_call(as_after_a_step)
    print(f"unpolled, {plants} plants: {1e6 * modbus_s:.1f} µs, {modbus_s / step_s:.1%} of a step")


def main() -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        bare_port = probe.getsockname()[1]
    pipe, far_end = multiprocessing.Pipe()
    servers = [
        multiprocessing.Process(target=serve_ours, args=[far_end], daemon=True),
        multiprocessing.Process(target=serve_bare, args=[bare_port], daemon=True),
    ]
    for server in servers:
        server.start()
    with connected(pipe.recv()) as ours, connected(bare_port) as bare:
        print("The target for a read is peer / ours of at least 0.67.")
        for count in (1, 52, 125):
            timed = race(lambda n=count: read(ours, n), lambda n=count: read(bare, n))
            print(f"read of {count} registers: {timed}")
        first_read_after_a_step(ours, bare, pipe)
        reads_that_all_differ(ours, bare)
    pipe.send(False)
    servers[0].join()
    servers[1].terminate()
    for plants in (6, 1000):
        unpolled_step(plants)


if __name__ == "__main__":
    main()
