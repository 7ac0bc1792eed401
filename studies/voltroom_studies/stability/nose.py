"""The voltage stability study: P-V and Q-V curves, the weak buses, and the weakest mode.

Source: Martianto 2008, section 4.3.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.analysis.stability.indices import (
    BRANCH_INDICES,
    branch_name,
    branches_of,
    indices_at,
)
from voltroom_simulator.base.arrays import ComplexArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.continuation import Curve, Point, load_growth_curve
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.stability.modes import Mode, weakest_mode
from voltroom_studies.stability.operating_point import OperatingPoint, plain

_TRACED_BUSES = 3
"""How many of the weakest buses get curves by default: few enough to read in one plot."""

_STEP_LENGTH_PU = 0.015
"""The spacing of a curve's points in voltage. It gives about fifty, enough for a smooth plot."""

_NO_MODE = "The reduced Jacobian has no real least eigenvalue."


def study_stability(
    point: OperatingPoint, buses: Sequence[str] = (), report: Path | None = None
) -> dict[str, Any]:
    """Grow all loads together to the nose. Curves are traced at `buses`, or else at the weakest."""
    network, flow = point.network, point.flow()
    ids, source_pu = network.bus_ids, point.scenario.source_pu
    chosen = [network.bus_index(bus, "--buses") for bus in dict.fromkeys(buses)]
    powers = point.load_kva, point.generation_kva
    curve, first = load_growth_curve(flow, *powers, source_pu)
    if not first or not (nose := curve.nose(first)):
        raise InputError(
            f"{network.name} has no nose: it has no load whose growth would end in one."
        )

    result = point.figures()
    branches, unknown = branches_of(network), np.full(len(ids), np.nan + 0j)
    solved = point.state.solved
    if not solved:
        result["notes"].append("The feeder has collapsed at this load: only its nose is given.")
    voltage = flow.solve(*powers, source_pu) if solved else unknown
    indices, at_nose = indices_at(branches, voltage), indices_at(branches, nose.voltage)
    ranked = np.argsort(at_nose.bus_vsi, kind="stable")[:-1]  # the source has none
    chosen = chosen or ranked[:_TRACED_BUSES].tolist()

    qv_curves = [_qv_curve(point, flow, voltage, bus) for bus in chosen] if solved else []
    mode = _mode_at(flow, voltage, result["notes"]) if solved else None
    flow.slip_or_q = nose.slip_or_q
    nose_mode = _mode_at(flow, nose.voltage, result["notes"])
    by_bus = {
        "v_pu": np.abs(voltage),
        "vsi": indices.bus_vsi,
        "nose_v_pu": np.abs(nose.voltage),
        "nose_vsi": at_nose.bus_vsi,
        "participation": mode.participation if mode else unknown.real,
        "nose_participation": nose_mode.participation if nose_mode else unknown.real,
    }
    by_branch = dict(zip(BRANCH_INDICES, indices.by_branch, strict=True))
    by_branch["nose_pqvsi"] = at_nose.pqvsi
    worst_first = np.argsort(-(indices if solved else at_nose).pqvsi, kind="stable")
    names = [branch_name(network, k) for k in worst_first]
    result |= {
        "collapse_load_scale": nose.scale,
        "collapse_load_kw": nose.scale * result["load_kw"],
        "load_margin_pct": 100 * (nose.scale - 1),
        "weakest_bus": ids[ranked[0]],
        "critical_branch": names[0],
        "eigenvalue_kvar_per_pu": mode and mode.eigenvalue_kvar_per_pu,
        "nose_eigenvalue_kvar_per_pu": nose_mode and nose_mode.eigenvalue_kvar_per_pu,
        "ranking": _rows("bus", [ids[bus] for bus in ranked], by_bus, ranked),
        "branches": _rows("branch", names, by_branch, worst_first),
        "pv_curves": _pv_curves(curve, first, nose, {ids[bus]: bus for bus in chosen}),
        "qv_curves": qv_curves,
    }
    if report:
        from voltroom_studies.stability.reports import write_stability

        write_stability(report, point, result)
    return result


def _mode_at(flow: PowerFlow, voltage: ComplexArray, notes: list[str]) -> Mode | None:
    if not (mode := weakest_mode(flow, voltage)) and _NO_MODE not in notes:
        notes.append(_NO_MODE)
    return mode


def _rows(key: str, names: list[str], columns: dict[str, Any], order: Any) -> list[dict[str, Any]]:
    listed = {key: names} | {name: plain(values[order]) for name, values in columns.items()}
    return [dict(zip(listed, row, strict=True)) for row in zip(*listed.values(), strict=True)]


def _through_nose(curve: Curve, first: Point, nose: Point, buses: list[int]) -> tuple[Any, Any]:
    """Trace a curve: its scales and its voltages [bus, point], with the nose inserted."""
    scales, voltages, is_past = [], [], False
    for each in curve.trace(first, _STEP_LENGTH_PU):
        is_first_past = not is_past and not each.stable
        is_past |= is_first_past
        for point in (nose, each) if is_first_past else (each,):
            scales.append(point.scale)
            voltages.append(np.abs(point.voltage[buses]))
    if not is_past:  # the curve ends in a corner
        scales.append(nose.scale)
        voltages.append(np.abs(nose.voltage[buses]))
    return np.array(scales), np.array(voltages).T


def _pv_curves(curve: Curve, first: Point, nose: Point, buses: dict[str, int]) -> dict[str, Any]:
    scales, voltages = _through_nose(curve, first, nose, list(buses.values()))
    return {"load_scale": scales.tolist(), "v_pu": dict(zip(buses, voltages.tolist(), strict=True))}


def _qv_curve(
    point: OperatingPoint, flow: PowerFlow, voltage: ComplexArray, bus: int
) -> dict[str, Any]:
    """The Q-V curve of a bus: it draws more and more reactive power while all else is fixed."""
    growth_kva: ComplexArray = np.zeros_like(point.load_kva)
    growth_kva[bus] = 1j * BASE_KVA
    fixed_kva = point.load_kva - point.generation_kva
    curve = Curve(flow, fixed_kva, growth_kva)
    traced: dict[str, Any] = {"bus": point.network.bus_ids[bus], "margin_kvar": None}
    traced |= {"drawn_kvar": [], "v_pu": []}
    if (first := curve.start(voltage, flow.slip_or_q, 0.0)) and (nose := curve.nose(first)):
        scales, voltages = _through_nose(curve, first, nose, [bus])
        traced |= {"margin_kvar": BASE_KVA * nose.scale, "v_pu": voltages[0].tolist()}
        traced["drawn_kvar"] = (BASE_KVA * scales).tolist()
    return traced
