"""From a scenario to the model that it describes."""

from dataclasses import replace

import numpy as np

from voltroom_simulator.errors import InputError
from voltroom_simulator.feeder.loading import load_feeder
from voltroom_simulator.feeder.network import BASE_KVA, Feeder
from voltroom_simulator.grid import BalancedGrid, Grid
from voltroom_simulator.inverters.ratings import Ratings
from voltroom_simulator.model import Model
from voltroom_simulator.powerflow.demand import zip_weights
from voltroom_simulator.scenario.settings import Scenario

_TRANSFORMER_BASE_KVA = 100_000


def assemble(scenario: Scenario) -> tuple[Scenario, Model, Grid]:
    """The scenario with all its plants, the model of it, and the network to solve."""
    model = build_model(scenario)
    return scenario, model, BalancedGrid(model, scenario.source_pu)


def build_model(scenario: Scenario) -> Model:
    feeder = load_feeder(scenario.feeder, scenario.kv)
    feeder = feeder.with_equipment(scenario.capacitor, scenario.regulator)
    buses = []
    for plant in scenario.pv:
        bus = feeder.bus_index(plant.bus, f'plant "{plant.id}"')
        if plant.transformer_x_pu is not None:
            feeder = _with_step_up(feeder, bus, plant.id, plant.transformer_x_pu)
            bus = len(feeder.bus_ids) - 1
        buses.append(bus)
    plants = Ratings(
        ids=tuple(plant.id for plant in scenario.pv),
        bus=np.array(buses, np.int64),
        rated_kw=np.array([plant.rated_kw for plant in scenario.pv], np.float64),
        rated_kva=np.array([plant.kva for plant in scenario.pv], np.float64),
        q_max_kvar=np.array([plant.kvar for plant in scenario.pv], np.float64),
        controlled=np.array([plant.controlled for plant in scenario.pv], np.bool_),
    )
    weights = zip_weights(scenario.load.zip, scenario.load.zip_q)
    return Model(feeder, plants, weights, scenario.band_pu, scenario.step_s)


def _with_step_up(feeder: Feeder, bus: int, plant_id: str, x_pu: float) -> Feeder:
    """The feeder with one more bus, named after the plant, behind a reactance."""
    if plant_id in feeder.bus_ids:
        raise InputError(
            f'plant "{plant_id}": its transformer gives it a bus named after it, '
            "and the feeder already has that bus. Rename the plant."
        )
    added = {
        "base_kv": feeder.base_kv[bus],
        "from_bus": bus,
        "to_bus": len(feeder.bus_ids),
        "x_pu": x_pu * BASE_KVA / _TRANSFORMER_BASE_KVA,
        "ratio": 1.0,
        "rating_kva": np.inf,
        "r_pu": 0.0,
        "shift_deg": feeder.shift_deg[bus],
    } | {f"{kind}_{unit}": 0.0 for kind in ("load", "shunt", "fixed") for unit in ("kw", "kvar")}
    longer = {name: np.append(getattr(feeder, name), value) for name, value in added.items()}
    return replace(feeder, bus_ids=(*feeder.bus_ids, plant_id), **longer)  # type: ignore[arg-type]
