"""Following the power flow by continuation as demand grows, to the nose of its curve and past it.

Progress is measured along the curve, in pu of voltage, so that the nose is a point like any other.
Loads draw constant power, generation is held, and machines follow their own laws.
"""

import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.newton import FIXED_SCALE, newton
from voltroom_simulator.solvers.powerflow.solver import PowerFlow

_ITERATIONS = 8
_MOST_POINTS = 400
_LONGEST_STRIDE_PU = 0.2
_SHORTEST_STRIDE_PU = 1e-7
_NOSE_TOLERANCE = 1e-9  # of the scale


class Point(NamedTuple):
    scale: float
    voltage: ComplexArray
    slip_or_q: FloatArray
    heading: ComplexArray  # the voltages' change for each pu of progress
    climb: float  # the scale's; negative past the nose
    stable: bool


class Curve:
    """The solutions where the buses draw `fixed_kva + scale × growth_kva`."""

    def __init__(self, flow: PowerFlow, fixed_kva: ComplexArray, growth_kva: ComplexArray) -> None:
        self._equations = flow.equations(fixed_kva, growth_kva * (1 / BASE_KVA))

    def start(self, voltage: ComplexArray, slip_or_q: FloatArray, scale: float) -> Point | None:
        """The point at a known solution. None if it is not stable, or if nothing grows."""
        point = self._correct(voltage.copy(), slip_or_q.copy(), scale, FIXED_SCALE)
        return point if point and point.stable else None

    def search(self, point: Point) -> Generator[None, None, Point | None]:
        """Returns the nose, or None if the curve has none. It pauses after each solution."""
        stride_pu, beyond = _LONGEST_STRIDE_PU, None
        for _ in range(_MOST_POINTS):
            ahead = self._advance(point, stride_pu)
            yield
            if ahead is None or (not ahead.stable and ahead.climb > 0):  # or on another curve
                stride_pu /= 2
                if stride_pu < _SHORTEST_STRIDE_PU:
                    return point  # a corner, as where a generator meets its limit
                continue
            if ahead.climb > 0:
                behind, point = point, ahead
                other = beyond or behind
            else:
                other = beyond = ahead
            # The climb falls almost in a straight line, to zero at the nose.
            gap_pu = _progress_pu(point, other)
            bend = (point.climb - other.climb) / gap_pu if gap_pu else math.inf
            if bend <= 0:
                continue
            to_nose_pu = point.climb / bend
            if point.climb * to_nose_pu < _NOSE_TOLERANCE * abs(point.scale):
                return point
            # Stopping just short keeps the next point on the stable side.
            stride_pu = min(to_nose_pu * (0.99 if ahead is point else 0.9), _LONGEST_STRIDE_PU)
        return None

    def nose(self, point: Point) -> Point | None:
        search = self.search(point)
        while True:
            try:
                next(search)
            except StopIteration as finished:
                return finished.value

    def trace(self, point: Point, stride_pu: float, lowest_pu: float = 0.2) -> Iterator[Point]:
        """Points from this one on, until a voltage is below `lowest_pu` or the scale below zero."""
        step_pu = stride_pu
        for _ in range(_MOST_POINTS):
            yield point
            while (ahead := self._advance(point, step_pu)) is None:
                if (step_pu := step_pu / 2) < stride_pu / 1000:
                    return
            if ahead.scale < 0 or np.abs(ahead.voltage).min() < lowest_pu:
                return
            point, step_pu = ahead, min(2 * step_pu, stride_pu)

    def _advance(self, point: Point, stride_pu: float) -> Point | None:
        guess = point.voltage + stride_pu * point.heading
        scale = point.scale + stride_pu * point.climb
        return self._correct(guess, point.slip_or_q.copy(), scale, point.heading)

    def _correct(
        self, voltage: ComplexArray, slip_or_q: FloatArray, scale: float, normal: ComplexArray
    ) -> Point | None:
        scale, stable, tangent = newton(
            self._equations, voltage, slip_or_q, scale, normal, _ITERATIONS
        )
        if math.isnan(scale) or not 0 < (fastest := float(np.abs(tangent).max())) < math.inf:
            return None
        climb = 1 / fastest
        if len(normal) and np.vdot(normal, tangent).real < 0:
            climb = -climb
        return Point(scale, voltage, slip_or_q, climb * tangent, climb, stable)


def _progress_pu(start: Point, end: Point) -> float:
    moved = np.vdot(start.heading, end.voltage - start.voltage).real
    return float(moved / np.vdot(start.heading, start.heading).real)


def find_nose(
    feeder: Feeder,
    load_kva: ComplexArray | None = None,
    generation_kva: ComplexArray | None = None,
    source_pu: float = 1.0,
) -> Point | None:
    """The factor on all loads at which a feeder collapses, and its voltages there.

    None if it has no load. Raises `NoSolutionError` if the generation alone is too much.
    """
    load_kva = feeder.load_kva if load_kva is None else load_kva
    generation_kva = np.zeros_like(load_kva) if generation_kva is None else generation_kva
    curve, first = load_growth_curve(PowerFlow(feeder), load_kva, generation_kva, source_pu)
    return first and curve.nose(first)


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
