"""Taking a model's Storage elements out of the circuit, as stores that run until they are spent."""

import math

import numpy as np

from voltroom_simulator.base.errors import some_of
from voltroom_simulator.network.feeder import OwnStorage
from voltroom_simulator.readers.opendss.engine import Engine
from voltroom_simulator.readers.opendss.nodes import Nodes

Store = tuple[str, complex, float]
"""A connection, the kVA that is given there, and the seconds that this lasts."""


def extract_storage(engine: Engine) -> tuple[list[Store], list[str]]:
    """Return the stores and a note, and disable them and their controllers in the circuit."""
    names, stores = engine.names("Storage"), []
    for name in names:
        kw, kvar, stored, rated, reserve_pct, charge_pct, discharge_pct, idling_pct, rated_kw = (
            float(engine.text(name, key))
            for key in (
                *("kw", "kvar", "kwhstored", "kwhrated", "%reserve"),
                *("%effcharge", "%effdischarge", "%idlingkw", "kwrated"),
            )
        )
        state, idling_kw = engine.text(name, "state").lower(), idling_pct * rated_kw / 100
        if state == "discharging" and kw > 0:
            lasts_h = (stored - rated * reserve_pct / 100) * discharge_pct / 100 / (kw + idling_kw)
        elif state == "charging" and -kw > idling_kw:
            lasts_h = (rated - stored) / (charge_pct / 100 * (-kw - idling_kw))
        else:
            lasts_h = math.inf
        element = engine.select(name)
        connection = element.BusNames()[0]
        if "." not in connection:
            connection = ".".join([connection, *"123"[: element.NumPhases()]])
        stores.append((connection, complex(kw, kvar), 3600 * max(lasts_h, 0.0)))
    for name in (*engine.names("StorageController"), *names):
        engine.select(name).Enabled(False)
    note = (
        "Storage is not controlled, and keeps its saved power until it is empty or full: "
        f"{some_of(names)}."
    )
    return stores, [note] if names else []


def storage_by_node(stores: list[Store], nodes: Nodes) -> tuple[OwnStorage, ...]:
    """Each store, shared equally between the phases that it is on."""
    found = []
    for connection, kva, lasts_s in stores:
        places = np.unique(nodes.terminal(connection, "a Storage element").places).tolist()
        found += [OwnStorage(place, kva / len(places), lasts_s) for place in places]
    return tuple(found)
