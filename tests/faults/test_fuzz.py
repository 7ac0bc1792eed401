"""Each input ends in a result or a clear refusal, and one that is taken must not break a step.

FUZZ_TIMES=20 tries twenty times as many.
"""

import base64
import json
import os
import struct
import tomllib
from asyncio import Runner
from contextlib import closing, contextmanager

import numpy as np
import pytest
import tomli_w
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from faults.mutations import damaged, tables, trees
from rig.needs import REPOSITORY
from rig.scenarios import plant, simulate, steady
from voltroom import messages
from voltroom.protocols.modbus.address import ModbusSettings
from voltroom.protocols.modbus.server.requests import Peer
from voltroom.protocols.modbus.service import ModbusService
from voltroom.protocols.mqtt.address import broker_address
from voltroom.protocols.mqtt.link import Message
from voltroom.simulator.actions import ActionHandler, OperatorActions
from voltroom.simulator.pace import Pace
from voltroom.simulator.service import SimulatorService
from voltroom.simulator.setpoint_handler import SetpointHandler
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.simulation import Simulation

VALLEY = REPOSITORY / "examples/feeders/valley.toml"
CURVE = {"v_pu": [0.95, 1.05], "response_s": 5}
PROTECTION = {
    "ramp": {"up_kw_s": 10, "limit_kw_s": 10, "kvar_s": 10},
    "trip": {"under_v": [[0.8, 2]], "over_hz": [[61, 2]], "max_current_pu": 1.1},
    "enter_service": {"v_pu": [0.9, 1.1], "delay_s": 1, "random_delay_s": 1, "ramp_s": 5},
    "droop": {"over_droop": 0.05, "over_deadband_hz": 0.03, "response_s": 1, "p_min_kw": 10},
}
COMMANDS = [
    {"q_kvar": -300, "p_limit_kw": 500, "priority": "q", "response_s": 1},
    {"power_factor": 0.9, "connected": True, "analog_ma": 4},
    {"hold_v_pu": 1.0, "volt_watt": CURVE | {"p_kw": [900, 0]}, "p_of_available": True},
    {"volt_var": CURVE | {"q_kvar": [300, -300], "hysteresis_pu": 0.01, "v_ref_time_s": 300}},
    {"watt_var": {"p_kw": [0, 900], "q_kvar": [0, -300]}, "q_of_available": True},
    {"watt_pf": {"p_kw": [0, 900], "power_factor": [1, -0.9]}},
    {"volt_pf": CURVE | {"power_factor": [0.9, -0.9]}},
    PROTECTION,
]
SETPOINTS = [{"pv": {"pvn4": each}} for each in COMMANDS]
SETPOINTS += [{"version": 1, "run": "r", "step": 0, "valid_s": 60, "why": {"a": 1}, "pv": {}}]
ACTS = [
    {"do": "source_voltage", "v_pu": 1.02},
    {"do": "frequency", "hz": 60.2},
    {"do": "load", "bus": "n1", "kw": 100, "kvar": 10},
    {"do": "load", "scale": 2},
    {"do": "outage", "plant": "pvn4"},
    {"do": "hold", "plant": "pvn4", "command": {"q_kvar": 5, "p_limit_kw": 5}},
    {"do": "cloud", "plants": ["pvn4"], "opacity": 0.5, "for_s": 20},
    {"do": "sun", "w_m2": 500},
    {"do": "link", "plants": ["pvn4"], "direction": "both", "for_s": 20},
    {"do": "switch", "id": "north", "closed": False},
    {"do": "capacitor", "id": "bank", "on": True},
    {"do": "jump", "to": "13:00"},
]
WEATHER = b"time,ghi,temp_air\n" + b"".join(
    b"2020-06-01T%02d:00:00+00:00,%d,25\n" % (hour, 900 - 100 * abs(hour - 12))
    for hour in range(6, 19)
)
REQUESTS = [{"request": "a", "run": "r", "action": each} for each in ACTS] + [
    {"action": {"do": "speed", "speed": 10}},
    {"action": {"do": "controller", "name": "optimal", "objective": "energy"}},
    {
        "action": {"do": "irradiance", "name": "a.csv", "day": "2020-06-01", "tz": "UTC"},
        "upload": base64.b64encode(WEATHER).decode(),
    },
]
PV = {"id": "pv", "bus": "7", "rated_kw": 500}
SCENARIOS = [
    {"version": 1, "name": "a", "feeder": "das15", "source_pu": 1.0, "step_s": 10, "steps": 5},
    {"start": "12:00", "speed": 2, "seed": 1, "band_pu": [0.9, 1.1], "frequency_hz": 50, "kv": 11},
    {"load": {"scale": 0.5, "noise": 0.05, "profile": "residential"}, "pv": [PV]},
    {"weather": {"day": "2007-04-20", "tz": "UTC", "clouds": True, "temp_air_c": 20}, "pv": [PV]},
    {"weather": {"ghi_w_m2": 800, "temp_air_c": 20}, "pv": [PV | {"tilt_deg": 20}]},
    {"pv": [PV | {"rated_kva": 600, "q_max_kvar": 200, "position_m": 5, "settings": PROTECTION}]},
    {"pv": [PV], "link": [{"plants": ["pv"], "delay_s": 2, "jitter_s": 1, "v_noise": 0.01}]},
    {"schedule": [{"at_s": 0, "do": "load", "scale": 2}, {"at": "12:00", "do": "sun"}]},
    {"capacitor": [{"bus": "7", "kvar": 100}], "regulator": [{"from_bus": 1, "to_bus": 2}]},
    {"controller": {"name": "optimal"}, "expect": {"v_max_pu": 1.05, "hunting_s": 0}},
]
SCENARIOS = [{"weather": {"ghi_w_m2": 800}} | each for each in SCENARIOS]
TABLES = {
    "feeder": [
        b"from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar\n1,2,1,1,40,20\n2,3,1,1,70,9\n2,4,1,1,9,9"
    ],
    "weather": [WEATHER, b"date,time,GHI (W/m2)\n6/13/2020,12:00,800\n6/13/2020,12:01,810\n"],
    "load": [b"time,2,3\n00:00,40,50\n08:00,50,60\n16:00,70,80\n"],
}


