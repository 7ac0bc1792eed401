"""Feeders and days that are kept out of the tuning of controllers, to judge them afterwards.

A case that is looked at while tuning must be moved out of this file.
"""

from rig import needs
from rig.scenarios import plant, simulate, steady

FEEDERS = {
    "das15": (1.02, (5, 7, 10, 13, 14, 15)),
    "heavy33": (1.02, (12, 16, 18, 25, 29, 33)),
}  # source_pu, and the buses of six equal plants
DAYS = ("melpitz", "midc", "clouds")

_FULL_SUN_PU = 1.10


def held_out(feeder, day, **more):
    """The plants are as large as gives 1.10 pu in full sun with no control, at 40 % load."""
    source_pu, buses = FEEDERS[feeder]
    site = {"feeder": feeder, "source_pu": source_pu}
    low_kw, high_kw = 0, 4096
    while high_kw - low_kw > 1:
        kw = (low_kw + high_kw) // 2
        pv = [plant(bus, kw) for bus in buses]
        state = simulate(steady(pv=pv, controller={"name": "none"}, **site)).state
        low_kw, high_kw = (kw, high_kw) if state.v_pu.max() < _FULL_SUN_PU else (low_kw, kw)
    columns, when = [{}] * 6, {}
    if day == "melpitz":
        file = needs.shared_file("irradiance/hope_melpitz_20130908_20sensors_1s_one_hour.csv")
        weather = {"file": str(file)}
        columns = [{"column": f"ghi_{sensor}"} for sensor in (23, 28, 35, 42, 48, 53)]
    elif day == "midc":
        weather = {"file": str(needs.shared_file("irradiance/midc_raw_20181018.txt"))}
        when = {"start": "08:00", "steps": 8 * 3600 + 1}
    else:
        weather = {"day": "2007-03-05", "clouds": True}
        when = {"start": "10:00", "steps": 4 * 3600 + 1, "seed": 7}
    pv = [plant(bus, low_kw, **column) for bus, column in zip(buses, columns, strict=True)]
    realistic = {"step_s": 1, "inverters": {"delay_s": 1}, "controller": {"period_s": 10}}
    link = [{"direction": "setpoints", "delay_s": 1}]
    return steady(pv=pv, weather=weather, link=link, **site, **when, **realistic) | more
