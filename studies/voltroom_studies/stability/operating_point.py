"""The operating point of a steady-state study: a scenario's first state."""

from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, complex_of
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Model
from voltroom_simulator.model.state import State
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.switching import at_positions
from voltroom_simulator.readers.feeders.loading import is_opendss
from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_simulator.solvers.balanced_grid import BalancedGrid
from voltroom_studies.closed_loop.subject import without_external_plants, without_watches
from voltroom_studies.reporting.results import RESULT_VERSION, Row


class OperatingPoint(NamedTuple):
    """One instant of a scenario, with its loads and plants fixed at the powers they have then."""

    scenario: Scenario
    model: Model
    state: State  # which may be unsolved
    network: Feeder  # with taps and capacitors where they came to rest
    load_kva: ComplexArray
    generation_kva: ComplexArray  # PV, by bus
    output_kw: FloatArray  # by machine
    notes: tuple[str, ...]

    def figures(self) -> Row:
        """The keys that each steady study's result starts with."""
        return {
            "version": RESULT_VERSION,
            "feeder": self.scenario.feeder_name,
            "source_pu": self.scenario.source_pu,
            "load_kw": float(self.load_kva.real.sum()),
            "pv_kw": float(self.generation_kva.real.sum()),
            "machines_kw": float(self.output_kw.sum()),
            "notes": list(self.notes),
        }

    def in_words(self) -> str:
        """The source voltage and the total powers, as sentences for a report."""
        return (
            "The source is at {source_pu:g} pu. Loads draw {load_kw:,.0f} kW, PV gives "
            "{pv_kw:,.0f} kW and machines give {machines_kw:,.0f} kW."
        ).format_map(self.figures())


def for_a_study(scenario: Scenario, **changes: Any) -> Scenario:
    """The scenario that a stability study plays. It refuses an unbalanced feeder."""
    if is_opendss(scenario.feeder):
        raise InputError(
            f"{scenario.feeder_name} is an OpenDSS model, and this study is not defined on an "
            "unbalanced feeder. Give a built-in one, a branch table, or a TOML or pandapower file."
        )
    return without_external_plants(without_watches(scenario)).model_copy(update=changes)


def operating_point(scenario: Scenario, irradiance_w_m2: float | None = None) -> OperatingPoint:
    """A scenario's first state, with no load noise and the plants on their own settings.

    `irradiance_w_m2` replaces the weather with a constant irradiance.
    """
    changes: dict[str, Any] = {"load": scenario.load.model_copy(update={"noise": 0.0})}
    changes |= {"steps": 1, "schedule": (), "dynamics": None}
    if irradiance_w_m2 is not None:
        kept = scenario.weather.model_dump(include={"day", "tz", "temp_air_c"})
        changes["weather"] = WeatherSettings(ghi_w_m2=irradiance_w_m2, **kept)
    simulation = Simulation(for_a_study(scenario, **changes))
    state, model, grid = simulation.state, simulation.model, simulation.grid
    assert isinstance(grid, BalancedGrid)
    plant_kva = complex_of(state.p_kw, state.q_kvar) if state.solved else state.available_kw + 0j
    generation_kva = np.zeros(len(state.v_pu), np.complex128)
    np.add.at(generation_kva, model.plants.bus, plant_kva)
    notes = [event.message for event in simulation.take_events() if event.kind == "input_note"]
    if model.plants.ids and not state.available_kw.any():
        flags = "--start or --sun" if scenario.weather.ghi_w_m2 is None else "--sun"
        notes.append(f"The PV plants are in the dark. Give {flags}.")
    return OperatingPoint(
        simulation.scenario,
        model,
        state,
        at_positions(model.feeder, grid.positions),
        complex_of(state.load_kw, state.load_kvar),
        generation_kva,
        grid.flow.output_kw,
        tuple(notes),
    )
