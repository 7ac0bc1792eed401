"""A day under fixed curves, played as finely as a study can afford."""

import math
from typing import Any, NamedTuple

import numpy as np

from voltroom_controllers.registry import make_controller
from voltroom_simulator.scenario.controller import FixedCurves
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.closed_loop.play import play, steps_of, with_controller
from voltroom_studies.closed_loop.subject import (
    with_inverters,
    without_external_plants,
    without_watches,
)

_STEP_WORK, _OPENDSS_STEP_WORK = 300, 20_000
"""Work is counted in buses of one compiled sub-step, which take about 0.1 µs each. Any other
sub-step, or a step, costs this much beside its buses. They are rough timings, and only decide how
finely a day is played."""

_LONG_STEP_S = 60.0
"""With sub-steps, a longer step changes only how often the load does. A judgement."""

_TOTALS = ("out_of_band_s", "v_min_pu", "v_max_pu", "loss_kwh", "curtailed_kwh", "reactive_kvarh")


class Day(NamedTuple):
    """The figures and the trace of one day under fixed curves."""

    figures: dict[str, Any]
    trace: DayTrace


def coarser(scenario: Scenario, step_s: float) -> Scenario:
    """The same stretch of time in steps of at least `step_s`."""
    step_s = max(step_s, scenario.step_s)
    steps = scenario.steps and max(1, round(scenario.steps * scenario.step_s / step_s))
    return scenario.model_copy(update={"step_s": step_s, "steps": steps})


def under(scenario: Scenario, curves: FixedCurves | None) -> Scenario:
    """The scenario under the curves, or else under the IEEE 1547 defaults. Neither needs a link."""
    name = "curves" if curves else "ieee1547"
    scenario = without_external_plants(without_watches(scenario))
    return with_controller(scenario.model_copy(update={"link": ()}), name=name, curves=curves)


def affordable(scenario: Scenario, most_work: float) -> Scenario:
    """The finest version of the scenario that takes no more than about this much work.

    It gives up short steps first, then short sub-steps, and last the inverters' delay.
    """
    simulation = Simulation(under(scenario, None), for_planning=True)
    duration_s, feeder = steps_of(simulation) * scenario.step_s, simulation.model.feeder
    size = len(feeder.bus_ids) + len(simulation.model.plants.ids)
    step_work = (_STEP_WORK if feeder.is_balanced else _OPENDSS_STEP_WORK) + 3 * size
    if division := simulation.plants.division:
        has_others = simulation.model.machines or simulation.model.devices or scenario.dynamics
        is_compiled = feeder.is_balanced and simulation.plants.are_all_delayed and not has_others
        sub_step_work = size if is_compiled else step_work
        delays_s = simulation.plants.inverter_delays_s
        longest_s = min(float(delays_s[delays_s > 0].min()), 1.0)
        long_step_s = max(scenario.step_s, min(_LONG_STEP_S, duration_s // 100))
        for step_s, sub_step_s in (
            (scenario.step_s, division.sub_step_s),
            (long_step_s, division.sub_step_s),
            (long_step_s, longest_s),
        ):
            if duration_s * (2 * step_work / step_s + sub_step_work / sub_step_s) <= most_work:
                finer = {} if sub_step_s == division.sub_step_s else {"sub_step_s": sub_step_s}
                return with_inverters(coarser(scenario, step_s), **finer)
    steps_in_one = math.ceil(duration_s / scenario.step_s * step_work / most_work)
    step_s = min(steps_in_one * scenario.step_s, 3600.0)
    return with_inverters(coarser(scenario, step_s), delay_s=0.0)


def verify(scenario: Scenario, curves: FixedCurves | None) -> Day:
    """Play a day under the curves, or under the IEEE 1547 defaults if there are none.

    The oversizing that an inverter needs is √(1 + (Q/P)²) − 1, for its largest |Q| and its rated P.
    Source: Ruangchan 2019.
    """
    simulation = Simulation(scenario := under(scenario, curves), for_planning=True)
    plants, trace = simulation.model.plants, DayTrace(simulation)
    head_kvar, most_kvar = -math.inf, np.zeros(len(plants.ids))
    for state in play(simulation, make_controller(scenario.controller, simulation.model)):
        trace.add(state)
        if state.solved and state.step:  # state 0 comes before the curves
            head_kvar = max(head_kvar, state.head_kvar)
            most_kvar = np.maximum(most_kvar, np.abs(state.q_kvar))
    summary = simulation.totals.summary()
    figures = {key: summary[key] for key in _TOTALS}
    figures["peak_head_kvar"] = head_kvar if math.isfinite(head_kvar) else None
    figures["oversizing_pct"] = 100 * (math.hypot(1, (most_kvar / plants.rated_kw).max()) - 1)
    return Day(figures, trace)
