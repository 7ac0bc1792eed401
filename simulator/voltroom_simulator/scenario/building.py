"""From a scenario to the model that it describes."""

from dataclasses import replace

import numpy as np

from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.model.model import Model
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.readers.feeders.loading import is_opendss, load_feeder
from voltroom_simulator.scenario.opendss_building import assemble_opendss
from voltroom_simulator.scenario.plants import ratings_of, with_feeder_defaults
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.dynamic_grid import DynamicGrid
from voltroom_simulator.solvers.grid import BalancedGrid, Grid
from voltroom_simulator.solvers.machine_grid import MachineGrid

_TRANSFORMER_BASE_KVA = 100_000


def assemble(scenario: Scenario) -> tuple[Scenario, Model, Grid]:
    """The scenario with all its plants, the model of it, and the network to solve."""
    if is_opendss(scenario.feeder):
        return assemble_opendss(scenario)
    scenario, model = _balanced(scenario)
    if scenario.dynamics:
        grid = DynamicGrid(model, scenario.source_pu, scenario.dynamics, scenario.frequency_hz)
        return scenario, model, grid
    if model.machines:
        return scenario, model, MachineGrid(model, scenario.source_pu)
    return scenario, model, BalancedGrid(model, scenario.source_pu)


def _balanced(scenario: Scenario) -> tuple[Scenario, Model]:
    feeder = load_feeder(scenario.feeder, scenario.kv)
    scenario = with_feeder_defaults(scenario, feeder)
    feeder = _without_saved_output(feeder).with_equipment(scenario.capacitor, scenario.regulator)
    feeder = _with_extra_load(feeder, scenario)
    buses, parents = [], []
    x_pu: dict[str, float] = {}
    for plant in scenario.pv:
        bus = feeder.bus_index(plant.bus, f'plant "{plant.id}"')
        if plant.transformer_x_pu is not None:
            if plant.id in feeder.bus_ids:
                raise InputError(
                    f'plant "{plant.id}": its transformer gives it a bus named after it, '
                    "and the feeder already has that bus. Rename the plant."
                )
            parents.append(bus)
            bus = len(feeder.bus_ids) + len(x_pu)
            x_pu[plant.id] = plant.transformer_x_pu * BASE_KVA / _TRANSFORMER_BASE_KVA
        buses.append(bus)
    if x_pu:
        feeder = feeder.with_spurs(list(x_pu), parents, list(x_pu.values()))
    plants = ratings_of(scenario.pv, np.array(buses, np.int64))
    weights = zip_weights(scenario.load.zip, scenario.load.zip_q)
    model = Model(feeder, plants, weights, scenario.band_pu, scenario.step_s)
    return scenario, replace(model, machines=scenario.machine)


def _with_extra_load(feeder: Feeder, scenario: Scenario) -> Feeder:
    load_kva = feeder.load_kva
    for extra in scenario.load.extra:
        load_kva[feeder.bus_index(extra.bus, "load.extra")] += complex(extra.kw, extra.kvar)
    return replace(feeder, load_kw=load_kva.real.copy(), load_kvar=load_kva.imag.copy())


def _without_saved_output(feeder: Feeder) -> Feeder:
    """In a run the file's own plants follow the weather instead."""
    fixed_kva = feeder.fixed_kva
    for plant, saved_kva in feeder.own_plants:
        fixed_kva[feeder.bus_index(plant.bus, plant.id)] -= saved_kva
    return replace(feeder, fixed_kw=fixed_kva.real.copy(), fixed_kvar=fixed_kva.imag.copy())
