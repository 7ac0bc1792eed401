"""Shipping a journal, beside posting the same batches ready-made to the same InfluxDB."""

import statistics
import sys
import tempfile
import time
from pathlib import Path

import urllib3

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from rig.influx import InfluxDB
from rig.recordings import Recording
from rig.scenarios import cloudy, plant
from timing import race
from voltroom.recorder.influx.server import Server
from voltroom.recorder.influx.settings import InfluxSettings
from voltroom.recorder.influx.shipper import Shipper
from voltroom.recorder.journal import Journal

TARGET = 0.7
ROUNDS = 9


def large_feeder(folder: Path, buses: int) -> dict:
    rows = (f"{max(1, bus - 20)},{bus},0.05,0.04,4,1\n" for bus in range(2, buses + 1))
    table = folder / "large.csv"
    table.write_text("from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar\n" + "".join(rows))
    plants = [plant(bus, 100) for bus in range(50, buses + 1, 50)]
    return cloudy(feeder=str(table), kv=22, pv=plants, controller={"name": "ieee1547"})


def measure(influx: InfluxDB, journal: Journal, run: str) -> str:
    def shipper_to(database: str) -> Shipper:
        server = Server(InfluxSettings(influx.url, database))
        server.check()
        return Shipper(journal, server, lambda *why: sys.exit(f"Set aside: {why}"))

    # Every round gets an empty database, since InfluxDB is slower at overwriting points.
    names = [f"{run}{number}" for number in range(2 * (ROUNDS + 1))]
    empty = {name: shipper_to(name) for name in names}
    shipper = empty[names[0]]
    bodies, last_id, started_s = [], 0, time.process_time()
    while batch := shipper.batch_after(run, last_id):
        bodies.append(b"".join(batch.lines.values()))
        last_id = batch.last_id
    building_s = time.process_time() - started_s
    points, http = sum(body.count(b"\n") for body in bodies), urllib3.PoolManager()

    def ours() -> None:
        list(empty[names.pop()].ship(run))

    def ready_made() -> None:
        url = f"{influx.url}/write?db={names.pop()}"
        for body in bodies:
            assert http.request("POST", url, body=body).status == 204

    result = race(ours, ready_made, ROUNDS)
    verdict = "met" if statistics.median(result.ratios) >= TARGET else "MISSED"
    return (
        f"{points:,} points, {points / result.ours_s:,.0f} a second, "
        f"{building_s / points * 1e6:.1f} µs of CPU to build each\n"
        f"  {result}; the target of {TARGET} is {verdict}"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name, Journal(Path(name)) as journal:
        influx = InfluxDB(Path(name))
        try:
            influx.start()
            for run, title, tables, steps in (
                ("small", "33 buses, optimal", cloudy(controller={"name": "optimal"}), 400),
                ("large", "1,000 buses, ieee1547", large_feeder(Path(name), 1000), 30),
            ):
                Recording(journal, tables, run).play(steps)
                print(f"{title}: {measure(influx, journal, run)}", flush=True)
        finally:
            influx.stop()


if __name__ == "__main__":
    main()
