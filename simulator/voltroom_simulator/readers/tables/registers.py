"""Meter registers: running totals of energy, which are read by their rises.

The thresholds are judgements. They must tell a register from a day of interval energies that happen
to rise, and a reset from a reading that was lost.
"""

import re

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, IntArray

_HOUR_MS = 3_600_000
_REGISTER_WORDS = re.compile(
    r"\b(register|cumul\w*|accum\w*|kumul\w*|lifetime|counter|index|\w*stand|today|[12] 8 \d)\b"
)


def is_running_total(times_ms: IntArray, readings: FloatArray, name: str) -> bool:
    """Tell whether readings only rise, but for resets. `name` is the words of their heading."""
    known = np.isfinite(readings) & (readings >= 0)
    values, spacings_ms = readings[known], np.diff(times_ms[known])
    changes = np.diff(values)
    rises, falls = changes > 0, changes < 0
    if not rises.any():
        return False
    typical_rise = np.median(changes[rises])
    is_far_from_zero = np.quantile(values, 0.9) > 200 * typical_rise
    is_reset = falls & (values[1:] <= 0.2 * values[:-1])
    # A new meter starts at any reading, and a logger may repeat an old one.
    other_falls = (falls & ~is_reset).sum()
    if other_falls > max(0.01 * rises.sum(), is_far_from_zero and len(values) > 12):
        return False
    if rises.sum() < 3 * falls.sum():
        return False
    if is_far_from_zero or _REGISTER_WORDS.search(name):
        return True
    flat_ms = spacings_ms[(changes == 0) & (values[1:] > 0)].sum()
    is_long = flat_ms >= 2 * _HOUR_MS or spacings_ms[rises].sum() >= 10 * _HOUR_MS
    return bool(is_long and rises.sum() >= 5 * max(falls.sum(), 1))


def running_totals(times_ms: IntArray, columns: dict[str, FloatArray]) -> set[str]:
    """Find the registers among one meter's energies, by the words of their headings.

    A register stands still while its tariff or its direction is idle, so one that never falls is
    taken to be like the others.
    """
    found = {name for name, values in columns.items() if is_running_total(times_ms, values, name)}
    known = {name: values[np.isfinite(values)] for name, values in columns.items()}
    changes = {name: np.diff(values) for name, values in known.items() if (values > 0).all()}
    rises = {name: (each > 0).sum() for name, each in changes.items() if (each >= 0).all()}
    one_is_idle = len(rises) > 1 and min(rises.values()) == 0 and max(rises.values()) >= 3
    return found | (rises.keys() if found or one_is_idle else set())


def continued(readings: FloatArray) -> FloatArray:
    """Return the energy since the first reading, carried on across resets.

    A reading that drops out and comes back is NaN. After a reset to about zero the new reading is
    the rise, and after any other fall the rise is taken to be the one before.
    """
    totals = np.full(len(readings), np.nan)
    known = np.flatnonzero(np.isfinite(readings))
    known = known[~_is_dropout(readings[known])]
    values = readings[known]
    rises = np.diff(values)
    largest = rises.max(initial=0.0)
    for n in np.flatnonzero(rises < 0).tolist():
        before, after = values[n], values[n + 1]
        rolled_over = after + 10 ** np.ceil(np.log10(max(before, 1.0) + 1e-9)) - before
        if before >= 900 and rolled_over <= min(2 * largest, 0.01 * before):
            rises[n] = rolled_over
        elif 0 <= after <= 2 * largest:
            rises[n] = after
        else:
            rises[n] = rises[n - 1] if n else 0.0
    totals[known] = np.append(0.0, np.cumsum(rises))
    return totals


def _is_dropout(values: FloatArray) -> BoolArray:
    """Find the readings between a jump and the jump back, as when a logger writes 0 or a spike."""
    dropped = np.zeros(len(values), dtype=np.bool_)
    moves = np.flatnonzero(np.diff(values)) + 1
    jumps, backs = moves[:-1], moves[1:]
    before, during, after = values[jumps - 1], values[jumps], values[backs]
    is_spike = (during - after > 10 * (after - before)) & (before > 0)
    is_wrong = (before <= after) & ((during < before) | is_spike)
    for jump, back in zip(jumps[is_wrong].tolist(), backs[is_wrong].tolist(), strict=True):
        dropped[jump:back] = not dropped[jump - 1]
    return dropped


def rates(
    times_ms: IntArray, totals: FloatArray, edges_ms: IntArray, max_gap_s: float
) -> FloatArray:
    """Return the rise per hour between `edges_ms`, and NaN where the readings do not tell.

    A register that moves in whole units would give spikes, so its rises are then spread over each
    hour. A gap is spread over too, unless it is longer than `max_gap_s` and hides a rise.
    """
    known = np.isfinite(totals)
    times_ms, totals = times_ms[known], totals[known]
    rises, spacings_ms = np.diff(totals), np.diff(times_ms)
    step = rises[rises > 0].min(initial=np.inf)
    in_gap_ms = np.where((spacings_ms > 1000 * max_gap_s) & (rises > 2 * step), spacings_ms, 0)
    unknown_ms = np.diff(np.interp(edges_ms, times_ms, np.append(0, np.cumsum(in_gap_ms))))
    if _moves_in_steps(rises, step):
        on_the_hour = np.diff(times_ms // _HOUR_MS, prepend=-1) > 0
        on_the_hour[-1] = True
        times_ms, totals = times_ms[on_the_hour], totals[on_the_hour]
    per_hour = np.diff(np.interp(edges_ms, times_ms, totals)) * _HOUR_MS / np.diff(edges_ms)
    is_outside = (edges_ms[1:] <= times_ms[0]) | (edges_ms[:-1] >= times_ms[-1])
    return np.where(is_outside | (unknown_ms > 0.5), np.nan, per_hour)


def _moves_in_steps(rises: FloatArray, step: float) -> bool:
    """Tell whether most rises are the register's last digit, with readings of no rise between."""
    moved = rises > 0
    stops = np.count_nonzero(moved[:-1] & ~moved[1:])
    return bool(moved.any() and np.median(rises[moved]) < 1.5 * step and stops > 0.1 * moved.sum())
