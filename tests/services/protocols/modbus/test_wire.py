"""Requests that go wrong in the field, byte by byte."""

import re
import socket
import struct
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from rig import needs
from rig.scenarios import plant
from rig.sunspec import Wire, address_of, fresh, scanned
from rig.waiting import until
from voltroom.protocols.modbus.server.rtu import take_request
from voltroom.protocols.modbus.server.tcp import Writers
from voltroom_simulator.base.errors import InputError

ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, NO_SUCH_UNIT = 1, 2, 3, 11
STEP, ACK, NEXT_PORT = 40072, 40074, 40099  # of the feeder unit, as documented


def at(device, model_id, name):
    return address_of(device.models[model_id][0].points[name])


def image(wire, device):
    last = device.model_list[-1]
    end = last.model_addr + last.model_len + 4
    return b"".join(wire.read(start, min(125, end - start)) for start in range(40000, end, 125))


def test_a_read_at_40001_misses_the_marker_by_one_register(live):
    with Wire(live().modbus_port) as wire:
        assert wire.read(40000, 2) == b"SunS"
        assert wire.read(40001, 2) == b"nS\x00\x01"
        assert wire.ask(struct.pack(">BHH", 3, 39999, 2)) == bytes([0x83, ILLEGAL_ADDRESS])
        assert wire.ask(struct.pack(">BHH", 3, 40000, 126)) == bytes([0x83, ILLEGAL_VALUE])
        assert wire.ask(struct.pack(">BHH", 3, 40000, 2), unit=2) == bytes([0x83, NO_SUCH_UNIT])


@pytest.mark.skipif(sys.platform != "linux", reason="It reads Linux's table of connections.")
def test_the_kernel_checks_on_a_silent_client_so_that_a_dead_one_is_let_go(live):
    port = live().modbus_port

    def timers():  # proc_net_tcp: state 01 is established, and timer 02 is the keepalive
        rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
        return [row[5][:2] for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "01"]

    with Wire(port) as wire:
        wire.read(40000, 2)
        until(lambda: timers() == ["02"])


def test_100_in_a_percentage_with_scale_factor_minus_2_is_1_percent(live):
    feeder = live()
    device = scanned(feeder.modbus_port)
    assert fresh(device, 704).WMaxLimPct_SF.value == -2
    with Wire(feeder.modbus_port) as wire:
        assert wire.write(at(device, 704, "WMaxLimPctEna"), 1, 100) == 0
    assert feeder.step().p_kw[0] == approx(10)


def test_a_bad_write_gets_its_exception_and_changes_nothing(live):
    feeder = live()
    device = scanned(feeder.modbus_port)
    enable, var_set = at(device, 704, "WMaxLimPctEna"), at(device, 704, "VarSet")
    with Wire(feeder.modbus_port) as wire:
        before = image(wire, device)
        assert wire.ask(struct.pack(">BHH", 5, enable, 0xFF00)) == bytes([0x85, ILLEGAL_FUNCTION])
        coils = struct.pack(">BHHBB", 15, enable, 1, 1, 1)
        assert wire.ask(coils) == bytes([0x8F, ILLEGAL_FUNCTION])
        for half in (var_set, var_set + 1):
            assert wire.ask(struct.pack(">BHH", 6, half, 5)) == bytes([0x86, ILLEGAL_ADDRESS])
        short = struct.pack(">BHHBH", 16, enable, 2, 4, 1)
        assert wire.ask(short) == bytes([0x90, ILLEGAL_VALUE])
        for address, words, code in (
            (var_set - 1, (1, 0), ILLEGAL_ADDRESS),  # ends within a 32-bit value
            (at(device, 701, "W"), (1,), ILLEGAL_ADDRESS),
            (at(device, 704, "PF_SF"), (0,), ILLEGAL_ADDRESS),
            (at(device, 704, "PFWAbsEna"), (1,), ILLEGAL_ADDRESS),  # not implemented
            (address_of(device.models[705][0].Crv[0].Pt[0].V), (9000,), ILLEGAL_ADDRESS),
            (40000, (0,), ILLEGAL_ADDRESS),
            (enable, (2,), ILLEGAL_VALUE),
            (enable, (1, 10_001), ILLEGAL_VALUE),  # a good value, and then 100.01 %
            (enable, (1, 0xFFFF), ILLEGAL_VALUE),
            (at(device, 705, "Ena"), (0, 4), ILLEGAL_VALUE),  # there are three curves
            (at(device, 123, "OutPFSet"), (0,), ILLEGAL_VALUE),
        ):
            assert wire.write(address, *words) == code, (address, words)
        assert image(wire, device) == before
    assert feeder.step().commander == ("own",)
    assert any("Write them in one request" in event.message for event in feeder.events)


