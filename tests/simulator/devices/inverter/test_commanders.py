import pytest

from rig.bench import Bench, act, events_of
from rig.scenarios import plant, simulate, steady
from voltroom import InputError, Setpoints
from voltroom_simulator.model.control_sources import MODBUS, MQTT
from voltroom_simulator.model.setpoints import PlantCommand


def obeyed(simulation):
    state = simulation.advance()
    return state.commander[0], state.q_kvar[0]


def test_the_operator_rules_then_modbus_then_mqtt_then_the_plants_own_settings():
    simulation = Bench(10, settings={"q_kvar": 1}).simulation
    act(simulation, "hold", plant="pv1", command={"q_kvar": 4})
    simulation.command("pv1", PlantCommand(q_kvar=3), MODBUS, 20)
    simulation.apply(Setpoints(pv={"pv1": {"q_kvar": 2}}))
    assert obeyed(simulation) == ("operator", 4)
    act(simulation, "release", plant="pv1")
    assert [obeyed(simulation) for _ in range(2)] == [("modbus", 3), ("mqtt", 2)]
    simulation.command("pv1", None, MQTT)
    assert obeyed(simulation) == ("own", 1)


@pytest.mark.parametrize(("first_s", "second_s"), [(10, 30), (90, 30)])
def test_a_command_that_is_given_again_lasts_from_then(first_s, second_s):
    simulation, command = Bench(10, settings={"q_kvar": 1}).simulation, PlantCommand(q_kvar=3)
    for valid_s in (first_s, second_s):
        simulation.command("pv1", command, MODBUS, valid_s)
    assert [obeyed(simulation)[1] for _ in range(4)] == [3, 3, 3, 1]


def test_the_operator_can_hold_a_plant_that_no_controller_may():
    simulation = Bench(controlled=False).simulation
    act(simulation, "hold", plant="pv1", command={"q_kvar": 4})
    assert obeyed(simulation) == ("operator", 4)


def test_a_plant_can_be_disconnected_by_command():
    bench = Bench()
    assert bench.step(command={"connected": False}) == (0, 0) and bench.status == "out"
    assert bench.step(command={}) == (1000, 0) and bench.status == "on"


def with_device(fallback="zero"):
    external = {"address": "127.0.0.1:1", "fallback": fallback}  # the simulator opens no socket
    return simulate(steady(500, pv=[plant(17, 1200, external=external, settings={"q_kvar": 0})]))


def test_a_devices_reading_moves_the_feeder_as_a_simulated_plant_would():
    real, simulated = with_device(), simulate(steady(pv=[plant(17, 1200)]))
    real.feed("pv17", 900, -300)
    simulated.command("pv17", PlantCommand(p_limit_kw=900, q_kvar=-300), MODBUS)
    assert real.advance().v_pu == pytest.approx(simulated.advance().v_pu)


@pytest.mark.parametrize(
    ("fallback", "output"), [("zero", (0, 0)), ("hold", (900, -300)), ("simulate", (600, 0))]
)
def test_a_silent_device_raises_one_alarm_and_its_fallback_applies(fallback, output):
    simulation = with_device(fallback)
    simulation.feed("pv17", 900, -300)
    simulation.advance()
    for _ in range(2):
        simulation.lose("pv17")
        state = simulation.advance()
        assert (state.p_kw[0], state.q_kvar[0]) == output and "device_silent" in state.alarms
    simulation.feed("pv17", 100, 0)
    state = simulation.advance()
    assert state.p_kw[0] == 100 and "device_silent" not in state.alarms
    assert [event.severity for event in events_of(simulation, "device_silent")] == ["alarm", "info"]


def test_an_external_plant_can_be_taken_out_and_restored():
    simulation = with_device()
    simulation.feed("pv17", 900, -300)
    act(simulation, "outage", plant="pv17")
    assert [simulation.advance().p_kw[0] for _ in range(2)] == [0, 0]
    act(simulation, "restore", plant="pv17")
    assert [simulation.advance().p_kw[0] for _ in range(2)] == [900, 900]


def test_a_reading_must_be_a_number_and_for_an_external_plant():
    with pytest.raises(InputError, match="not a number"):
        with_device().feed("pv17", float("nan"), 0)
    with pytest.raises(InputError, match="is not external"):
        Bench().simulation.feed("pv1", 1, 0)
