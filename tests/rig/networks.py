"""Seeded random feeders, and the same feeders in pandapower."""

import numpy as np

from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.continuation import load_growth_curve
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

KV = 20.0


def random_feeder(seed, buses=30, ties=0, **more):
    """Branches are in any order and point either way. Full load sags it by a few per cent."""
    random = np.random.default_rng(seed)
    ends = [(random.integers(max(0, far - 4), far), far) for far in range(1, buses)]
    ends += [tuple(random.choice(buses, 2, replace=False)) for _ in range(ties)]
    label = random.permutation(buses)
    ends = random.permuted(label[random.permutation(np.array(ends))], axis=1)
    return Feeder(
        name="random",
        bus_ids=tuple(f"b{k}" for k in range(buses)),
        base_kv=np.full(buses, KV),
        load_kw=random.uniform(0, 6000 / buses, buses),
        load_kvar=random.uniform(-500 / buses, 3000 / buses, buses),
        from_bus=ends[:, 0].copy(),
        to_bus=ends[:, 1].copy(),
        r_pu=random.uniform(0.002, 0.08, len(ends)) / buses,
        x_pu=random.uniform(0.002, 0.08, len(ends)) / buses,
        source=int(label[0]),
        **more,
    )


def solve_in_pandapower(feeder, generation_kva, source_pu=1.0, **load_shares):
    """Complex voltages, and the solved net."""
    import pandapower as pp

    net = pp.create_empty_network(sn_mva=1.0)
    buses = pp.create_buses(net, len(feeder.bus_ids), KV)
    pp.create_ext_grid(net, feeder.source, vm_pu=source_pu)
    branches = feeder.from_bus, feeder.to_bus, feeder.r_pu, feeder.x_pu, feeder.ratio
    for near, far, r_pu, x_pu, ratio in zip(*branches, strict=True):
        if ratio == 1:
            pp.create_line_from_parameters(net, near, far, 1, r_pu * KV**2, x_pu * KV**2, 0, 1)
        else:
            size_pct = 100 * np.hypot(r_pu, x_pu)
            pp.create_transformer_from_parameters(
                net, near, far, 1, KV / ratio, KV, 100 * r_pu, size_pct, 0, 0
            )
    pp.create_loads(net, buses, feeder.load_kw / 1e3, feeder.load_kvar / 1e3, **load_shares)
    generation_mva = (generation_kva + feeder.fixed_kva) / 1e3
    pp.create_sgens(net, buses, generation_mva.real, generation_mva.imag)
    pp.create_shunts(net, buses, -feeder.shunt_kvar / 1e3, feeder.shunt_kw / 1e3)
    pp.runpp(net, tolerance_mva=1e-10, max_iteration=100, numba=False, init="flat")
    result = net.res_bus
    return (result.vm_pu * np.exp(1j * np.radians(result.va_degree))).to_numpy(), net


def admittance_pu(feeder):
    """The dense bus admittance matrix, shunts included."""
    buses = np.eye(len(feeder.bus_ids))
    incidence = feeder.ratio[:, None] * buses[feeder.from_bus] - buses[feeder.to_bus]
    series = incidence.T / (feeder.r_pu + 1j * feeder.x_pu) @ incidence
    return series + np.diag(feeder.shunt_kw + 1j * feeder.shunt_kvar) / BASE_KVA


def find_nose(feeder, generation_kva=None):
    """The point at which a feeder collapses as all its loads grow, or None if it has no load."""
    generation_kva = 0 * feeder.load_kva if generation_kva is None else generation_kva
    curve, first = load_growth_curve(PowerFlow(feeder), feeder.load_kva, generation_kva, 1.0)
    return first and curve.nose(first)
