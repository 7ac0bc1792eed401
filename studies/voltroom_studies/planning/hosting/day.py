"""Playing a scenario in closed loop, and keeping the values that its limits apply to."""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from voltroom_controllers.registry import make_controller
from voltroom_simulator.analysis.stability.indices import branch_name
from voltroom_simulator.analysis.totals import Summary
from voltroom_simulator.base.arrays import FloatArray, IntArray
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import play
from voltroom_studies.planning.base_case import rating_kva
from voltroom_studies.planning.options import Options


class DayResult(NamedTuple):
    """A day's extremes at each step, NaN where there is no solution.

    State 0 is left out, because it comes before any setpoints.
    """

    times: list[datetime]
    extremes: FloatArray  # [step, 3], as `DayLimits` takes them
    locations: IntArray  # [step, 3]: the two buses and the branch
    head_kvar: FloatArray
    available_kwh: FloatArray  # by plant
    summary: Summary
    bus_ids: tuple[str, ...]
    branch_names: list[str]  # of the rated ones


def play_day(scenario: Scenario, options: Options) -> DayResult:
    """Play the scenario under its own controller."""
    simulation = Simulation(scenario)
    feeder, zone = simulation.model.feeder, simulation.inputs.weather.start.tzinfo
    ratings_kva = rating_kva(feeder, options)
    if len(rated := np.flatnonzero(ratings_kva < np.inf)):
        simulation.measure_branches()
    from_bus, to_bus, per_kva = feeder.from_bus[rated], feeder.to_bus[rated], 1 / ratings_kva[rated]
    states = play(simulation, make_controller(scenario.controller, simulation.model))
    available_kw = next(states).available_kw.copy()
    times, extremes, locations, head_kvar = [], [], [], []
    for state in states:
        v_pu, loading = np.where(state.v_pu == 0, 1.0, state.v_pu), np.zeros(1)  # 0: de-energised
        if state.branch_kva is not None:
            # Above 1 pu the power reaches a rating first, and below it the current does.
            terminal_pu = np.maximum(np.maximum(v_pu[from_bus], v_pu[to_bus]), 1.0)
            loading = np.abs(state.branch_kva[rated]) * per_kva * terminal_pu / v_pu[from_bus]
        locations.append(at := (v_pu.argmax(), v_pu.argmin(), loading.argmax()))
        extremes.append((v_pu[at[0]], v_pu[at[1]], loading[at[2]]))
        times.append(state.time.astimezone(zone))
        head_kvar.append(state.head_kvar)
        available_kw += state.available_kw
    return DayResult(
        times,
        np.array(extremes).reshape(-1, 3),
        np.array(locations),
        np.array(head_kvar),
        available_kw * scenario.step_s / 3600,
        simulation.totals.summary(),
        feeder.bus_ids,
        [branch_name(feeder, branch) for branch in rated.tolist()],
    )
