"""Reading feeders of growing size in every format.

    python benchmarks/bench_feeders.py [--buses 10000 100000]

Each file is read and solved in a fresh process. Times are CPU times, and memory is the growth of
that process's peak over what a 33-bus file of the same format took.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from memory import peak_mb
from networks import feeder_of
from voltroom import InputError, power_flow
from voltroom_simulator.network.builder import base_ohm
from voltroom_simulator.network.feeder import MAX_BUSES

KV = 12.66


def rows_of(buses: int) -> list[tuple]:
    """Near bus, far bus, ohms, and the far bus's load. The source is bus 0."""
    feeder = feeder_of(buses)
    ohms = np.round(base_ohm(KV) * np.array([feeder.r_pu, feeder.x_pu]), 9)
    loads = np.round(np.array([feeder.load_kw, feeder.load_kvar])[:, feeder.to_bus], 6)
    columns = feeder.from_bus, feeder.to_bus, *ohms, *loads
    return list(zip(*(column.tolist() for column in columns), strict=True))


def as_table(rows: list[tuple]) -> str:
    return "from,to,r_ohm,x_ohm,p_kw,q_kvar\n" + "\n".join(",".join(map(str, row)) for row in rows)


def as_toml(rows: list[tuple]) -> str:
    each = (
        "[[bus]]\nid = {1}\nload_kw = {4}\nload_kvar = {5}\n"
        "[[line]]\nfrom_bus = {0}\nto_bus = {1}\nr_ohm = {2}\nx_ohm = {3}\n"
    )
    return f"kv = {KV}\n[[bus]]\nid = 0\n" + "".join(each.format(*row) for row in rows)


def as_pandapower(rows: list[tuple]) -> str:
    import pandapower as pp

    near, far, r_ohm, x_ohm, kw, kvar = map(np.array, zip(*rows, strict=True))
    net = pp.create_empty_network()
    pp.create_buses(net, len(rows) + 1, KV)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, near, far, 1.0, r_ohm, x_ohm, 0.0, 1.0)
    pp.create_loads(net, far, kw / 1000, kvar / 1000)
    return pp.to_json(net)


def as_opendss(rows: list[tuple]) -> str:
    """On one phase, so that it has a node for each bus."""
    each = (
        "New Line.{1} bus1={0} bus2={1} phases=1 r1={2} x1={3} c1=0 c0=0\n"
        "New Load.{1} bus1={1} phases=1 kv=12.66 kw={4} kvar={5}\n"
    )
    return (
        f"New Circuit.tree bus1=0 phases=1 basekv={KV}\n"
        + "".join(each.format(*row) for row in rows)
        + f"Set VoltageBases=[{KV * 3**0.5}]\nCalcVoltageBases\n"
    )


WRITERS = {".csv": as_table, ".toml": as_toml, ".json": as_pandapower, ".dss": as_opendss}


def solve_in_pandapower(file: Path) -> None:
    import pandapower as pp

    pp.runpp(pp.from_json(str(file)), numba=False, tolerance_mva=1e-5)


def solve_in_opendss(file: Path) -> None:
    import opendssdirect

    opendssdirect.Text.Commands(["clear", f'redirect "{file}"', "solve"])


def solve_here(file: Path) -> None:
    power_flow(file, kv=KV if file.suffix == ".csv" else None)


PEERS = {".json": solve_in_pandapower, ".dss": solve_in_opendss}


def measure(file: Path, by_peer: bool) -> None:
    solve = PEERS[file.suffix] if by_peer else solve_here
    solve(file.with_stem("small"))
    before_mb, started_s, refused = peak_mb(), time.process_time(), False
    try:
        solve(file)
    except InputError:
        refused = True
    print(json.dumps([time.process_time() - started_s, peak_mb() - before_mb, refused]))


def in_a_fresh_process(file: Path, *flags: str) -> list:
    command = [sys.executable, __file__, "--measure", str(file), *flags]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def reading(sizes: list[int], formats: list[str], folder: Path) -> None:
    for suffix in formats:
        write = WRITERS[suffix]
        (folder / f"small{suffix}").write_text(write(rows_of(33)))
        for buses in (*sizes, MAX_BUSES + 2):
            (file := folder / f"large{suffix}").write_text(write(rows_of(buses)))
            spent_s, mb, refused = in_a_fresh_process(file)
            line = f"{suffix:5} {buses:7,} buses, {file.stat().st_size / 1e6:5.1f} MB: "
            if refused:
                print(f"{line}refused in {spent_s:.2f} s", flush=True)
                continue
            line += f"{spent_s:.2f} s, {1e6 * spent_s / buses:.0f} µs and "
            line += f"{1e3 * mb / buses:.1f} kB a bus"
            if suffix in PEERS and buses == min(sizes):
                line += f"; peer / ours = {in_a_fresh_process(file, '--peer')[0] / spent_s:.2f}"
            print(line, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--buses", type=int, nargs="*", default=[10_000, 100_000])
    parser.add_argument("--formats", nargs="+", default=list(WRITERS), choices=WRITERS)
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--peer", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure, arguments.peer)
        sys.exit()
    if arguments.buses:
        with TemporaryDirectory() as scratch:
            reading(arguments.buses, arguments.formats, Path(scratch))
