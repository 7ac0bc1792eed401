"""A closed loop with no network, beside OpenDSS. Targets: 10 times faster, and 3 under `optimal`.

ieee33 with six inverters, through an hour of clouds around noon in steps of 1 s. That is when
the curves work hardest. Building the feeder is timed on both sides, and the peers are handed the
available power ready-made. They compute no stability indices or harmonics, so ours is shown both
without those and as it runs by default.
"""

import statistics
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from networks import SIX_PLANTS
from opendss_peer import with_invcontrol, with_opender
from timing import duration, seconds_per_call, spread
from voltroom import compare
from voltroom_controllers.registry import make_controller
from voltroom_simulator.arrays import FloatArray
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop import play

STEPS, ROUNDS, LOAD_SCALE = 3600, 5, 0.4
PEERS = {"opender": with_opender, "InvControl": with_invcontrol}
TABLES = {
    "start": "11:30",
    "steps": STEPS,
    "load": {"scale": LOAD_SCALE},
    "weather": {"day": "2007-04-20", "clouds": True},
    "controller": {"name": "ieee1547"},
    "pv": SIX_PLANTS,
}
SCENARIO = Scenario.model_validate(TABLES)
PLAIN = TABLES | {"stability": {"enabled": False}, "harmonics": {"enabled": False}}
SCENARIOS = {"by default": SCENARIO, "the same job": Scenario.model_validate(PLAIN)}


def rms_deviation_pu(voltages: Iterable[FloatArray]) -> float:
    return float(np.sqrt(np.mean((np.array(list(voltages)) - 1) ** 2)))


def main() -> None:
    print(__doc__.splitlines()[0])
    simulation = Simulation(SCENARIO)
    states = list(play(simulation, make_controller(SCENARIO.controller, simulation.model)))
    case = simulation.model, LOAD_SCALE, np.array([state.available_kw for state in states])
    ours_pu = rms_deviation_pu(state.v_pu for state in states)
    for name, peer in PEERS.items():
        peer_pu = rms_deviation_pu(peer(*case))
        print(f"RMS deviation: ours {ours_pu:.5f} pu, {name} {peer_pu:.5f} pu")
        assert abs(peer_pu / ours_pu - 1) < 0.01
    jobs: dict[str, Callable[[], object]] = {
        f"{controller}, {doing}": partial(compare, scenario, [controller], note=lambda _: None)
        for controller in ("ieee1547", "optimal")
        for doing, scenario in SCENARIOS.items()
    }
    for name, peer in PEERS.items():
        jobs[name] = lambda peer=peer: rms_deviation_pu(peer(*case))
    rounds = [{name: seconds_per_call(job) for name, job in jobs.items()} for _ in range(ROUNDS)]
    for name in jobs:
        step_s = statistics.median(each[name] for each in rounds) / STEPS
        line = f"{name:<24} {duration(step_s)} a step"
        for peer in () if name in PEERS else PEERS:
            line += f"; {peer} / ours = {spread([each[peer] / each[name] for each in rounds])}"
        print(line)


if __name__ == "__main__":
    main()
