"""Q(U) and P(U) curves that are optimised on the simulated day.

Each candidate is played through the day, and costs

    lost and curtailed energy + ½ P_fleet × (time out of band + terms for how far),

where P_fleet is the controlled plants' rated power. The cost has no gradient, so COBYQA minimises
it (Ragonneau 2022). It first finds one pair of curves for all the plants, and then moves those
of each group of plants apart.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from voltroom_controllers.local import designed_curves
from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.devices.device import StepInputs
from voltroom_simulator.scenario.controller import FixedCurve, FixedCurves
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.simulation import Simulation
from voltroom_studies.closed_loop.play import play, steps_of
from voltroom_studies.curve_design.constraints import Stabiliser, by_limits, within
from voltroom_studies.curve_design.days import under

SHARED_DAYS, GROUP_DAYS = 50, 130
"""The most days that each of the two searches plays. On a day of broken cloud, the first had all
but stopped gaining by then. The second is a judgement, which trades energy for the study's time."""

_PRICE_SHARE = 0.5
"""A second out of band costs this share of a second of the plants' rated power. A judgement: on
that day it keeps the band for over 99.5 % of the time."""

_MOST_GROUPS = 6
"""A judgement. Each group adds three settings, and so about twenty days to the search."""

_SHARE_OF_DAY_PER_PU = 0.1
"""The worst voltage counts too: 0.01 pu beyond the band as much as a thousandth of the day out of
it. A judgement."""

_DOUBLING_PU = 0.005
"""Time out of band counts double if the day's mean distance beyond the band is this much. A
judgement. Without it, a search that starts out of band all day gives the band up for energy."""


class _Settings(NamedTuple):
    """One pair of curves. Voltages are measured from the nearer edge of the band, upwards."""

    q_end_pu: float  # V4
    q_flat: float  # Q2 and Q3, which supply some of the loads' reactive power
    p_start_pu: float
    q_width_pu: float  # from V3 to V4
    q_absorbed: float  # −Q4
    p_width_pu: float
    support_pu: float  # V2
    log_q_response: float
    log_p_response: float


_OF_A_GROUP = 3
"""The first settings are those in which groups may differ."""

_START = _Settings(-0.005, 0.05, 0.0, 0.035, 0.6, 0.03, 0.025, math.log(5), math.log(10))
_SCALE = _Settings(0.008, 0.05, 0.004, 0.008, 0.12, 0.01, 0.01, 0.4, 0.4)
_LOWEST = _Settings(-0.04, 0.0, -0.015, 0.005, 0.0, 0.01, 0.0, math.log(1), math.log(1))
_HIGHEST = _Settings(0.03, 0.3, 0.04, 0.06, 0.9, 0.06, 0.05, math.log(90), math.log(60))
"""The search starts near the standard's shapes, moved inside the band, with moves of `_SCALE`. The
bounds are judgements. P(U) starts no lower than 0.015 pu under the band's top, so that it cannot
curtail at a voltage that threatens nothing."""


