"""What the stability figures add to a step, and how much faster than real time dynamics run."""

import time
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

from networks import cloudy_noon
from timing import race
from voltroom_controllers.base import answer
from voltroom_controllers.registry import make_controller
from voltroom_simulator.scenario.actions import parse_action
from voltroom_simulator.scenario.reading import load_scenario
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import play

NOTHING = {"stability.enabled": False, "harmonics.enabled": False}
INDICES = {"stability.margin_interval_s": 1e12, "harmonics.enabled": False}


def stepper(settings, controlled):
    """Steps of the demo for ever: clouds, load noise, and six plants."""
    given = {"weather.loop": True, "inverters.delay_s": 0, **settings}
    simulation = Simulation(load_scenario("demo", given))
    controller = make_controller(simulation.scenario.controller, simulation.model)

    def steps():
        for _ in range(128):  # the loss indices are worked in blocks
            if controlled:
                simulation.apply(answer(controller, simulation.reported))
            simulation.advance()
            simulation.take_events()

    return steps


def added_to_a_step():
    for step, controlled in (("the simulator's step", False), ("a step with `optimal`", True)):
        for what, settings in (
            ("indices, with PLI, QLI and VDI", INDICES),
            ("those, and the margin and harmonics each minute", {}),
        ):
            result = race(stepper(NOTHING, controlled), stepper(settings, controlled), rounds=41)
            added = sorted(result.ratios)[len(result.ratios) // 2] - 1
            print(f"{what}: {added:+.0%} on {step} of {1e6 * result.ours_s / 128:.0f} µs")


def added_on_a_large_feeder(buses):
    def large_stepper(stability):
        with TemporaryDirectory() as folder:
            watches = {"stability": stability, "harmonics": {"enabled": False}}
            tables = cloudy_noon(Path(folder), buses, 6, **watches)
            simulation = Simulation(Scenario.model_validate(tables))
        return lambda: [simulation.advance() for _ in range(20)]

    steppers = large_stepper({"enabled": False}), large_stepper({"margin_interval_s": 1e12})
    result = race(*steppers, rounds=41)
    added = sorted(result.ratios)[len(result.ratios) // 2] - 1
    print(f"indices on {buses:,} buses: {added:+.0%} on {1e6 * result.ours_s / 20:.0f} µs")


def faster_than_real_time(what, overrides):
    """The load steps every second, so the machine never comes to rest."""
    scenario = load_scenario("tahsai34-undisturbed", overrides)
    list(play(warm := Simulation(scenario), make_controller(scenario.controller, warm.model)))
    simulation, signs = Simulation(scenario), count()
    controller, started_s = make_controller(scenario.controller, warm.model), time.perf_counter()
    for state in play(simulation, controller):
        if state.step % 10 == 0:
            kw = 5000 * (-1) ** next(signs)
            simulation.act(parse_action({"do": "load", "bus": "27", "kw": kw}))
    factor = state.step * scenario.step_s / (time.perf_counter() - started_s)
    print(f"tahsai34 with {what}: {factor:,.0f} times real time")


if __name__ == "__main__":
    added_to_a_step()
    added_on_a_large_feeder(1000)
    added_on_a_large_feeder(10_000)
    faster_than_real_time("a machine", {})
    pv = [{"id": f"pv{bus}", "bus": str(bus), "rated_kw": 2000} for bus in (17, 24, 33)]
    faster_than_real_time("a machine and controlled PV", {"pv": pv, "weather.ghi_w_m2": 800})
