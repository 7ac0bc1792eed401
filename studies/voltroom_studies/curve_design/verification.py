"""A day under fixed curves, with the figures that judge them."""

import math
from typing import Any, NamedTuple

import numpy as np

from voltroom_controllers.registry import make_controller
from voltroom_simulator.scenario.controller import FixedCurves
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.day_trace import DayTrace
from voltroom_studies.closed_loop.play import play, with_controller
from voltroom_studies.curve_design.optima import coarser

STEP_S = 60.0
"""The shortest step of a verifying day. A judgement: a design plays nine days, so it is coarse."""

CASE_TITLES = {
    "as_designed": "As designed",
    "light_load": "Load × 0.7",
    "low_source": "Source − 0.02 pu",
    "high_source": "Source + 0.02 pu",
}
_FROM_THE_SUMMARY = ("out_of_band_s", "v_min_pu", "v_max_pu", "loss_kwh", "curtailed_kwh")


class Day(NamedTuple):
    """The figures and the trace of one day under fixed curves."""

    figures: dict[str, Any]
    trace: DayTrace

    @property
    def cost(self) -> tuple[float, float]:
        """What designs are ranked by: time out of band, then lost and curtailed energy."""
        energy_kwh = self.figures["loss_kwh"] + self.figures["curtailed_kwh"]
        return self.figures["out_of_band_s"], energy_kwh


def variations(scenario: Scenario) -> dict[str, Scenario]:
    """Days that the curves were not designed on."""
    lighter = scenario.load.model_copy(update={"scale": 0.7 * scenario.load.scale})
    changes: dict[str, dict[str, Any]] = {
        "light_load": {"load": lighter},
        "low_source": {"source_pu": scenario.source_pu - 0.02},
        "high_source": {"source_pu": scenario.source_pu + 0.02},
    }
    return {name: scenario.model_copy(update=change) for name, change in changes.items()}


def verify(scenario: Scenario, curves: FixedCurves | None) -> Day:
    """Play a day under the curves, or under the IEEE 1547 defaults if there are none.

    The oversizing that an inverter needs is √(1 + (Q/P)²) − 1, for its largest |Q| and its rated P.
    Source: Ruangchan 2019.
    """
    name = "curves" if curves else "ieee1547"
    scenario = with_controller(coarser(scenario, STEP_S), name=name, curves=curves)
    simulation = Simulation(scenario)
    plants, trace = simulation.model.plants, DayTrace(simulation)
    head_kvar, most_q_per_kw = -math.inf, 0.0
    for state in play(simulation, make_controller(scenario.controller, simulation.model)):
        trace.add(state)
        if state.solved and state.step:  # state 0 comes before the curves
            head_kvar = max(head_kvar, state.head_kvar)
            most_q_per_kw = max(most_q_per_kw, float(np.abs(state.q_kvar / plants.rated_kw).max()))
    summary = simulation.totals.summary()
    figures = {key: summary[key] for key in (*_FROM_THE_SUMMARY, "reactive_kvarh")}
    figures["peak_head_kvar"] = head_kvar if math.isfinite(head_kvar) else None
    figures["oversizing_pct"] = 100 * (math.hypot(1, most_q_per_kw) - 1)
    return Day(figures, trace)