def fuzzed(examples):
    times = int(os.environ.get("FUZZ_TIMES", 1))
    return settings(max_examples=examples * times, suppress_health_check=list(HealthCheck))


def as_bytes(good, encode):
    return trees(good).map(encode) | damaged([encode(each) for each in good])


def as_json(tree):
    return json.dumps(tree).encode()


def as_toml(tree):
    return tomli_w.dumps(tree).encode()


@contextmanager
def result_or_refusal():
    try:
        yield
    except (InputError, NoSolutionError) as error:
        assert 5 < len(str(error)) < 5000


def valley():
    return simulate(steady(800, 1.0, [plant("n4", 1000)], feeder=str(VALLEY)))


def plays_on(simulation):
    """Every inverter keeps within its rating, and the messages can be read."""
    model = messages.decode_model(messages.encode_model("r", simulation)).model
    for _ in range(3):
        state = simulation.state if simulation.finished else simulation.advance()
        messages.decode_state(messages.encode_state("r", state, {}), model)
        if state.solved:
            assert (np.hypot(state.p_kw, state.q_kvar) <= 1.000001 * model.plants.rated_kva).all()
    json.dumps(simulation.totals.summary(), allow_nan=False)
    return state


def take_setpoints(payload):
    simulation = valley()
    with result_or_refusal():
        SetpointHandler(simulation, "r").handle(Message("a", "setpoints", payload, False), False)
    assert plays_on(simulation).solved  # this plant is too small to upset the feeder


def take_request(payload):
    simulation, events = valley(), []
    with closing(OperatorActions(simulation, "r")) as operator:
        handler = ActionHandler("r", operator, Pace(10, 1), events.append)
        handler.handle(Message("a", "actions", payload, False))
        handler.run_queued(before_answer=False)
        assert events[0].kind in ("action", "action_refused") and events[0].message
        for event in events:
            messages.encode_event("r", "id", 0, simulation.state.time, event)
        plays_on(simulation)


