"""Small networks and published machines for the stability tests."""

import numpy as np

from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.scenario.reading import load_scenario


def network(branches, loads_kva=None, **extra):
    """Branches are (from, to, z in pu), and buses are counted from 0."""
    near, far, z_pu = map(np.array, zip(*branches, strict=True))
    count = max(near.max(), far.max()) + 1
    load_kva = np.zeros(count, complex)
    for bus, kva in (loads_kva or {}).items():
        load_kva[bus] = kva
    arrays = (load_kva.real, load_kva.imag, near, far, z_pu.real, z_pu.imag)
    ids = tuple(map(str, range(count)))
    return Feeder("test", ids, np.full(count, 10.0), *map(np.ascontiguousarray, arrays), **extra)


def random_mesh(buses=25, ties=8, seed=1):
    random = np.random.default_rng(seed)
    ends = [(int(random.integers(bus)), bus) for bus in range(1, buses)]
    ends += [tuple(random.choice(buses, 2, replace=False)) for _ in range(ties)]
    branches = [(*pair, complex(*random.uniform(0.002, 0.02, 2))) for pair in ends]
    loads = {bus: random.uniform(20, 200) * (1 + 0.5j) for bus in range(1, buses)}
    shunt_kvar = np.where(np.arange(buses) % 7 == 3, 300.0, 0.0)
    return network(
        branches, loads, shunt_kvar=shunt_kvar, ratio=random.uniform(0.99, 1.01, len(ends))
    )


def published(name, **overrides):
    """A built-in scenario. Write `dynamics__substep_s` for a dotted key."""
    return load_scenario(name, {key.replace("__", "."): each for key, each in overrides.items()})


def play_out(simulation):
    """Every state, and every event with the step that brought it."""
    states, events = [simulation.state], [(0, event) for event in simulation.take_events()]
    while not simulation.finished:
        states.append(simulation.advance())
        events += [(states[-1].step, event) for event in simulation.take_events()]
    return states, events
