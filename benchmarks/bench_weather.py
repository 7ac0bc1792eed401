"""Reading time and memory, sampling time, and cloud ramps.

python benchmarks/bench_weather.py [--days 1 30 365] [--peer PYTHON] [--oahu FOLDER]

PYTHON is the interpreter of another installation, such as release 0.1.0, to time on the same file.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from voltroom_simulator.readers.weather.settings import WeatherSettings
from voltroom_simulator.weather.replay import Sensor, open_weather


def write_seconds(path: Path, days: int) -> None:
    light = np.maximum(0, -1000 * np.cos(np.arange(86_400) * 2 * np.pi / 86_400))
    lines = [
        f"T{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}Z,{g:.1f}\n" for s, g in enumerate(light)
    ]
    with path.open("w") as stream:
        stream.write("time,ghi\n")
        for day in range(days):
            stream.write(str(date(2023, 1, 1) + timedelta(day)).join(["", *lines]))


def read_cost(python: str, path: Path, day: str) -> tuple[float, float, float]:
    """CPU seconds and peak MB of a whole command that plays one day, and that day's PV energy."""
    flags = ["--irradiance", str(path), "--report", str(path.with_suffix(".html"))]
    flags += ["--controllers", "none", "--step", "15min", "--json", *(["--day", day] * bool(day))]
    command = [python, "-m", "voltroom", "compare", *flags]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        _, _, usage = os.wait4(process.pid, 0)
        pv_kwh = json.loads(process.communicate()[0])["none"]["pv_kwh"]
    per_mb = 1e6 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / per_mb, pv_kwh


def report_reading(days: int, folder: Path, peer: str | None) -> None:
    path = folder / "seconds.csv"
    write_seconds(path, days)
    print(f"One day of {days * 86_400:,} records, {path.stat().st_size / 1e6:.0f} MB")
    last = str(date(2023, 1, 1) + timedelta(days - 1))
    jobs = [("the peer", peer, last)] if peer else []
    jobs += [("the last day", sys.executable, last), ("no day named", sys.executable, "")]
    costs = {name: read_cost(python, path, day) for name, python, day in jobs}
    for name, (seconds, peak_mb, pv_kwh) in costs.items():
        ratio = f", {seconds / costs['the peer'][0]:.2f} of the peer's time" if peer else ""
        print(f"{name:>14}: {seconds:5.1f} s, {peak_mb:5.0f} MB, {pv_kwh:,.0f} kWh{ratio}")


def report_sampling(plants: int) -> None:
    sensors = [Sensor(None, 10.0 * n, 15.0, 90 + 180 * n / plants) for n in range(plants)]
    weather = open_weather(WeatherSettings(day=date(2007, 4, 20), clouds=True), sensors, 1)
    count, taken = 4096 // plants, []
    for block in range(200):
        began = time.perf_counter()
        weather.sample(block * 200.0, 1.0, count)
        taken.append(time.perf_counter() - began)
    print(f"{plants:>5} tilted plants × {count:>4} steps, clouds: {1000 * np.median(taken):.2f} ms")


def report_ramps(oahu: Path, folder: Path) -> None:
    files = sorted(oahu.glob("oahu_*_1s.csv"))
    measured = np.column_stack([np.loadtxt(f, delimiter=",", skiprows=1, usecols=1) for f in files])
    hours = measured.mean(axis=1).reshape(10, 3600).mean(axis=1)
    path = folder / "hours.csv"
    path.write_text("time,ghi\n" + "".join(f"{7 + n}:30,{g}\n" for n, g in enumerate(hours)))
    settings = WeatherSettings(file=path, day=date(2010, 3, 24), clouds=True)
    synthetic = np.hstack(
        [open_weather(settings, [Sensor()], seed).sample(0, 1, 36_000)[0] for seed in range(10)]
    )
    for lag_s in (1, 10, 60):
        for name, w_m2 in (("measured", measured), ("synthetic", synthetic)):
            ramps = np.abs(w_m2[lag_s:] - w_m2[:-lag_s])
            rms, (p90, p99) = np.sqrt(np.mean(ramps**2)), np.percentile(ramps, [90, 99])
            print(f"{lag_s:>3} s {name:>9}: RMS {rms:4.0f}, 90 % {p90:4.0f}, 99 % {p99:4.0f} W/m²")
    errors = np.abs(synthetic.reshape(10, 3600, -1).mean(axis=1) / hours[:, None] - 1)
    print(f"An hour's energy is off by {errors.mean():.1%} on average, {errors.max():.1%} at most")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, nargs="*", default=[1, 30], help="of 1 s records")
    parser.add_argument("--peer", help="the Python of another installation")
    parser.add_argument("--oahu", type=Path, help="a folder with the 1 s Oahu files")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for days in arguments.days:
            report_reading(days, Path(folder), arguments.peer)
        for plants in (1, 32, 1000):
            report_sampling(plants)
        if arguments.oahu:
            report_ramps(arguments.oahu, Path(folder))


if __name__ == "__main__":
    main()
