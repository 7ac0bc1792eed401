"""A closed loop with no network, beside OpenDSS. Targets: 10 times faster, and 3 under `optimal`.

ieee33 with six inverters, through half an hour of clouds around noon in steps of 1 s. That is when
the curves work hardest. Building the feeder is timed on both sides, and the peers are handed the
available power ready-made. They compute no stability indices or harmonics, so ours is shown both
without those and as it runs by default.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from networks import SIX_PLANTS
from opendss_peer import with_invcontrol, with_opender
from timing import race
from voltroom import compare
from voltroom_controllers.registry import make_controller
from voltroom_simulator.arrays import FloatArray
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop import play

STEPS, LOAD_SCALE = 1800, 0.4
TABLES = {
    "start": "11:45",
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
    for name, peer in (("opender", with_opender), ("InvControl", with_invcontrol)):
        peer_pu = rms_deviation_pu(peer(*case))
        print(f"RMS deviation: ours {ours_pu:.5f} pu, {name} {peer_pu:.5f} pu")
        assert abs(peer_pu / ours_pu - 1) < 0.01
    for controller, doing, name, peer in (
        ("ieee1547", "the same job", "opender", with_opender),
        ("ieee1547", "by default", "opender", with_opender),
        ("optimal", "the same job", "opender", with_opender),
        ("optimal", "by default", "opender", with_opender),
        ("ieee1547", "the same job", "InvControl", with_invcontrol),
    ):
        ours = partial(compare, SCENARIOS[doing], [controller], note=lambda _: None)
        timed = race(ours, lambda peer=peer: rms_deviation_pu(peer(*case)), rounds=5)
        print(f"{controller:>8}, {doing:<12} beside {name:<10} {timed}")


if __name__ == "__main__":
    main()
