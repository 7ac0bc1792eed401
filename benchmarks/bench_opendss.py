"""A step on IEEE 8500 and on EPRI's J1, beside OpenDSS's own `InvControl` on the same day.

    python benchmarks/bench_opendss.py [--models ../shared/opendss] [--steps 120]

Six plants follow IEEE 1547's default curves under passing clouds, and the load moves at every
step. The peer reads back only the node voltages. Ours builds a whole state, with every branch's
loading. Times are CPU times, in turns.

`InvControl` iterates until it is within its tolerances of its curves. The targets are against
tolerances that just give our voltages within 1e-4 pu, which its defaults do not. For that check the
taps are held, and our steps are long, since `InvControl` has no response time.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import opendssdirect

from timing import duration, spread, verdict
from voltroom import Simulation, load_scenario
from voltroom_controllers.registry import make_controller
from voltroom_studies.closed_loop.play import play

FEEDERS = {
    "IEEE 8500": (
        "8500-Node/Master.dss",
        630,
        ("m1026808", "r18241", "m1026926", "m1047316", "m1026328", "m1047548"),
    ),
    "EPRI J1": (
        "J1/Master_noPV.dss",
        600,
        ("b18912", "b18968", "5892428298", "b18868", "b18840", "b40572"),
    ),
}
TARGETS = {"ieee1547": 1.5, "optimal": 1.0}
SAME_PU = 1e-4
PEERS = {
    "InvControl": "varchangetolerance=0.003 activepchangetolerance=0.003",
    "at its defaults": "enabled=yes",
    "no control": "enabled=no",
}
ROUNDS = 7


def simulation_of(master: Path, kw: float, buses: tuple[str, ...], **more: object) -> Simulation:
    plants = [{"id": f"pv{k}", "bus": bus, "rated_kw": kw} for k, bus in enumerate(buses)]
    given = {"feeder": master, "pv": plants, "load.noise": 0, "load.profile": "residential"}
    given |= {"controller.name": "ieee1547", "inverters.delay_s": 0}
    return Simulation(load_scenario(None, given | more))


def day_of(simulation: Simulation) -> list[tuple[np.ndarray, float, np.ndarray]]:
    """At each step: the sun on each plant, the load's factor, and the voltages that result."""
    day, nominal_kw = [], simulation.model.feeder.load_kw.sum()
    for state in play(
        simulation, make_controller(simulation.scenario.controller, simulation.model)
    ):
        sun = state.available_kw / simulation.model.plants.rated_kw
        day.append((sun, simulation.grid.load_kva.real.sum() / nominal_kw, state.v_pu))
    return day


def peer(master: Path, simulation: Simulation, day: list, settings: str) -> Iterator[object]:
    """The engine after each step, with these settings of its `InvControl`."""
    dss = opendssdirect.NewContext()
    dss(f'redirect "{master}"\nset maxiterations=200 maxcontroliter=2000 loadmult={day[0][1]}')
    dss("batchedit load..* status=variable")  # as a scenario's load scales them all
    dss.Solution.Solve()
    for plant in simulation.scenario.pv:
        dss(
            f"new pvsystem.{plant.id} bus1={plant.bus} conn=delta kv=12.47 pmpp={plant.rated_kw} "
            f"kva={plant.kva} kvarmax={0.44 * plant.kva} kvarmaxabs={0.44 * plant.kva} "
            "%cutin=0 %cutout=0 vmaxpu=1.5 irradiance=0"
        )
    dss.Solution.SolveNoControl()  # or the control starts from no voltage
    dss(f"""
        new xycurve.q npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[1 1 0 0 -1 -1]
        new xycurve.p npts=4 xarray=[0.5 1.06 1.1 1.5] yarray=[1 1 0 0]
        new invcontrol.c combimode=vv_vw vvc_curve1=q voltwatt_curve=p refreactivepower=varmax
        ~ deltaq_factor=0.2 deltap_factor=0.5 eventlog=no {settings}
    """)
    for sun, load_factor, _ in day:
        dss.Solution.LoadMult(load_factor)
        for k, share in enumerate(sun):
            dss.PVsystems.Idx(k + 1)
            dss.PVsystems.Irradiance(share)
        dss.Solution.Solve()
        dss.Circuit.AllBusMagPu()
        yield dss


