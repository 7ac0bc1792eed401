"""The `why` of an answer: what binds, what is expected, and a sentence for each plant."""

from typing import Any

import numpy as np

from voltroom_controllers.optimal.monitoring import PlantMonitor
from voltroom_controllers.optimal.qp import HIGH, LOW, OVERLOAD, Plan
from voltroom_controllers.optimal.zones import Zones
from voltroom_simulator.base.arrays import FloatArray, IntArray, extremes
from voltroom_simulator.model.model import Model

_AT_LIMIT_PU = 5e-5
"""A bus this near a limit is said to be at it. A judgement: half the plan's least margin."""

_MOST_LISTED = 10
"""The most buses, branches or plants in a list. A judgement, which keeps messages short."""

_UNAVAILABLE = "planned around: it is off, or held by an operator"
_NONCOMPLIANT = "planned around: it does not follow its setpoints"
_AIMS = {"energy": "that gives the least losses", "deviation": "that flattens the voltage most"}


def explain(
    model: Model, zones: Zones, objective: str, plan: Plan, monitor: PlantMonitor
) -> dict[str, Any]:
    """The `why` of a plan. docs/controllers.md describes its fields."""
    solution = plan.solution
    v_pu, (low_pu, high_pu) = solution.v_pu, model.band_pu
    lowest_pu, highest_pu = extremes(v_pu)
    holds_band = low_pu <= lowest_pu and highest_pu <= high_pu
    binding, causes = _binding(model, plan)
    alerts = {}
    if not holds_band:
        worst = int(np.argmax(np.maximum(v_pu - high_pu, low_pu - v_pu)))
        alerts["band_not_held"] = (
            f"The plants cannot hold the band: bus {model.feeder.bus_ids[worst]} "
            f"will be at {v_pu[worst]:.4f} pu at best."
        )
    if solution.slack[OVERLOAD] > 0.002:
        alerts["rating_not_held"] = "The plants cannot keep every branch within its rating."
    for kind, flags, text in (
        (
            "plants_not_following",
            monitor.noncompliant,
            "Not following setpoints, so planned around",
        ),
        ("measurements_frozen", monitor.frozen, "Measurements are frozen, so estimated"),
    ):
        if np.count_nonzero(flags):
            ids = [model.plants.ids[k] for k in np.flatnonzero(flags)[:_MOST_LISTED]]
            alerts[kind] = f"{text}: {', '.join(ids)}."

    sentences = {}
    q_kvar, curtailed_kw = plan.q_kvar.tolist(), (plan.forecast_kw - plan.p_kw).tolist()
    texts, influences = zip(*causes or [(_AIMS[objective], np.ones(zones.count))], strict=True)
    strongest = np.array(influences).argmax(axis=0)[zones.of].tolist()
    for k in model.plants.controlled.nonzero()[0].tolist():
        if not plan.controllable[k]:
            sentences[model.plants.ids[k]] = (
                _UNAVAILABLE if monitor.unavailable[k] else _NONCOMPLIANT
            )
            continue
        doing = f"{'absorbing' if q_kvar[k] < 0 else 'injecting'} {abs(q_kvar[k]):,.0f} kvar"
        if curtailed_kw[k] > 1e-3 * model.plants.rated_kw[k]:
            doing += f" and curtailing {curtailed_kw[k]:,.0f} kW"
        sentences[model.plants.ids[k]] = f"{doing}: {texts[strongest[k]]}"
    return {
        "holds_band": holds_band,
        "binding": binding,
        "planned_sun_kw": float(plan.forecast_kw.sum()),
        "expected_v_min_pu": lowest_pu,
        "expected_v_max_pu": highest_pu,
        "expected_v_pu": v_pu.round(5).tolist(),
        "plants": sentences,
        "alerts": alerts,
    }


def _binding(model: Model, plan: Plan) -> tuple[list[dict[str, str]], list[tuple[str, FloatArray]]]:
    """The binding limits, and for each limit of the network a phrase and each zone's influence."""
    inputs, solution = plan.inputs, plan.solution
    feeder, linear, count = model.feeder, plan.linear, len(inputs.controllable)
    binding, causes = [], []
    for limit, side, beyond_pu in (
        ("v_max", "upper", solution.v_pu - inputs.high_pu - solution.slack[HIGH]),
        ("v_min", "lower", inputs.low_pu - solution.slack[LOW] - solution.v_pu),
    ):
        for bus in _most_sensitive((beyond_pu > -_AT_LIMIT_PU).nonzero()[0], linear.dv):
            binding.append({"limit": limit, "bus": feeder.bus_ids[bus]})
            text = f"bus {feeder.bus_ids[bus]} is at its {side} limit"
            causes.append((text, _relative(linear.dv[bus, count:])))
    if loadings := linear.loadings:
        for row in plan.binding_branches[:_MOST_LISTED]:
            ends = (end[loadings.branches[row]] for end in (feeder.from_bus, feeder.to_bus))
            name = "-".join(feeder.bus_ids[bus] for bus in ends)
            binding.append({"limit": "rating", "branch": name})
            text = f"branch {name} is at its rating"
            causes.append((text, _relative(loadings.slopes[row, :count])))
    full = np.hypot(plan.p_kw, plan.q_kvar) > 0.999 * model.plants.rated_kva
    full |= np.abs(plan.q_kvar) > 0.999 * model.plants.q_max_kvar
    for k in (full & plan.controllable).nonzero()[0].tolist():
        binding.append({"limit": "capability", "plant": model.plants.ids[k]})
    return binding, causes


def _most_sensitive(buses: IntArray, dv: FloatArray) -> list[int]:
    """The buses that the plants move most. A source at its limit explains nothing."""
    if len(buses) < 2:
        return buses.tolist()
    by_bus = dict(zip(buses.tolist(), np.abs(dv[buses]).max(axis=1).tolist(), strict=True))
    first = sorted(by_bus, key=by_bus.__getitem__, reverse=True)[:_MOST_LISTED]
    return [bus for bus in first if by_bus[bus] >= 0.05 * by_bus[first[0]]]


def _relative(slopes: FloatArray) -> FloatArray:
    sizes = np.abs(slopes)
    return sizes / (sizes.item(sizes.argmax()) or 1.0)
