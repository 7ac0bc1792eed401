"""A controller that knows only SunSpec: IEEE 1547's volt-var and volt-watt, as plain setpoints.

voltroom conform --transport modbus
python examples/modbus_controller.py [PORT]
"""

import struct
import sys
import time

import numpy as np
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientError

STEP, ACK, STEP_S = 40072, 40074, 40082  # of unit 247. Only lockstep needs them.
port = int(sys.argv[1]) if len(sys.argv) > 1 else 5020

inverter, feeder = (
    SunSpecModbusClientDeviceTCP(unit, ipport=port, timeout=30) for unit in (1, 247)
)
inverter.scan()
inverter.connect()
feeder.connect()
meter, ratings, controls = (inverter.models[number][0] for number in (701, 702, 704))
(step_s,) = struct.unpack(">f", feeder.read(STEP_S, 2))


def follow(value, target, response_s):
    return target + (value - target) * 10 ** (-step_s / response_s)


def control():
    q_pct, p_pct, answered = 0.0, 100.0, None
    while True:
        if (step := feeder.read(STEP, 2)) == answered:
            time.sleep(0.001)
            continue
        meter.LLV.read()
        v_pu = meter.LLV.cvalue / ratings.VNom.cvalue
        q_pct = follow(q_pct, np.interp(v_pu, [0.92, 0.98, 1.02, 1.08], [44, 0, 0, -44]), 5)
        p_pct = follow(p_pct, np.interp(v_pu, [1.06, 1.10], [100, 0]), 10)
        controls.VarSetMod.value = 3  # percent of the VA rating
        controls.VarSetPct.cvalue, controls.WMaxLimPct.cvalue = float(q_pct), float(p_pct)
        controls.VarSetEna.value = controls.WMaxLimPctEna.value = 1
        controls.write()
        feeder.write(ACK, step)
        answered = step


try:
    control()
except (ModbusClientError, OSError):
    print("The feeder has gone.")