def seconds_per_step(steps: Iterator[object], count: int) -> float:
    started_s = time.process_time()
    done = sum(1 for _ in islice(steps, count))
    return (time.process_time() - started_s) / done


def speed(master: Path, kw: float, buses: tuple[str, ...], steps: int) -> bool:
    timing = {"step_s": 1, "steps": steps * ROUNDS + 10}
    simulation = simulation_of(master, kw, buses, **timing)
    day = day_of(simulation)
    runs = {name: peer(master, simulation, day, settings) for name, settings in PEERS.items()}
    for name in TARGETS:
        ours = simulation_of(master, kw, buses, **timing, **{"controller.name": name})
        runs[name] = play(ours, make_controller(ours.scenario.controller, ours.model))
    ours = simulation_of(master, kw, buses, **timing, **{"inverters.delay_s": 1})
    runs["delayed"] = play(ours, make_controller(ours.scenario.controller, ours.model))
    for run in runs.values():
        seconds_per_step(run, 10)  # the first steps load code
    rounds = [{k: seconds_per_step(run, steps) for k, run in runs.items()} for _ in range(ROUNDS)]
    median_s = {name: statistics.median(each[name] for each in rounds) for name in runs}
    print("  " + ", ".join(f"{name} {duration(median_s[name])}" for name in PEERS))
    are_met = []
    for name, target in TARGETS.items():
        ratios = [each["InvControl"] / each[name] for each in rounds]
        loose = statistics.median(each["at its defaults"] / each[name] for each in rounds)
        are_met.append(statistics.median(ratios) >= target)
        print(
            f"  {name} {duration(median_s[name])}: InvControl / ours = {spread(ratios)}; "
            f"at least {target:g}: {verdict(are_met[-1])}. At its defaults: {loose:.3g}"
        )
    delayed = spread([each["InvControl"] / each["delayed"] for each in rounds])
    print(f"  ieee1547 with a delay of 1 s {duration(median_s['delayed'])}: {delayed}; no target")
    return all(are_met)


def agreement(master: Path, kw: float, buses: tuple[str, ...]) -> bool:
    free = simulation_of(master, kw, buses, steps=1)
    taps = zip(free.model.ids["regulator"], free.grid.positions.regulator, strict=True)
    held = [f"regcontrol.{name}.tapnum={tap} enabled=no" for name, tap in taps]
    held += [f"close capacitor.{name}" for name in free.model.ids["capacitor"]]
    held += ["batchedit capcontrol..* enabled=no", "batchedit capacitor..* states=[1]"]
    gaps_pu = dict.fromkeys(list(PEERS)[:2], 0.0)
    with TemporaryDirectory() as folder:
        (file := Path(folder) / "held.dss").write_text("\n".join([f'redirect "{master}"', *held]))
        simulation = simulation_of(file, kw, buses, step_s=120, steps=20)
        day, ids = day_of(simulation), simulation.model.feeder.bus_ids
        for name in gaps_pu:
            for dss, (_, _, v_pu) in zip(
                peer(file, simulation, day, PEERS[name]), day, strict=True
            ):
                ours = dict(zip(ids, v_pu, strict=True))
                gap_pu = np.array([ours[node] for node in dss.Circuit.AllNodeNames()])
                gaps_pu[name] = max(gaps_pu[name], np.abs(gap_pu - dss.Circuit.AllBusMagPu()).max())
    gaps = ", ".join(f"{name} {gap_pu:.1e} pu" for name, gap_pu in gaps_pu.items())
    is_met = bool(gaps_pu["InvControl"] < SAME_PU)
    print(f"  Furthest from our voltages: {gaps}; within {SAME_PU:g}: {verdict(is_met)}")
    return is_met


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--models", type=Path, default=Path("../shared/opendss"))
    parser.add_argument("--steps", type=int, default=120, help="in each of seven rounds")
    arguments, results = parser.parse_args(), []
    opendssdirect.Basic.AllowChangeDir(False)
    for feeder, (file, *plants) in FEEDERS.items():
        if not (path := (arguments.models / file).resolve()).exists():
            sys.exit(f"There is no {path}. Give the folder of EPRI's models with --models.")
        print(feeder, flush=True)
        results += speed(path, *plants, arguments.steps), agreement(path, *plants)
    sys.exit(not all(results))
