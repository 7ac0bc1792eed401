"""A pytest test that starts a feeder and steps it. Put your own controller in pysunspec2's place.

pytest examples/test_firmware.py
"""

from pathlib import Path

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

import voltroom


def test_a_power_limit_lowers_the_voltage():
    with voltroom.LiveFeeder(Path(__file__).parent / "two_plants.toml") as feeder:
        feeder.act("sun", w_m2=1000)
        before = feeder.step(10)

        inverter = SunSpecModbusClientDeviceTCP(1, ipport=feeder.modbus_port, timeout=30)
        inverter.scan()
        controls, ratings = inverter.models[704][0], inverter.models[702][0]
        controls.WMaxLimPct.cvalue, controls.WMaxLimPctEna.value = 20, 1
        controls.write()

        after = feeder.step(10)
        assert after.p_kw[0] == pytest.approx(0.2 * ratings.WMax.cvalue / 1000)
        assert after.terminal_v_pu[0] < before.terminal_v_pu[0]