class CurveSearch:
    """Searches on one scenario. `on_day` is called for each candidate."""

    def __init__(
        self, scenario: Scenario, stabiliser: Stabiliser, on_day: Callable[[], None]
    ) -> None:
        self._scenario, self._stabiliser, self._on_day = under(scenario, None), stabiliser, on_day
        self._model = stabiliser.model
        hours = steps_of(Simulation(self._scenario, for_planning=True)) * scenario.step_s / 3600
        self._most_kwh = hours * (
            self._model.plants.rated_kw.sum() + self._model.feeder.load_kw.sum()
        )
        self._inputs: dict[int, StepInputs] = {}
        self._best: tuple[float, FixedCurves | None] = math.inf, None

    def best(self, rise_pu: FloatArray) -> FixedCurves:
        """The best curves found. Plants with a like `rise_pu` at their terminals share a curve."""
        controlled = np.flatnonzero(self._model.plants.controlled)
        everyone = [controlled.tolist()]
        start, scale, lowest, highest = np.array([_START, _SCALE, _LOWEST, _HIGHEST])
        lowest = np.maximum(lowest, self._lowest_accepted())
        start = np.maximum(start, lowest + scale * (start <= lowest))
        shared = _minimise(
            lambda x: self._cost(everyone, x[None]), start, scale, (lowest, highest), SHARED_DAYS
        )
        in_order = controlled[np.argsort(rise_pu, kind="stable")]
        count = min(len(in_order), _MOST_GROUPS)
        groups = sorted(sorted(each.tolist()) for each in np.array_split(in_order, count))

        def spread(values: FloatArray) -> FloatArray:
            return np.concatenate([np.tile(values[:_OF_A_GROUP], count), values[_OF_A_GROUP:]])

        def cost(x: FloatArray) -> float:
            own, rest = np.split(x, [_OF_A_GROUP * count])
            return self._cost(
                groups, np.hstack([own.reshape(count, -1), np.tile(rest, (count, 1))])
            )

        _minimise(
            cost, spread(shared), spread(scale), (spread(lowest), spread(highest)), GROUP_DAYS
        )
        if self._best[1] is None:
            raise InputError(
                "every curve that was tried would hunt. Shorten the inverters' delay, or widen "
                "their curve_limits."
            )
        return self._best[1]

    def _lowest_accepted(self) -> _Settings:
        """Bounds from the limits that every plant has, which spare days on refused settings."""
        plants, high_pu = self._model.plants, self._model.band_pu[1]
        limits = [
            each for each, on in zip(plants.curve_limits, plants.controlled, strict=True) if on
        ]
        given = [each for each in limits if each]
        if len(given) < len(limits):
            return _LOWEST
        return _LOWEST._replace(
            p_start_pu=min(min(each.p_start_pu[0] for each in given) - high_pu, 0.02),
            q_width_pu=min(min(each.q_gap_pu for each in given), 0.04),
        )

    def _cost(self, groups: list[list[int]], settings: FloatArray) -> float:
        """Of the curves with a row of settings for each group, in kWh."""
        plants, curves = self._model.plants, []
        for group, row in zip(groups, settings.tolist(), strict=True):
            for alike in by_limits(self._model, group):
                curve = _curve(_Settings(*row), self._model.band_pu, [plants.ids[k] for k in alike])
                curves.append(within(curve, plants.curve_limits[alike[0]]))
        self._on_day()
        stabiliser, asked = self._stabiliser, FixedCurves(curve=tuple(curves))
        if (stable := stabiliser.stable(asked)) is None:
            # More than any day costs, and falling towards gentler curves.
            return self._most_kwh * stabiliser.gain(stabiliser.slowest(asked))
        cost_kwh = self._played(stable)
        self._best = min(self._best, (cost_kwh, stable), key=lambda each: each[0])
        return cost_kwh

    def _played(self, curves: FixedCurves) -> float:
        simulation = Simulation(self._scenario, for_planning=True)
        simulation.inputs.remembered = self._inputs
        controller = designed_curves(self._model, curves)
        (low_pu, high_pu), beyond_pu = self._model.band_pu, []
        for state in play(simulation, controller, None, period_s=1e12):  # it need decide only once
            if state.step and state.solved:  # state 0 comes before the curves
                lowest_pu, highest_pu = simulation.totals.last_pu
                beyond_pu.append(max(highest_pu - high_pu, 0.0) + max(low_pu - lowest_pu, 0.0))
        day = simulation.totals.own_summary()
        out_s = day["out_of_band_s"] * (1 + sum(beyond_pu) / day["steps"] / _DOUBLING_PU)
        worst_share = _SHARE_OF_DAY_PER_PU * max(beyond_pu, default=0.0)
        out_s += worst_share * day["steps"] * self._scenario.step_s
        price_kw = _PRICE_SHARE * self._model.plants.rated_kw @ self._model.plants.controlled
        return float(simulation.totals.spent_kwh + day["unserved_kwh"] + price_kw * out_s / 3600)


def _minimise(
    cost: Callable[[FloatArray], float],
    start: FloatArray,
    scale: FloatArray,
    bounds: tuple[FloatArray, FloatArray],
    most_days: int,
) -> FloatArray:
    """The logarithm keeps a day that is long out of band from spoiling the quadratic model."""
    found = minimize(
        lambda x: math.log(cost(start + scale * x) + 1e-9),
        np.zeros(len(start)),
        method="COBYQA",
        bounds=np.transpose((np.array(bounds) - start) / scale),
        options={"maxfev": most_days, "initial_tr_radius": 1.0, "final_tr_radius": 0.02},
    )
    return np.asarray(start + scale * found.x)


def _curve(settings: _Settings, band_pu: tuple[float, float], plants: list[str]) -> FixedCurve:
    low_pu, high_pu = band_pu
    v4 = high_pu + settings.q_end_pu
    v3 = min(v4 - settings.q_width_pu, high_pu - 0.005)
    v2 = min(low_pu + settings.support_pu, v3)
    absorbed = max(settings.q_absorbed, 0.0)
    # It must not inject at the top of the band.
    flat = min(settings.q_flat, absorbed * (high_pu - v3) / (v4 - high_pu) if v4 > high_pu else 1.0)
    flat, p_start_pu = math.floor(max(flat, 0.0) * 1000) / 1000, high_pu + settings.p_start_pu
    return FixedCurve(
        plants=tuple(plants),
        v_pu=tuple(round(each, 4) for each in (v2 - 0.025, v2, v3, v4)),
        q_share=(0.44, flat, flat, -round(absorbed, 3)),
        response_s=round(math.exp(settings.log_q_response), 1),
        p_v_pu=(round(p_start_pu, 4), round(p_start_pu + settings.p_width_pu, 4)),
        p_share=(1.0, 0.0),
        p_response_s=round(math.exp(settings.log_p_response), 1),
    )
