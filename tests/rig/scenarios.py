"""Scenarios that several tests play, as plain tables that can also be written to a file."""

import json
import os
import tempfile
from functools import cache
from pathlib import Path

from rig import needs
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation

SIX_PLANTS_KW = {10: 800, 14: 800, 17: 1200, 25: 1000, 30: 1000, 33: 1000}
OTHER_FEEDERS = {
    "pea51": (1.02, 1100, (17, 18, 25, 27, 45, 49)),
    "tahsai34": (1.03, 8800, (14, 15, 16, 18, 28, 31)),
}  # source_pu, rated_kw, buses
OTHER_WEATHER = {
    "melpitz": (
        "hope_melpitz_20130908_20sensors_1s_one_hour.csv",
        5,
        [{"column": f"ghi_{sensor}"} for sensor in (2, 7, 14, 16, 18, 22)],
    ),
    "midc": ("midc_bms_20230621_cloudy_1min.txt", 60, [{}] * 6),
}


def plant(bus, rated_kw, **more):
    return {"id": f"pv{bus}", "bus": str(bus), "rated_kw": rated_kw, "model": "linear", **more}


def steady(ghi_w_m2=1000, load_scale=0.4, pv=None, **more):
    """ieee33 in constant sun. With the default plants it is far above the band."""
    return {
        "feeder": "ieee33",
        "step_s": 10,
        "load": {"scale": load_scale},
        "weather": {"ghi_w_m2": ghi_w_m2},
        "pv": [plant(bus, kw) for bus, kw in SIX_PLANTS_KW.items()] if pv is None else pv,
        **more,
    }


def cloudy(**more):
    """Everything seeded is on."""
    weather = {"day": "2007-04-20", "clouds": True}
    return steady(start="12:00", load={"scale": 0.4, "noise": 0.05}, weather=weather, **more)


def reference_day(**more):
    file = needs.shared_file("irradiance/oahu_20100324_17sensors_10s.csv")
    columns = file.read_text().partition("\n")[0].split(",")[1:7]
    sited = zip(SIX_PLANTS_KW.items(), columns, strict=True)
    pv = [plant(bus, kw, column=column) for (bus, kw), column in sited]
    return steady(pv=pv, weather={"file": str(file)}, **more)


def fast_day(midday=False, controller=None, inverters=None, link=None, **more):
    """The reference day under 1 s of sun, with inverters and setpoints that are each 1 s late.

    The controller decides every 10 s. `midday` takes only 11:30 to 13:30. `controller` and
    `inverters` add keys to those tables.
    """
    pv = [plant(bus, kw, column=f"ghi_{bus}") for bus, kw in SIX_PLANTS_KW.items()]
    tables = steady(pv=pv, weather={"file": str(_fast_sun())}, step_s=1)
    tables["controller"] = {"period_s": 10, **(controller or {})}
    tables["inverters"] = {"delay_s": 1, **(inverters or {})}
    tables["link"] = [{"direction": "setpoints", "delay_s": 1}] if link is None else link
    return tables | ({"start": "11:30", "steps": 7200} if midday else {}) | more


@cache
def _fast_sun():
    """One file of Oahu's three 1 s sensors, and of the same three 60 s later."""
    names = (f"irradiance/oahu_20100324_{sensor}_1s.csv" for sensor in ("ap7", "dh3", "dh4"))
    files = [needs.shared_file(name).read_text().split()[1:] for name in names]
    clocks = [line.partition(",")[0] for line in files[0]]
    columns = [[line.partition(",")[2] for line in file] for file in files]
    columns += [column[:1] * 60 + column[:-60] for column in columns]
    lines = ["time," + ",".join(f"ghi_{bus}" for bus in SIX_PLANTS_KW)]
    rows = zip(clocks, *columns, strict=True)
    lines += [f"2010-03-24T{clock}-10:00,{','.join(values)}" for clock, *values in rows]
    path = Path(tempfile.gettempdir(), f"voltroom-fast-day-{os.getuid()}.csv")
    unfinished = path.with_suffix(f".{os.getpid()}")  # other test processes may be reading it
    unfinished.write_text("\n".join(lines) + "\n")
    return unfinished.replace(path)


def other_day(feeder, weather, **more):
    """Another feeder and day, with six equal plants. These too were used in tuning."""
    file, step_s, columns = OTHER_WEATHER[weather]
    source_pu, rated_kw, buses = OTHER_FEEDERS[feeder]
    pv = [plant(bus, rated_kw, **column) for bus, column in zip(buses, columns, strict=True)]
    weather = {"file": str(needs.shared_file(f"irradiance/{file}"))}
    return steady(pv=pv, feeder=feeder, source_pu=source_pu, step_s=step_s, weather=weather, **more)


def simulate(tables):
    return Simulation(Scenario.model_validate(tables))


def write(folder, tables, name="scenario.toml"):
    lines = [f"{key} = {_toml(value)}\n" for key, value in tables.items()]
    (folder / name).write_text("".join(lines), encoding="utf-8")
    return folder / name


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
