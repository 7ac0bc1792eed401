"""Continuation power flow: the solutions as demand grows, up to the nose and past it.

Each point is predicted along the tangent, and corrected by Newton's method at right angles to it,
with the scale on the demand as one more unknown. Distance along the curve is measured in pu of
voltage, so the equations stay regular at the nose. Loads draw constant power, generation is fixed,
and machines follow their own equations. The P-V and Q-V curves are those of Martianto 2008, section
4.3.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, extremes
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.solvers.powerflow.newton import FIXED_SCALE, newton
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

_CORRECTOR_ITERATIONS = 8
"""A judgement: after a good prediction Newton's method needs about half as many, and it is cheaper
to halve the step than to go on.
"""

_MAX_POINTS = 400
"""Ends a curve that has no nose. It is several times the points of a traced curve."""

_MAX_STEP_PU = 0.2
"""A judgement: a nose lies near 0.5 pu, so a few such steps reach it without passing far beyond."""

_MIN_STEP_PU = 1e-7
"""The tolerance of Newton's method, below which a step cannot be resolved."""

_NOSE_TOLERANCE = 1e-9
"""Of the scale, relative. This costs little, since the error is quadratic in distance."""


class Point(NamedTuple):
    """One solution on a curve, with the curve's direction there."""

    scale: float
    voltage: ComplexArray
    slip_or_q: FloatArray
    tangent: ComplexArray  # dV/ds, where s is the distance along the curve
    scale_slope: float  # dscale/ds, which is negative past the nose
    stable: bool


class Curve:
    """The solutions at which the buses draw `fixed_kva + scale × growth_kva`."""

    def __init__(self, flow: PowerFlow, fixed_kva: ComplexArray, growth_kva: ComplexArray) -> None:
        self._equations = flow.equations(fixed_kva, growth_kva * (1 / BASE_KVA))

    def start(self, voltage: ComplexArray, slip_or_q: FloatArray, scale: float) -> Point | None:
        """The point at a known solution. None if it is not stable, or if nothing grows."""
        point = self._correct(voltage.copy(), slip_or_q.copy(), scale, FIXED_SCALE)
        return point if point and point.stable else None

    def search(self, point: Point) -> Generator[None, None, Point | None]:
        """Search for the nose, yielding after each solution. Returns it, or else None."""
        step_pu, beyond = _MAX_STEP_PU, None
        for _ in range(_MAX_POINTS):
            ahead = self._advance(point, step_pu)
            yield
            if ahead is None or (not ahead.stable and ahead.scale_slope > 0):  # it left the curve
                step_pu /= 2
                if step_pu < _MIN_STEP_PU:
                    return point  # a corner, as where a generator meets its limit
                continue
            if ahead.scale_slope > 0:
                behind, point = point, ahead
                other = beyond or behind
            else:
                other = beyond = ahead
            # dscale/ds falls almost linearly, and is zero at the nose.
            gap_pu = _distance_pu(point, other)
            curvature = (point.scale_slope - other.scale_slope) / gap_pu if gap_pu else math.inf
            if curvature <= 0:
                continue
            to_nose_pu = point.scale_slope / curvature
            if point.scale_slope * to_nose_pu < _NOSE_TOLERANCE * abs(point.scale):
                return point
            # Stopping just short keeps the next point on the stable side.
            step_pu = min(to_nose_pu * (0.99 if ahead is point else 0.9), _MAX_STEP_PU)
        return None

    def nose(self, point: Point) -> Point | None:
        """The nose, or None if the curve has none: `search` run to its end."""
        search = self.search(point)
        while True:
            try:
                next(search)
            except StopIteration as finished:
                return finished.value

    def trace(self, point: Point, spacing_pu: float, lowest_pu: float = 0.2) -> Iterator[Point]:
        """Points from this one on, until a voltage is below `lowest_pu` or the scale below zero."""
        step_pu = spacing_pu
        for _ in range(_MAX_POINTS):
            yield point
            while (ahead := self._advance(point, step_pu)) is None:
                if (step_pu := step_pu / 2) < spacing_pu / 1000:
                    return
            if ahead.scale < 0 or np.abs(ahead.voltage).min() < lowest_pu:
                return
            point, step_pu = ahead, min(2 * step_pu, spacing_pu)

    def _advance(self, point: Point, step_pu: float) -> Point | None:
        """One predictor and corrector step. None if it does not converge."""
        guess = point.voltage + step_pu * point.tangent
        scale = point.scale + step_pu * point.scale_slope
        return self._correct(guess, point.slip_or_q.copy(), scale, point.tangent)

    def _correct(
        self, voltage: ComplexArray, slip_or_q: FloatArray, scale: float, normal: ComplexArray
    ) -> Point | None:
        scale, stable, tangent = newton(
            self._equations, voltage, slip_or_q, scale, normal, _CORRECTOR_ITERATIONS
        )
        largest = extremes(np.abs(tangent))[1]
        if math.isnan(scale) or not 0 < largest < math.inf:
            return None
        scale_slope = 1 / largest
        if len(normal) and np.vdot(normal, tangent).real < 0:
            scale_slope = -scale_slope
        return Point(scale, voltage, slip_or_q, scale_slope * tangent, scale_slope, stable)


def _distance_pu(start: Point, end: Point) -> float:
    """How far `end` lies from `start`, along the tangent at `start`."""
    moved = np.vdot(start.tangent, end.voltage - start.voltage).real
    return float(moved / np.vdot(start.tangent, start.tangent).real)


def load_growth_curve(
    flow: PowerFlow, load_kva: ComplexArray, generation_kva: ComplexArray, source_pu: float
) -> tuple[Curve, Point | None]:
    """The curve on which all loads grow together, and its first point.

    That is at no load or, if the feeder has no solution there, at the load as it is.
    """
    curve = Curve(flow, -generation_kva, load_kva)
    try:
        scale, voltage = 0.0, flow.solve(0 * load_kva, generation_kva, source_pu)
    except NoSolutionError:
        scale, voltage = 1.0, flow.solve(load_kva, generation_kva, source_pu)
    return curve, curve.start(voltage, flow.slip_or_q, scale)
