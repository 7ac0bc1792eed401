"""The load shapes that came with a feeder's file, which `profile = "model"` plays."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, complex_of

MODEL_PROFILE = "model"
_DAY_S = 86_400


class Shape(NamedTuple):
    """Factors on a load's P and on its Q over local time. It repeats after its last value.

    Value k holds from k × `interval_s`, or with `is_centred` for the times nearest to that. With
    `times_s` in place of an interval, the values are joined by straight lines.
    """

    p: FloatArray
    q: FloatArray
    interval_s: float = 0.0
    first_day: date | None = None  # of a record. Any other shape starts on the run's first day.
    is_centred: bool = False
    times_s: FloatArray | None = None

    @property
    def length_s(self) -> float:
        return len(self.p) * self.interval_s if self.times_s is None else float(self.times_s[-1])

    def days_to(self, day: date) -> int | None:
        """From a record's first day to this day of the year, or None if it does not cover it."""
        if (first := self.first_day) is None:
            return 0
        for year in (day.year, first.year, first.year + 1):
            days = (date(year, day.month, 1) + timedelta(day.day - 1) - first).days
            if 0 <= days * _DAY_S < self.length_s:
                return days
        return None

    def factors(self, day: date, since_midnight_s: FloatArray) -> ComplexArray:
        """P's factor + j Q's, from the start of `day`, or of a record that does not cover it."""
        time_s = since_midnight_s + _DAY_S * (self.days_to(day) or 0)
        if self.times_s is not None:
            period_s = self.length_s or 1.0
            time_s = np.where(time_s > period_s, time_s % period_s, time_s)
            return complex_of(*(np.interp(time_s, self.times_s, each) for each in self[:2]))
        intervals = np.round(time_s / self.interval_s, 9)
        points = (np.rint if self.is_centred else np.floor)(intervals).astype(np.int64)
        return complex_of(self.p[points % len(self.p)], self.q[points % len(self.p)])


@dataclass(frozen=True, eq=False)
class LoadShapes:
    """A load with a shape draws p(t) P₁ + j q(t) Q₁, in place of the power that it was saved with.

    On a balanced feeder each load is at one bus. On an unbalanced one it has a share at each of
    several, so `bus`, `load` and `share` have an entry for each of those.
    """

    shapes: tuple[Shape, ...]
    shape: IntArray  # by load
    unit_kva: ComplexArray  # by load: P₁ + j Q₁
    saved_kva: ComplexArray  # by load: its part of the feeder's `load_kw` and `load_kvar`
    bus: IntArray
    load: IntArray
    share: FloatArray

    @classmethod
    def at_buses(
        cls, shapes: tuple[Shape, ...], shape: IntArray, kva: ComplexArray, bus: IntArray
    ) -> "LoadShapes":
        """For loads that are each at one bus, and were saved at a factor of 1."""
        return cls(shapes, shape, kva, kva, bus, np.arange(len(bus)), np.ones(len(bus)))

    @cached_property
    def vary(self) -> bool:
        """Some models give their loads flat shapes, which make no day."""
        return any(np.ptp(each.p) or np.ptp(each.q) for each in self.shapes)

    def factors(self, day: date, since_midnight_s: FloatArray) -> ComplexArray:
        """[time, shape]"""
        return np.column_stack([each.factors(day, since_midnight_s) for each in self.shapes])

    def change_by_load(self, factors: ComplexArray) -> ComplexArray:
        """What each load draws beyond its saved power, given one time's factors by shape."""
        own, unit = factors[self.shape], self.unit_kva
        return complex_of(own.real * unit.real, own.imag * unit.imag) - self.saved_kva

    def by_bus(self, by_load_kva: ComplexArray, bus_count: int) -> ComplexArray:
        parts_kva = by_load_kva[self.load] * self.share
        sums = (np.bincount(self.bus, part, bus_count) for part in (parts_kva.real, parts_kva.imag))
        return complex_of(*(each.astype(np.float64) for each in sums))

    def notes(self, day: date) -> list[str]:
        """For a run that starts on this day."""
        for each in self.shapes:
            if each.first_day and each.days_to(day) is None:
                return [
                    f"The feeder's load shapes do not cover {day.day} {day:%B}, so they are "
                    f"played from their first day, {each.first_day.day} {each.first_day:%B}."
                ]
        return []
