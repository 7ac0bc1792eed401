"""The test bench: one inverter on a stiff source, stepped through a test's voltages."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.devices.pv.settings import PlantSettings
from voltroom_simulator.model.setpoints import PlantCommand
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.actions import parse_action
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.conformance.procedure import HOLD_RESPONSE_TIMES, Characteristic

NAME = "conform"
SAMPLES_PER_RESPONSE = 10
"""Simulation steps in one response time. It is a judgement: more resolve the response better, but
each is a round trip to an outside controller.
"""


class Bench(Protocol):
    """A simulation that a test can act on and advance, offline or with an outside controller."""

    def act(self, do: str, **keys: Any) -> None: ...

    def step(self) -> State: ...


class BuiltInBench:
    """A bench for Voltroom's own inverter, with no network."""

    def __init__(self, scenario: Scenario) -> None:
        self._simulation = Simulation(scenario)

    def act(self, do: str, **keys: Any) -> None:
        self._simulation.act(parse_action({"do": do, **keys}))

    def step(self) -> State:
        return self._simulation.advance()


@dataclass(frozen=True)
class Recording:
    """The inverter's output through one test of one curve at one power level."""

    curve: Characteristic
    power_pct: float
    available_kw: float
    step_s: float
    v_pu: list[float]
    output: FloatArray  # [hold, sample]. Each hold's sample 0 is from just before its step.


def nameplate(plant: PlantSettings) -> dict[str, Any]:
    """Return the plant's id and ratings, under a scenario's keys."""
    ratings = {"rated_kw": plant.rated_kw, "rated_kva": plant.kva, "q_max_kvar": plant.kvar}
    return {"id": plant.id, **ratings}


def bench_scenario(plant: PlantSettings, settings: PlantCommand, step_s: float) -> Scenario:
    """Put the plant on the source bus of an unloaded feeder, where it cannot move its voltage."""
    return Scenario.model_validate(
        {
            "name": NAME,
            "feeder": "das15",
            "step_s": step_s,
            "load": {"scale": 0},
            "weather": {"ghi_w_m2": 1000},
            "stability": {"enabled": False},
            "harmonics": {"enabled": False},
            "controller": {"name": "external"},
            "pv": [{**nameplate(plant), "bus": "1", "model": "linear", "settings": settings}],
        }
    )


def record(
    bench: Bench,
    step_s: float,
    curve: Characteristic,
    steps_pu: list[float],
    power_pct: float,
) -> Recording:
    """Hold each voltage in turn, and record the inverter's Q or P."""
    samples = round(HOLD_RESPONSE_TIMES * curve.response_s / step_s)
    bench.act("sun", w_m2=10 * power_pct)
    bench.act("source_voltage", v_pu=steps_pu[0])
    for _ in range(2 * samples):  # to settle from whatever came before
        state = bench.step()
    output = np.empty((len(steps_pu) - 1, samples + 1))
    for hold, v_pu in zip(output, steps_pu[1:], strict=True):
        bench.act("source_voltage", v_pu=v_pu)
        for sample in range(samples + 1):
            state = bench.step() if sample else state
            hold[sample] = (state.q_kvar if curve.function == "volt-var" else state.p_kw)[0]
    return Recording(curve, power_pct, float(state.available_kw[0]), step_s, steps_pu[1:], output)
