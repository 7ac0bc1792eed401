"""Harmonic spectra against their limits, and the impedance scan that shows resonances."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from voltroom_simulator.analysis.harmonics.distortion import Distortion, live_or_nominal
from voltroom_simulator.analysis.harmonics.network import LAST_CIGRE_ORDER
from voltroom_simulator.analysis.harmonics.spectra import (
    CURRENT_LIMIT_PCT,
    ORDER_LIMITS_PCT,
    ORDERS,
    share_of_current_limit,
    total_pct,
)
from voltroom_simulator.base.arrays import FloatArray, complex_of
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_studies.reporting.results import Row, for_json, rows_of
from voltroom_studies.stability.operating_point import OperatingPoint

SCAN_ORDERS = np.arange(20, 20 * ORDERS[-1] + 1) / 20
"""Steps of 0.05 in order. Each peak is then refined between its two neighbours."""

_MAX_SCANNED_BUSES = 4
"""How many buses are scanned by default: few enough to read in one plot."""

_ORDERS_AT_ONCE = 64
"""Bounds the memory of a scan: an array for 10,000 buses is then 10 MB."""


def study_harmonics(
    point: OperatingPoint, buses: Sequence[str] = (), report: Path | None = None
) -> Row:
    """Voltage and current spectra at an operating point, and scans of the impedance.

    The scans are at `buses`, or else at the most distorted bus and at capacitors.
    """
    network, model, settings = point.network, point.model, point.scenario.harmonics
    scanned = [network.bus_index(bus, "--buses") for bus in buses]
    if not point.state.solved:
        raise NoSolutionError("the feeder has collapsed at the instant that is studied")
    distortion = Distortion(network, model.plants, settings, model.machines)
    voltage_pct, current_pct = distortion.at(point.state)
    thd_pct, shares = total_pct(voltage_pct), share_of_current_limit(current_pct)
    ranked = np.argsort(-thd_pct, kind="stable")
    capacitor_kvar = network.shunt_kvar + network.fixed_kvar
    capacitors = [bus for bus in np.argsort(-capacitor_kvar).tolist() if capacitor_kvar[bus] > 0]
    scanned = scanned or [int(ranked[0]), *capacitors][:_MAX_SCANNED_BUSES]
    by_bus = {"bus": network.bus_ids, "thd_pct": thd_pct, "v_pct": voltage_pct}
    by_plant = {
        "plant": model.plants.ids,
        "current_pct": total_pct(current_pct),
        "share_of_limit": shares,
        "orders_over_limit": [ORDERS[each > ORDER_LIMITS_PCT].tolist() for each in current_pct],
        "i_pct": current_pct,
    }
    result: Row = point.figures() | {
        "settings": settings.model_dump(exclude={"enabled", "interval_s"}),
        "thd_pct": float(thd_pct[ranked[0]]),
        "worst_bus": network.bus_ids[ranked[0]],
        "buses_over_limit": int((thd_pct > settings.thd_limit_pct).sum()),
        "plants_over_limit": int((shares > 1).sum()),
        "orders": ORDERS.tolist(),
        "current_limit_pct": CURRENT_LIMIT_PCT,
        "order_limits_pct": ORDER_LIMITS_PCT.tolist(),
        "buses": rows_of(by_bus, ranked),
        "plants": rows_of(by_plant, np.argsort(-shares, kind="stable")),
        "scan_orders": SCAN_ORDERS.tolist(),
        "scans": [_scan(point, distortion, bus) for bus in dict.fromkeys(scanned)],
    }
    if not result["thd_pct"]:
        result["notes"].append("Nothing injects harmonics. Give --background, or PV in the sun.")
    if report:
        from voltroom_studies.stability.reports import harmonics_report

        harmonics_report(point, result).write(report)
    return result


def _scan(point: OperatingPoint, distortion: Distortion, bus: int) -> Row:
    """A bus's driving-point impedance by order, and its peaks, which are parallel resonances."""
    state, base_ohm = point.state, 1000 * point.network.base_kv[bus] ** 2 / BASE_KVA
    fundamental = live_or_nominal(state.v_pu), complex_of(state.load_kw, state.load_kvar)

    def ohms(orders: FloatArray) -> FloatArray:
        parts = np.split(orders, range(_ORDERS_AT_ONCE, len(orders), _ORDERS_AT_ONCE))
        z_pu = [distortion.harmonics.impedance_pu(bus, part, *fundamental) for part in parts]
        return base_ohm * np.abs(np.concatenate(z_pu))

    z_ohm, resonances = ohms(SCAN_ORDERS), []
    is_peak = (z_ohm[1:-1] > z_ohm[:-2]) & (z_ohm[1:-1] > z_ohm[2:])
    # The loads' model changes at one order, and the step that this makes is no resonance.
    is_cigre = SCAN_ORDERS <= LAST_CIGRE_ORDER
    for k in np.flatnonzero(is_peak & (is_cigre[:-2] == is_cigre[2:])):
        orders = np.linspace(SCAN_ORDERS[k], SCAN_ORDERS[k + 2], 101)
        near_ohm = ohms(orders)
        order = round(float(orders[near_ohm.argmax()]), 3)
        resonances.append({"order": order, "z_ohm": float(near_ohm.max())})
    return {"bus": point.network.bus_ids[bus], "resonances": resonances, "z_ohm": for_json(z_ohm)}
