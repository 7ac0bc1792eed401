import numpy as np
import pytest

from rig.bench import act, events_of
from rig.needs import REPOSITORY
from rig.scenarios import cloudy, plant, simulate, steady, write
from voltroom import InputError, Simulation, load_scenario

IEEE33_KW, BUS_18_KW = 3715, 90
UNITY = {"name": "none"}


def run(simulation, steps):
    return [simulation.state] + [simulation.advance() for _ in range(steps)]


def test_a_schedule_acts_on_the_step_that_begins_at_its_time(tmp_path):
    schedule = [
        {"at_s": 30, "do": "restore", "plant": "pv10"},
        {"at_s": 0, "do": "source_voltage", "v_pu": 0.97},
        {"at_s": 10, "do": "outage", "plant": "pv10"},
        {"at": "12:00:20", "do": "frequency", "hz": 59.8},
        {"at_s": 25, "do": "load", "scale": 2},
    ]
    tables = steady(500, start="12:00", schedule=schedule, controller=UNITY)
    simulation = Simulation(load_scenario(write(tmp_path, tables)))
    states = run(simulation, 4)
    assert [state.v_pu[0] for state in states] == pytest.approx([1, 0.97, 0.97, 0.97, 0.97])
    assert [state.p_kw[0] for state in states] == [400, 400, 0, 0, 400]
    assert [state.frequency_hz for state in states] == [60, 60, 60, 59.8, 59.8]
    load_scales = [state.load_kw.sum() / IEEE33_KW for state in states]
    assert load_scales == pytest.approx([0.4, 0.4, 0.4, 0.8, 0.8])
    assert [event.details["by"] for event in events_of(simulation, "action")] == ["schedule"] * 5
    assert simulation.totals.summary()["curtailed_kwh"] == 0  # an outage is not curtailment


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"at_s": 1, "do": "outage", "plant": "pv71"}, r'schedule\[1\]: unknown plant "pv71"'),
        ({"at_s": 1, "do": "load", "bus": 99, "kw": 1}, r"schedule\[1\]: .*99"),
        ({"at_s": 1, "do": "switch", "id": "s", "closed": True}, 'unknown switch "s"'),
        ({"do": "frequency", "hz": 59}, "say when"),
        ({"at_s": 1, "do": "load", "kw": 1}, "a bus with kw"),
        ({"at_s": 1, "do": "frequncy", "hz": 59}, r'unknown action "frequncy".*"frequency"'),
        ({"at_s": 1, "hz": 59}, "say what, with do"),
    ],
)
def test_a_bad_schedule_is_refused_before_the_run(tmp_path, action, message):
    with pytest.raises(InputError, match=message):
        Simulation(load_scenario(write(tmp_path, steady(schedule=[action]))))


def test_an_action_after_the_end_is_noted():
    schedule = [{"at_s": at_s, "do": "frequency", "hz": 59} for at_s in (10, 20)]
    notes = events_of(simulate(steady(steps=3, schedule=schedule)), "input_note")
    assert any("before 1 of" in note.message for note in notes)


def test_load_at_one_bus_is_scaled_or_added_to():
    simulation = simulate(steady())
    act(simulation, "load", bus=18, scale=3)
    act(simulation, "load", bus=18, kw=50)
    act(simulation, "load", bus=18, kw=20)
    before, after = run(simulation, 1)
    assert after.load_kw[17] == pytest.approx(3 * 0.4 * BUS_18_KW + 70)
    assert np.flatnonzero(after.load_kw != before.load_kw).tolist() == [17]


def test_a_cloud_shades_its_plants_for_its_time():
    simulation = simulate(steady())
    act(simulation, "cloud", plants=["pv10"], opacity=0.5, for_s=25)
    available_kw = np.array([state.available_kw[:2] for state in run(simulation, 4)])
    assert available_kw.T.tolist() == [[800, 400, 400, 600, 800], [800] * 5]


def test_the_sun_is_fixed_and_then_is_the_weathers_again():
    simulation, untouched = simulate(cloudy()), run(simulate(cloudy()), 2)
    act(simulation, "sun", w_m2=250)
    assert simulation.advance().available_kw[0] == 200
    act(simulation, "sun")
    assert simulation.advance().available_kw == pytest.approx(untouched[2].available_kw)


def test_a_jump_lands_where_a_run_that_starts_there_does():
    clear = steady(weather={"day": "2007-04-20"})
    simulation, there = simulate(clear | {"start": "08:00"}), simulate(clear | {"start": "15:00"})
    act(simulation, "jump", to="15:00")
    state = simulation.advance()
    assert state.time == there.state.time
    assert state.available_kw == pytest.approx(there.state.available_kw)
    assert simulation.inputs.steps == there.inputs.steps + 1


def test_other_weather_plays_on_from_the_same_time():
    simulation = simulate(cloudy())
    act(simulation, "weather", weather={"ghi_w_m2": 500})
    before, after = run(simulation, 1)
    assert (after.time - before.time).total_seconds() == 10 and after.available_kw[0] == 400


def test_a_capacitor_is_switched_by_hand():
    capacitor = {"id": "c", "bus": "18", "kvar": 300}
    simulation = simulate(steady(pv=[], capacitor=[capacitor]))
    head_kvar = []
    for on in (False, True):
        act(simulation, "capacitor", id="c", on=on)
        head_kvar.append(simulation.advance().head_kvar)
    assert head_kvar[0] - head_kvar[1] == pytest.approx(300, rel=0.05)


def test_an_open_switch_takes_out_the_plants_behind_it():
    simulation = simulate(steady(pv=[plant(17, 100)]))
    act(simulation, "switch", id="14-15", closed=False)
    state = simulation.advance()
    assert state.status == ("out",) and state.p_kw[0] == 0 and state.alarms == ("supply_lost",)
    act(simulation, "switch", id="14-15", closed=True)
    state = simulation.advance()
    assert state.status == ("on",) and state.p_kw[0] == pytest.approx(100) and not state.alarms


@pytest.mark.parametrize(
    "action",
    [
        {"do": "cloud", "plants": ["pv10", "nobody"]},
        {"do": "weather", "weather": {"file": "missing.csv"}},
        {"do": "frequency", "hz": 59, "at_s": 5},
        {"do": "source_voltage", "v_pu": 400},
    ],
)
def test_a_refused_action_changes_nothing(action):
    simulation = simulate(cloudy())
    with pytest.raises(InputError):
        act(simulation, **action)
    assert (simulation.advance().v_pu == simulate(cloudy()).advance().v_pu).all()
    assert not events_of(simulation, "action")


def test_the_ride_through_example_trips_in_its_second_sag_only_and_recovers():
    simulation = Simulation(load_scenario(REPOSITORY / "examples/ride_through.toml"))
    states = run(simulation, simulation.inputs.steps - 1)
    tripped_s = [state.step / 2 for state in states if "tripped" in state.status]
    assert (tripped_s[0], tripped_s[-1]) == (82, 83)
    assert states[-1].p_kw == pytest.approx(states[0].p_kw)