def test_no_write_at_all_can_break_a_unit(live):
    feeder, random = live(step_s=1), np.random.default_rng(4)
    device = scanned(feeder.modbus_port)
    controls = [model for model in device.model_list if model.model_id in (123, 126, 132)]
    controls += [model for model in device.model_list if model.model_id >= 703]
    taken = 0
    with Wire(feeder.modbus_port) as wire:
        for turn in range(4000):
            model = controls[random.integers(len(controls))]
            offset = random.integers(min(model.model_len, random.choice([8, 70, 300])))
            words = random.choice(
                [0, 0, 1, 1, 2, 3, 900, 9900, 0x8000, 0xFFFF, -5000], turn % 3 + 1
            )
            code = wire.write(model.model_addr + 2 + int(offset), *map(int, words))
            assert code in (0, ILLEGAL_ADDRESS, ILLEGAL_VALUE), (model.model_id, offset, words)
            taken += code == 0
            if turn % 40 == 0:
                state = feeder.step()
                assert np.hypot(state.p_kw[0], state.q_kvar[0]) <= 1100.001
    assert taken > 500


def test_requests_may_be_split_across_packets_or_share_one(live):
    port, request = live().modbus_port, struct.pack(">BHH", 3, 40000, 2)
    with Wire(port) as wire, Wire(port) as other:
        for byte in wire.frame(request):
            wire.socket.sendall(bytes([byte]))
            other.read(40000, 1)  # once this is answered, the server has seen that byte alone
        assert wire.answer() == (7, b"\x03\x04SunS")
        wire.socket.sendall(b"".join(wire.frame(request, 1, number) for number in range(100)))
        assert [wire.answer() for _ in range(100)] == [(n, b"\x03\x04SunS") for n in range(100)]
        wire.socket.sendall(b"GET / HTTP/1.1\r\n\r\n")
        assert wire.socket.recv(1) == b""
        assert other.read(40000, 2) == b"SunS"


def test_50_clients_poll_at_once_and_no_read_mixes_two_steps(live):
    feeder = live(step_s=1, pv=[plant(1, 1000, settings={"power_factor": -0.8})])
    first = at(scanned(feeder.modbus_port), 701, "W")
    wires, seen = [Wire(feeder.modbus_port) for _ in range(50)], set()

    def poll(wire):
        with wire:
            polls = 0
            while polls < 20 or len(seen) < 10:
                w, va, var, _ = struct.unpack(">4h", wire.read(first, 4))
                assert (va, var) == approx((1.25 * w, -0.75 * w), abs=1.2)
                seen.add(w)
                polls += 1

    with ThreadPoolExecutor(50) as pool:
        polling = [pool.submit(poll, wire) for wire in wires]
        while not all(each.done() for each in polling):
            feeder.act("sun", w_m2=100 + 37 * feeder.state.step % 700)
            feeder.step()
        for each in polling:
            each.result()


def test_the_feeder_unit_serves_the_published_power_flow(live):
    with Wire(live(pv=[], load_scale=1).modbus_port) as wire:
        v_pu = np.frombuffer(wire.read(0, 66, 247), ">f4")
        assert (v_pu[0], v_pu[17]) == approx((1.0, 0.9131), abs=1e-4)  # Baran and Wu
        assert np.frombuffer(wire.read(20_000, 66, 247), ">f4").sum() == 3715
        assert wire.read(35, 2, 247) == wire.read(34, 4, 247)[2:6]
        head_kw, _, loss_kw = struct.unpack(">3f", wire.read(40084, 6, 247))
        assert (head_kw, loss_kw) == approx((3917.7, 202.7), abs=0.1)
        assert wire.ask(struct.pack(">BHH", 3, 64, 4), 247) == bytes([0x83, ILLEGAL_ADDRESS])
        assert wire.write(0, 0, 0, unit=247) == ILLEGAL_ADDRESS


def test_lockstep_waits_for_the_acknowledgement(live):
    feeder = live({"speed": "max", "timeout_s": 0.05})
    with Wire(feeder.modbus_port) as wire:
        assert wire.write(ACK, 0, 1, unit=247) == ILLEGAL_VALUE
        for step in range(3):
            assert wire.read(STEP, 2, 247) == step.to_bytes(4)
            assert wire.write(ACK, 0, step, unit=247) == 0
            feeder.step()
        assert feeder.summary()["timeouts"] == 0
        assert wire.write(ACK, 0, 2, unit=247) == 0  # late, which answers nothing
        feeder.step()
        assert feeder.summary()["timeouts"] == 1


