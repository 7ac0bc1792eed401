"""One power flow from a flat start, beside power-grid-model. Target: 10 times faster.

Both have the network built beforehand and stop when no voltage moves by 1e-8 pu. The peer is asked
for node voltages only, by each of its two exact methods.
"""

from functools import partial

import numpy as np
from power_grid_model import PowerGridModel, initialize_array

from networks import feeder_of
from timing import race
from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

TOLERANCE_PU = 1e-8


def peer_model(feeder: Feeder) -> PowerGridModel:
    buses, branches = len(feeder.bus_ids), len(feeder.r_pu)
    volts, ohms = 1e3 * feeder.base_kv[0], feeder.base_kv[0] ** 2
    tables = {
        "node": (buses, {"u_rated": volts}),
        "line": (
            branches,
            {"from_node": feeder.from_bus, "to_node": feeder.to_bus, "from_status": 1}
            | {"to_status": 1, "r1": feeder.r_pu * ohms, "x1": feeder.x_pu * ohms}
            | {"c1": 0, "tan1": 0},
        ),
        "sym_load": (
            buses,
            {"node": np.arange(buses), "status": 1, "type": 0}
            | {"p_specified": 1e3 * feeder.load_kw, "q_specified": 1e3 * feeder.load_kvar},
        ),
        "source": (1, {"node": feeder.source, "status": 1, "u_ref": 1.0, "sk": 1e30}),
    }
    data, first_id = {}, 0
    for name, (count, columns) in tables.items():
        data[name] = initialize_array("input", name, count)
        for column, values in ({"id": first_id + np.arange(count)} | columns).items():
            data[name][column] = values
        first_id += count
    return PowerGridModel(data)


def main() -> None:
    print(__doc__.splitlines()[0])
    for buses in (33, 1_000, 10_000):
        feeder = feeder_of(buses)
        flow = PowerFlow(feeder, tolerance_pu=TOLERANCE_PU)
        ours = partial(flow.solve, feeder.load_kva, np.zeros(buses, complex))
        for method in ("iterative_current", "newton_raphson"):
            peer = partial(
                peer_model(feeder).calculate_power_flow,
                error_tolerance=TOLERANCE_PU,
                calculation_method=method,
                output_component_types={"node": ["u_pu", "u_angle"]},
            )
            apart_pu = np.abs(np.abs(ours()) - peer()["node"]["u_pu"]).max()
            assert apart_pu < TOLERANCE_PU, apart_pu
            lowest = f"lowest {np.abs(ours()).min():.3f} pu"
            print(f"{buses:>6} buses, {lowest}, {method:<17} {race(ours, peer)}")


if __name__ == "__main__":
    main()
