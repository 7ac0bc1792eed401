"""One decision of `optimal`, beside pandapower's AC OPF. Target: 100 times faster.

The case is ieee33 at 40 % load with six plants in strong sun, where the band binds. The peer has
the same costs and band; its Q limits are the box that the inverters' circles leave at this sun.
Ours is timed warm, on the states of a running loop, as it runs live.
"""

import itertools
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import pandapower
import pandapower.networks

from networks import SIX_PLANTS, cloudy_noon
from timing import duration, race, seconds_per_call
from voltroom_controllers.base import answer
from voltroom_controllers.registry import make_controller
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

SUN, LOAD_SCALE = 0.8, 0.4


def deciding(simulation: Simulation, steps: int) -> Callable[[], object]:
    """Play the loop, then give a function that decides on its states again, in turn."""
    controller, states = make_controller(simulation.scenario.controller, simulation.model), []
    for _ in range(steps):
        simulation.apply(answer(controller, simulation.state))
        states.append(simulation.advance())
    turns = itertools.cycle(states[steps // 2 :])
    return lambda: answer(controller, next(turns)).message()


def peer_case() -> pandapower.pandapowerNet:
    net = pandapower.networks.case33bw()
    net.load.scaling = LOAD_SCALE
    net.bus.loc[1:, ["min_vm_pu", "max_vm_pu"]] = 0.95, 1.05
    net.ext_grid[["min_p_mw", "min_q_mvar"]] = -100.0
    net.poly_cost[["cp1_eur_per_mw", "cp2_eur_per_mw2"]] = 1.0, 0.0  # least import
    for plant in SIX_PLANTS:
        bus, rated_kw = int(plant["bus"]), plant["rated_kw"]
        p_mw, q_mvar = SUN * rated_kw / 1e3, (1.1**2 - SUN**2) ** 0.5 * rated_kw / 1e3
        limits = {"min_p_mw": 0, "max_p_mw": p_mw, "min_q_mvar": -q_mvar, "max_q_mvar": q_mvar}
        pandapower.create_sgen(net, bus - 1, p_mw, controllable=True, **limits)
    return net


def main() -> None:
    print(__doc__.splitlines()[0])
    warnings.simplefilter("ignore")
    day = {"load": {"scale": LOAD_SCALE}, "weather": {"ghi_w_m2": 1000 * SUN}, "pv": SIX_PLANTS}
    simulation, net = Simulation(Scenario.model_validate(day)), peer_case()
    ours = deciding(simulation, 60)
    print("  ", race(ours, lambda: pandapower.runopp(net, init="pf"), rounds=9))
    ours_kw, peer_kw = simulation.state.head_kw, 1e3 * net.res_ext_grid.p_mw[0]
    print(f"   power at the head: ours {ours_kw:,.1f} kW, peer {peer_kw:,.1f} kW")
    assert abs(ours_kw - peer_kw) < 0.01 * abs(peer_kw)

    for buses, count in ((100, 10), (300, 30), (1_000, 100), (3_000, 300), (10_000, 1_000)):
        with tempfile.TemporaryDirectory() as folder:
            scenario = Scenario.model_validate(cloudy_noon(Path(folder), buses, count))
            decide = deciding(Simulation(scenario), 20)
        print(f"{count:>6} inverters on {buses:>6} buses: {duration(seconds_per_call(decide, 1))}")


if __name__ == "__main__":
    main()