def test_an_sma_analogue_input_is_a_register(live):
    feeder = live(pv=[plant(1, 1000, sma="VArCnstNomAnIn")])
    with Wire(feeder.modbus_port) as wire:
        assert wire.write(42_000, 16_000, unit=247) == 0
        assert wire.write(42_000, 24_001, unit=247) == ILLEGAL_VALUE
    assert feeder.step().q_kvar[0] == approx(250)  # halfway from 12 to 20 mA, of 500 kvar
    assert all(event.severity == "info" for event in feeder.events if "modbus" not in event.kind)


def test_the_247th_inverter_is_unit_1_of_the_next_port(live):
    feeder = live(pv=[plant(2 + n % 30, 5) | {"id": f"roof{n + 1}"} for n in range(250)])
    with Wire(feeder.modbus_port) as wire:
        assert wire.read(40052, 16, 246).rstrip(b"\0") == b"roof246"
        next_port = int.from_bytes(wire.read(NEXT_PORT, 1, 247))
    with Wire(next_port) as wire:
        assert wire.read(40052, 16, 1).rstrip(b"\0") == b"roof247"
        assert wire.read(NEXT_PORT, 1, 247) == b"\0\0"
        assert wire.write(40000, 0, unit=5) == NO_SUCH_UNIT


def test_only_loopback_and_named_addresses_may_write():
    assert Writers(None).include("127.0.0.1") and Writers("").include("::1")
    assert not Writers(None).include("192.0.2.7")
    named = Writers("192.0.2.7, 198.51.100.0/24")
    assert all(map(named.include, ["192.0.2.7", "::ffff:192.0.2.7", "198.51.100.200"]))
    assert not named.include("192.0.2.8")
    with pytest.raises(InputError, match='"plc" is not an address'):
        Writers("plc")


def test_a_client_that_is_not_named_can_read_but_not_write(live, monkeypatch):
    monkeypatch.setattr(Writers, "include", lambda *_: False)  # as from another machine
    feeder = live()
    enable = at(scanned(feeder.modbus_port), 704, "WMaxLimPctEna")
    with Wire(feeder.modbus_port) as wire:
        assert wire.write(enable, 1, 100) == wire.write(ACK, 0, 0, unit=247) == ILLEGAL_FUNCTION
    assert feeder.step().p_kw[0] == approx(800)
    assert "--modbus-writers" in feeder.events[-1].message


def test_a_chosen_port_that_is_taken_is_refused(live):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        with pytest.raises(InputError, match=r"in use.*--modbus-port"):
            live({"modbus_port": taken.getsockname()[1]})
        with pytest.raises(InputError, match="cannot open /no/such/line"):
            live({"modbus_serial": "/no/such/line"})


@pytest.mark.parametrize("transport", ["tcp", "rtu"])
def test_mbpoll_reads_and_writes(live, transport, request):
    ours, theirs = (
        request.getfixturevalue("serial_pair") if transport == "rtu" else (None, "127.0.0.1")
    )
    feeder = live({"modbus_serial": ours})
    device = scanned(feeder.modbus_port)
    line = ["-P", "none", "-b", 9600] if ours else ["-p", feeder.modbus_port]

    def mbpoll(address, *values):
        words = [
            "-m",
            transport,
            *line,
            "-a",
            1,
            "-0",
            "-1",
            "-o",
            10,
            "-r",
            address,
            theirs,
            *values,
        ]
        command = [needs.program("mbpoll"), *map(str, words)]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout

    limit = at(device, 704, "WMaxLimPct")
    assert "Written 2" in mbpoll(limit - 1, 1, 2500)
    assert "Written 1" in mbpoll(limit, 5000)
    feeder.step()
    assert re.search(r"\]:\s+(\d+)", mbpoll(at(device, 701, "W")))[1] == "5000"  # in 100 W


def test_an_rtu_frame_is_found_among_noise_and_in_pieces():
    frame = bytes.fromhex("11 03 006B 0003 7687")  # the example of the Modbus specification
    received = bytearray(b"\x00\xff" + frame[:5])
    assert take_request(received, silent=False) is None
    received += frame[5:]
    assert take_request(received, silent=False) == frame[:-2]
    assert take_request(bytearray(frame[:-1] + b"\0"), silent=True) is None
