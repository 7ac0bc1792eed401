"""The voltage stability study: P-V and Q-V curves, the weak buses, and the weakest mode.

The modes are those of the reduced Jacobian J_R = ∂Q/∂|V| at constant P:

    J_R = J_QV − J_Qθ J_Pθ⁻¹ J_PV

Its least eigenvalue falls to 0 at the nose. A bus's participation factor is the product of its
entries in that mode's right and left eigenvectors. Source: Martianto 2008, section 4.3.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs

from voltroom_simulator.analysis.stability.indices import BRANCH_INDICES, branches_of, indices_at
from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.continuation import Curve, Point, load_growth_curve
from voltroom_simulator.solvers.powerflow.elimination import (
    Elimination,
    Matrix,
    factorise,
    substitute,
)
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.reporting.results import Row, rows_of
from voltroom_studies.stability.operating_point import OperatingPoint

_TRACED_BUSES = 3
"""How many of the weakest buses get curves by default: few enough to read in one plot."""

_STEP_LENGTH_PU = 0.015
"""The spacing of a curve's points in voltage. It gives about fifty, enough for a smooth plot."""


def study_stability(
    point: OperatingPoint, buses: Sequence[str] = (), report: Path | None = None
) -> Row:
    """Grow all loads together to the nose. Curves are traced at `buses`, or else at the weakest."""
    network = point.network
    flow = PowerFlow(network, machines=point.model.machines)
    flow.output_kw = point.output_kw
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
    mode = weakest_mode(flow, voltage) if solved else None
    flow.slip_or_q = nose.slip_or_q
    nose_mode = weakest_mode(flow, nose.voltage)
    if not nose_mode or (solved and not mode):
        result["notes"].append("The reduced Jacobian has no real least eigenvalue.")
    by_bus = {
        "bus": ids,
        "v_pu": np.abs(voltage),
        "vsi": indices.bus_vsi,
        "nose_v_pu": np.abs(nose.voltage),
        "nose_vsi": at_nose.bus_vsi,
        "participation": mode.participation if mode else unknown.real,
        "nose_participation": nose_mode.participation if nose_mode else unknown.real,
    }
    by_branch: Row = {"branch": network.branch_names}
    by_branch |= dict(zip(BRANCH_INDICES, indices.by_branch, strict=True))
    by_branch["nose_pqvsi"] = at_nose.pqvsi
    worst_first = np.argsort(-(indices if solved else at_nose).pqvsi, kind="stable")
    scales, voltages = _through_nose(curve, first, nose)
    result |= {
        "collapse_load_scale": nose.scale,
        "collapse_load_kw": nose.scale * result["load_kw"],
        "load_margin_pct": 100 * (nose.scale - 1),
        "weakest_bus": ids[ranked[0]],
        "critical_branch": network.branch_names[worst_first[0]],
        "eigenvalue_kvar_per_pu": mode and mode.eigenvalue_kvar_per_pu,
        "nose_eigenvalue_kvar_per_pu": nose_mode and nose_mode.eigenvalue_kvar_per_pu,
        "ranking": rows_of(by_bus, ranked),
        "branches": rows_of(by_branch, worst_first),
        "pv_curves": {
            "load_scale": scales.tolist(),
            "v_pu": {ids[bus]: voltages[bus].tolist() for bus in chosen},
        },
        "qv_curves": qv_curves,
    }
    if report:
        from voltroom_studies.stability.reports import stability_report

        stability_report(point, result).write(report)
    return result


def _through_nose(curve: Curve, first: Point, nose: Point) -> tuple[FloatArray, FloatArray]:
    """Trace a curve: its scales and its voltages [bus, point], with the nose inserted."""
    points = list(curve.trace(first, _STEP_LENGTH_PU))
    # A curve that ends in a corner has no unstable point, and its nose comes last.
    points.insert(next((k for k, each in enumerate(points) if not each.stable), len(points)), nose)
    return np.array([each.scale for each in points]), np.abs([each.voltage for each in points]).T


def _qv_curve(point: OperatingPoint, flow: PowerFlow, voltage: ComplexArray, bus: int) -> Row:
    """The Q-V curve of a bus: it draws more and more reactive power while all else is fixed."""
    growth_kva: ComplexArray = np.zeros_like(point.load_kva)
    growth_kva[bus] = 1j * BASE_KVA
    curve = Curve(flow, point.load_kva - point.generation_kva, growth_kva)
    margin_kvar, drawn_kvar, v_pu = None, [], []
    if (first := curve.start(voltage, flow.slip_or_q, 0.0)) and (nose := curve.nose(first)):
        scales, voltages = _through_nose(curve, first, nose)
        margin_kvar = BASE_KVA * nose.scale
        drawn_kvar, v_pu = (BASE_KVA * scales).tolist(), voltages[bus].tolist()
    name = point.network.bus_ids[bus]
    return {"bus": name, "margin_kvar": margin_kvar, "drawn_kvar": drawn_kvar, "v_pu": v_pu}


_DENSE_UP_TO = 20
"""Up to this many buses a dense eigensolver is used: ARPACK's default subspace has 20 vectors."""


class Mode(NamedTuple):
    """The least eigenvalue of the reduced Jacobian, and each bus's participation in it."""

    eigenvalue_kvar_per_pu: float  # it falls to 0 at the nose
    participation: FloatArray  # by bus; the sum is 1


def weakest_mode(flow: PowerFlow, voltage: ComplexArray) -> Mode | None:
    """The mode with the least eigenvalue. None if it is not real, or if Q moves no voltage.

    The inverse of J_R is the V-Q block of the full Jacobian's inverse, so neither is ever formed.
    """
    free = np.delete(np.arange(len(voltage)), flow.feeder.source)
    plan, jacobian = flow.admittances.plan, flow.jacobian(voltage)
    diagonal, upper, lower = (blocks.transpose(0, 2, 1).copy() for blocks in jacobian)
    both = jacobian, Matrix(diagonal, lower, upper)  # the transpose gives the left eigenvector
    if any(np.isnan(factorise(plan, matrix)) for matrix in both):
        return None
    try:
        (value, right), (_, left) = (_largest_eigenpair(plan, factors, free) for factors in both)
    except RuntimeError:  # no mode stands out
        return None
    if abs(value) < 1e-12 or abs(value.imag) > 1e-6 * abs(value):
        return None
    shares = np.zeros(len(voltage))
    shares[free] = (right * left / (right @ left)).real
    return Mode(BASE_KVA / value.real, shares)


def _largest_eigenpair(
    plan: Elimination, factors: Matrix, free: IntArray
) -> tuple[complex, ComplexArray]:
    """The largest eigenvalue of ∂|V|/∂Q among the `free` buses, and its eigenvector."""
    count = len(free)

    def dv_for(dq: FloatArray) -> FloatArray:
        values = np.zeros((count + 1, 2, 1))
        values[free, 1, 0] = dq.ravel()
        substitute(plan, factors, values, True)
        return values[free, 1, 0]

    if count <= _DENSE_UP_TO:
        values, vectors = np.linalg.eig(np.column_stack([dv_for(dq) for dq in np.eye(count)]))
    else:
        operator = LinearOperator((count, count), dv_for, dtype=np.float64)
        values, vectors = eigs(operator, k=1, v0=np.ones(count))
    largest = np.abs(values).argmax()
    return complex(values[largest]), vectors[:, largest]
