import pytest

from rig.bench import Bench, act, events_of
from rig.scenarios import simulate, steady
from voltroom_simulator.model.protection_settings import ProtectionSettings, ieee1547_protection


def statuses(bench, steps):
    return [bench.step() and bench.status for _ in range(steps)]


def test_nothing_trips_unless_the_scenario_asks_for_protection():
    bench = Bench(settings={"q_kvar": 0})
    assert bench.step(v_pu=1.3, hz=65) == (1000, 0) and bench.status == "on"


def test_a_plant_ceases_trips_waits_and_ramps_back_and_each_is_an_event():
    bench = Bench(1, ride_through="III", settings={"q_kvar": 0})
    bench.set(v_pu=1.12)
    assert statuses(bench, 14) == ["momentary_cessation"] * 12 + ["tripped"] * 2
    bench.set(v_pu=1.0)
    assert statuses(bench, 300) == ["waiting"] * 299 + ["on"]
    assert [bench.step() for _ in range(149)][-1] == pytest.approx((500, 0))
    events = events_of(bench.simulation, "plant_ceased", "plant_tripped", "plant_entered_service")
    assert [event.details["status"] for event in events] == ["momentary_cessation", "tripped", "on"]
    assert events[1].details["cause"] == "overvoltage"


def test_a_command_that_is_silent_on_protection_does_not_lift_it():
    bench = Bench(1, ride_through="II")
    assert bench.step(command={"q_kvar": 10}, v_pu=1.25) == (0, 0) and bench.status == "tripped"


def test_protection_can_be_set_while_running_and_the_permit_withdrawn():
    bench = Bench(1)
    bench.simulation.plants.configure(0, ieee1547_protection("I"))
    assert bench.step()[0] == 1000
    bench.simulation.plants.configure(0, ProtectionSettings(enter_service={"permit": False}))
    assert bench.step() == (0, 0)
    assert events_of(bench.simulation, "plant_tripped")[0].details["cause"] == "no permit"


def test_frequency_limits_and_droop_follow_a_50_hz_nominal():
    bench = Bench(100, {"frequency_hz": 50, "ride_through": "III"})
    assert bench.step(hz=50.536)[0] == pytest.approx(800)  # 1 % past the deadband, at 5 % droop
    assert bench.step(hz=51.7) == (0, 0)


def test_random_delays_spread_the_fleets_return_and_are_seeded():
    def steps_waited(seed):
        simulation = simulate(steady(300, step_s=1, seed=seed, ride_through="III"))
        for plant_id in simulation.model.plants.ids:
            delays = {"delay_s": 5, "random_delay_s": 30}
            simulation.plants.configure(
                simulation.model.index("pv", plant_id), ProtectionSettings(enter_service=delays)
            )
        act(simulation, "frequency", hz=63)
        simulation.advance()
        act(simulation, "frequency", hz=60)
        by_plant = zip(*(simulation.advance().status for _ in range(40)), strict=True)
        return [each.index("on") + 1 for each in by_plant]

    waited = steps_waited(1)
    assert waited == steps_waited(1) != steps_waited(2)
    assert min(waited) >= 5 and max(waited) <= 35 and len(set(waited)) > 3


@pytest.mark.parametrize("category", ["I", "II", "III"])
@pytest.mark.parametrize("v_pu", [0.05, 0.2, 0.35, 0.5, 0.6])
def test_a_loaded_feeder_has_a_solution_all_through_a_deep_sag(category, v_pu):
    simulation = simulate(steady(load_scale=1, step_s=0.1, ride_through=category))
    act(simulation, "source_voltage", v_pu=v_pu)
    states = [simulation.advance() for _ in range(215)]
    assert all(state.solved for state in states)
    assert states[-1].status == ("tripped",) * 6
