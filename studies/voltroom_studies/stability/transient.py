"""The transient study: a scenario's events played with machine and load dynamics, finely sampled.

Source: Martianto 2008, sections 5.1 to 5.3.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_controllers.registry import EXTERNAL, make_controller
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.model.machine_settings import DynamicsSettings
from voltroom_simulator.model.state import State
from voltroom_simulator.scenario.actions import Load
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import play
from voltroom_studies.reporting.results import RESULT_VERSION, Row, for_json
from voltroom_studies.stability.operating_point import for_a_study

MAX_VALUES = 5_000_000
"""The most numbers in a result. A judgement, which keeps its JSON to about 100 MB."""

_AFTER_THE_LAST_ACTION_S = 30.0
"""How long the study goes on by default. A judgement: 30 default load recovery times."""

_AT_REST_PU_PER_S = 2e-5
"""A voltage that drifts by less has settled. A judgement: it is 0.0012 pu in a minute."""

_BUS_QUANTITIES = ("v_pu", "load_kw", "load_kvar")
_MACHINE_QUANTITIES = ("speed_pu", "torque_pu", "p_kw", "q_kvar", "v_pu")
_OUTCOME_OF = {"machine_trip": "runs_away", "no_solution": "collapses"}
_REPORTED_EVENTS = ("action", "action_refused", "machine_connected", *_OUTCOME_OF)


def study_transient(
    scenario: Scenario,
    duration_s: float | None = None,
    sample_s: float = 0.02,
    buses: Sequence[str] = (),
    report: Path | None = None,
) -> Row:
    """Play the scenario's schedule. `buses` are plotted, as are those of its machines and loads.

    The outcome is the first of "runs_away" and "collapses"; or else "settles" or "still_moving".
    """
    if duration_s is None:
        last_s = max((action.at_s or 0.0 for action in scenario.schedule), default=0.0)
        duration_s = last_s + _AFTER_THE_LAST_ACTION_S
    if not 0.001 <= sample_s <= duration_s < math.inf:
        raise InputError("--sample must be 0.001 s or more, and no longer than --duration.")
    loads = [each.bus for each in scenario.schedule if isinstance(each, Load) and each.bus]
    names = list(dict.fromkeys([*buses, *loads, *(each.bus for each in scenario.machine)]))
    samples = round(duration_s / sample_s) + 1
    if samples * (20 + 3 * len(names) + 5 * len(scenario.machine)) > MAX_VALUES:
        raise InputError(f"{samples:,} samples are too many. Shorten --duration or widen --sample.")
    dynamics = scenario.dynamics or DynamicsSettings()
    fine = for_a_study(scenario, step_s=sample_s, steps=samples, dynamics=dynamics)
    simulation = Simulation(fine)
    bus_numbers = [simulation.model.feeder.bus_index(name, "--buses") for name in names]
    if scenario.schedule and simulation.actions_unreached == len(scenario.schedule):
        raise InputError(
            f"nothing that is scheduled happens in the first {duration_s:g} s. Give a longer "
            "--duration, an earlier --at, or a later --start."
        )
    if not simulation.state.solved:
        raise NoSolutionError("the feeder has collapsed before anything is done to it")

    bus_samples, machine_samples, lowest, notes = [], [], [], []
    events: list[Row] = []
    for state in _play(simulation, scenario):
        at_buses = np.array([getattr(state, name)[bus_numbers] for name in _BUS_QUANTITIES])
        # A collapsed state has what the loads ask for, which they do not get.
        bus_samples.append(at_buses if state.solved else np.full_like(at_buses, np.nan))
        if scenario.machine:
            machine_samples.append([state.extras["machines"][name] for name in _MACHINE_QUANTITIES])
        lowest.append(state.v_pu[state.v_pu != 0].min())
        for event in simulation.take_events():
            if event.kind == "input_note":
                notes.append(event.message)
            elif event.kind in _REPORTED_EVENTS:
                # An action starts with the step that first shows it.
                step = state.step - 1 if event.kind.startswith("action") else state.step
                time_s = round(step * sample_s, 6)
                events.append({"time_s": time_s, "kind": event.kind, "message": event.message})

    if not scenario.schedule:
        notes.append("Nothing is scheduled. Give --load-bus with --load-kw, or --output-kw.")
    by_bus, lowest_pu = np.array(bus_samples), np.array(lowest)
    failure = next((each for each in events if each["kind"] in _OUTCOME_OF), None)
    voltages_pu = np.column_stack([by_bus[:, 0], lowest_pu])
    otherwise = "settles" if _is_at_rest(voltages_pu, sample_s) else "still_moving"
    result = {
        "version": RESULT_VERSION,
        "feeder": scenario.feeder_name,
        "outcome": _OUTCOME_OF[failure["kind"]] if failure else otherwise,
        "outcome_s": failure and failure["time_s"],
        "v_min_pu": float(np.nanmin(lowest_pu)),
        "initial_v_pu": dict(zip(names, for_json(by_bus[0, 0]), strict=True)),
        "final_v_pu": dict(zip(names, for_json(by_bus[-1, 0]), strict=True)),
        "dynamics": dynamics.model_dump(),
        "events": events,
        "notes": notes,
        "time_s": np.round(np.arange(len(lowest)) * sample_s, 6).tolist(),
        "lowest_v_pu": for_json(lowest_pu),
        "buses": _traces(names, _BUS_QUANTITIES, by_bus),
        "machines": _traces(
            [m.id for m in scenario.machine], _MACHINE_QUANTITIES, np.array(machine_samples)
        ),
    }
    if report:
        from voltroom_studies.stability.reports import transient_report

        transient_report(result).write(report)
    return result


def _is_at_rest(voltages_pu: FloatArray, sample_s: float) -> bool:
    """Whether the voltages [sample, bus] were steady over the last second."""
    recent_pu = voltages_pu[-max(2, round(1 / sample_s) + 1) :]
    span_s = (len(recent_pu) - 1) * sample_s
    return bool(np.ptp(recent_pu, axis=0).max() <= _AT_REST_PU_PER_S * span_s)


def _play(simulation: Simulation, scenario: Scenario) -> Iterator[State]:
    """Each state of the run. The controller acts at the scenario's step, not at every sample."""
    settings, controller = scenario.controller, None
    if simulation.model.plants.ids and settings.name != EXTERNAL:
        controller = make_controller(settings, replace(simulation.model, step_s=scenario.step_s))
    return play(simulation, controller, None, scenario.step_s)


def _traces(ids: Sequence[str], names: Sequence[str], values: Any) -> dict[str, Row]:
    """Time series by id and name, from values [sample, name, id]."""
    return {
        each: {name: for_json(values[:, row, k]) for row, name in enumerate(names)}
        for k, each in enumerate(ids)
    }