def take_scenario(folder, content):
    (folder / "scenario.toml").write_bytes(content)
    simulation = None
    with result_or_refusal():
        simulation = Simulation(load_scenario(folder / "scenario.toml"))
    if simulation:
        plays_on(simulation)


def take_file(folder, use, content, suffix=".csv"):
    (folder / f"file{suffix}").write_bytes(content)
    scenario = steady(800, pv=[plant(2, 50)], feeder="das15") | {
        "feeder": {"feeder": "file.csv", "kv": 11},
        "feeder file": {"feeder": "file.toml", "pv": [plant("n4", 50)]},
        "weather": {"weather": {"file": "file.csv"}},
        "load": {"load": {"profile": "file.csv"}},
    }[use]  # fmt: skip
    take_scenario(folder, as_toml(scenario))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@fuzzed(150)
@given(as_bytes(SETPOINTS, as_json))
def test_setpoints(payload):
    take_setpoints(payload)


@fuzzed(150)
@given(as_bytes(REQUESTS, as_json))
def test_operator_actions(payload):
    take_request(payload)


@fuzzed(150)
@given(content=as_bytes(SCENARIOS, as_toml))
def test_scenarios(folder, content):
    take_scenario(folder, content)


@fuzzed(100)
@given(content=as_bytes([tomllib.loads(VALLEY.read_text())], as_toml))
def test_feeder_files(folder, content):
    take_file(folder, "feeder file", content, ".toml")


@pytest.mark.parametrize("use", TABLES)
@fuzzed(100)
@given(data=st.data())
def test_tables(folder, use, data):
    take_file(folder, use, data.draw(tables(TABLES[use]) | damaged(TABLES[use])))


WORDS = st.sampled_from([0, 1, 2, 3, 100, 0x7FFF, 0x8000, 0xFFFF]) | st.integers(0, 0xFFFF)


@contextmanager
def registers():
    simulation = valley()
    pacer = SimulatorService(simulation, broker_address(None), 1.0)  # it is never started
    with ModbusService(simulation, pacer, ModbusSettings(port=0)) as service, Runner() as runner:
        (responder,) = service._responders.values()

        async def respond(unit, request):  # the trace needs a running loop
            return responder.respond(unit, request, Peer("here", "here:1", "server", True))

        yield simulation, lambda unit, request: runner.run(respond(unit, request))


@pytest.fixture(scope="module")
def writable():
    """The registers of inverter 1 that take a write: most of the map is read-only."""
    with registers() as (_, respond):
        addresses = []
        for address in range(40_000, 42_000):
            value = respond(1, struct.pack(">BHH", 3, address, 1))[2:]
            if value and respond(1, struct.pack(">BH", 6, address) + value) != b"\x86\x02":
                addresses.append(address)
    assert len(addresses) > 50
    return addresses


@fuzzed(60)
@given(data=st.data())
def test_register_writes(writable, data):
    def write(address, words):
        return struct.pack(f">BHHB{len(words)}H", 16, address, len(words), 2 * len(words), *words)

    words = st.lists(WORDS, min_size=1, max_size=3)
    requests = st.tuples(st.just(1), st.builds(write, st.sampled_from(writable), words))
    requests |= st.tuples(st.just(247), st.builds(write, st.integers(40_060, 40_110), words))
    requests |= st.tuples(st.sampled_from([0, 1, 247]), st.binary(min_size=1, max_size=12))
    with registers() as (simulation, respond):
        for unit, request in data.draw(st.lists(requests, min_size=20, max_size=40)):
            answer = respond(unit, request)
            is_our_failure = answer == bytes([request[0] | 0x80, 4])
            assert answer[0] & 0x7F == request[0] & 0x7F and not is_our_failure
        assert plays_on(simulation).solved
        assert respond(1, struct.pack(">BHH", 3, 40_000, 125))[0] == 3
