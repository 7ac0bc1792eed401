"""From a scenario whose feeder is an OpenDSS model to its model and its grid."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from voltroom_simulator.base.errors import InputError, NoSolutionError
from voltroom_simulator.devices.load.demand import zip_weights
from voltroom_simulator.model.model import Model
from voltroom_simulator.scenario.plants import ratings_of, with_feeder_defaults
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.solvers.grid import come_to_rest
from voltroom_simulator.solvers.opendss.grid import OpenDssGrid
from voltroom_simulator.solvers.opendss.network import Network

# Nodes × plants. Each probed plant costs two power flows, and two columns of the model message.
MAX_PROBED = 2_000_000
MAX_NODES_BY_PLANTS = 20_000_000


def assemble_opendss(scenario: Scenario) -> tuple[Scenario, Model, OpenDssGrid]:
    _refuse_what_the_model_decides(scenario)
    network = Network(Path(scenario.feeder))
    feeder, node_count = network.feeder, len(network.nodes.ids)
    plant_count = len(with_feeder_defaults(scenario, feeder).pv)
    if has_too_many := node_count * plant_count > MAX_PROBED:
        own_plants = tuple(
            plant._replace(settings=plant.settings.model_copy(update={"controlled": False}))
            for plant in feeder.own_plants
        )
        network.feeder = replace(feeder, own_plants=own_plants)
        network.note("The model's PV systems keep their own settings: too many to control.")
    scenario = with_feeder_defaults(scenario, network.feeder)
    held_pu = replace(feeder, source_pu=scenario.source_pu).highest_held_pu
    if held_pu > scenario.band_pu[1]:
        network.note(
            f"The model's source or regulators hold up to {held_pu:.4f} pu, which is above the "
            "band. Consider a wider band_pu."
        )
    for kind, count, limit in (
        ("plants", plant_count, MAX_NODES_BY_PLANTS),
        ("controlled plants", sum(plant.controlled for plant in scenario.pv), MAX_PROBED),
    ):
        if node_count * count > limit:
            raise InputError(
                f"{Path(scenario.feeder).name} has {node_count:,} nodes, so it can have "
                f"{limit // node_count:,} {kind}, and there are {count:,}."
            )

    terminals = [network.nodes.terminal(plant.bus, f'plant "{plant.id}"') for plant in scenario.pv]
    grid = OpenDssGrid(network, terminals)
    plants = ratings_of(scenario.pv, grid.plant_bus)
    grid.source_pu, grid.load_kva = scenario.source_pu, scenario.load.scale * grid.feeder.load_kva
    probed = plants.controlled if has_too_many else np.ones(plant_count, np.bool_)
    try:
        come_to_rest(grid, *np.zeros((2, plant_count)))
        linearised = grid.linearise(plants, probed)
    except NoSolutionError:
        raise InputError(
            f"{Path(scenario.feeder).name} has no solution with load.scale = "
            f"{scenario.load.scale:g}. Lower it, or check that the model solves in OpenDSS."
        ) from None
    model = Model(grid.feeder, plants, zip_weights(), scenario.band_pu, scenario.step_s, linearised)
    return scenario, model, grid


def _refuse_what_the_model_decides(scenario: Scenario) -> None:
    if scenario.machine or scenario.dynamics:
        raise InputError("[[machine]] and [dynamics] need a balanced feeder, not an OpenDSS one.")
    given = {
        "kv": scenario.kv,
        "[[capacitor]]": scenario.capacitor,
        "[[regulator]]": scenario.regulator,
        "load.extra": scenario.load.extra,
        "load.zip": zip_weights(scenario.load.zip, scenario.load.zip_q)[:, 1:].any(),
        "pv.transformer_x_pu": any(plant.transformer_x_pu for plant in scenario.pv),
    }
    for key, is_given in given.items():
        if is_given:
            raise InputError(f"{key} does not apply to an OpenDSS feeder. Put it in the model.")
