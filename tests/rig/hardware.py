"""Feeders whose plants are the mock inverters, each scaled from 10 kW to 1000 kW."""

from rig.scenarios import plant
from rig.waiting import until

VOLT_VAR = {"v_pu": [1.0, 1.04], "q_kvar": [0, -400], "response_s": 1}
VOLT_WATT = {"v_pu": [1.03, 1.05], "p_kw": [1000, 0], "response_s": 1}


def plant_of(device, bus=17, **keys):
    external = {"address": device.address, "unit": device.unit, "scale": 100, "poll_s": 0.01}
    return plant(bus, 1000, external=external | keys)


def hold(feeder, bus=17, **command):
    feeder.act("hold", plant=f"pv{bus}", command=command)
    feeder.step()


def release(feeder, bus=17):
    feeder.act("release", plant=f"pv{bus}")
    feeder.step()


def told(feeder, kind):
    """Wait for an event of this kind, and return the last one's message."""
    return until(lambda: [each for each in list(feeder.events) if each.kind == kind])[-1].message


def let_it_poll(device, times=3):
    """Wait until the run has read the device's power this many more times."""
    wanted = device.polls + times
    until(lambda: device.polls >= wanted, every_s=0.005)
