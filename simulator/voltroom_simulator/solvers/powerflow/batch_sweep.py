"""The radial sweep on many samples at once, compiled.

Samples lie side by side in memory, with real and imaginary parts apart. The walk along the tree is
then shared, and each step of it is a plain loop that the processor does in vector instructions.
"""

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray, IntArray, compiled
from voltroom_simulator.network.feeder import BASE_KVA

LANES = 32
# Up to the nose the iteration only slows down. Past it, it leaps about: that is "no solution".
MAX_SWEEPS = 3000
LEAP_PU, LEAP_AFTER_SWEEPS = 0.05, 25


@compiled
def sweep_samples(
    bus: IntArray,
    parent: IntArray,
    ratio: FloatArray,
    z_pu: ComplexArray,
    shunt_pu: ComplexArray,
    fixed_pu: ComplexArray,
    weights: FloatArray,
    tolerance_pu: float,
    load_kva: ComplexArray,
    generation_kva: ComplexArray,
    voltage: ComplexArray,
) -> None:
    """Improve `voltage` [sample, bus] in place. A sample that does not converge becomes NaN."""
    count, samples = len(bus), len(voltage)
    by_voltage = bool(np.any(weights[:, 1:] != 0) or np.any(shunt_pu != 0))
    # Coefficients of V⁰, V¹ and V² in the power that each bus draws.
    p = np.zeros((3 if by_voltage else 1, count, LANES))
    q, v_re = np.zeros_like(p), np.empty((count, LANES))
    v_im, i_re, i_im = np.empty_like(v_re), np.empty_like(v_re), np.empty_like(v_re)
    moved, lost = np.empty(LANES), np.empty(LANES, np.bool_)
    for first in range(0, samples, LANES):
        for lane in range(LANES):
            row = min(first + lane, samples - 1)
            for k in range(count):
                at = np.uint64(bus[k])
                load = load_kva[row, at] * (1 / BASE_KVA)
                made = generation_kva[row, at] * (1 / BASE_KVA) + fixed_pu[k]
                v_re[k, lane], v_im[k, lane] = voltage[row, at].real, voltage[row, at].imag
                p[0, k, lane] = load.real * weights[0, 0] - made.real
                q[0, k, lane] = load.imag * weights[1, 0] - made.imag
                if by_voltage:
                    p[1, k, lane] = load.real * weights[0, 1]
                    q[1, k, lane] = load.imag * weights[1, 1]
                    p[2, k, lane] = load.real * weights[0, 2] + shunt_pu[k].real
                    q[2, k, lane] = load.imag * weights[1, 2] + shunt_pu[k].imag
        lost[:] = False
        for sweeps in range(1, MAX_SWEEPS + 1):
            _draw(p, q, v_re, v_im, i_re, i_im)
            _sum_backward(parent, ratio, i_re)
            _sum_backward(parent, ratio, i_im)
            _drop_forward(parent, ratio, z_pu, i_re, i_im, v_re, v_im, moved)
            if not is_moving(moved, lost, sweeps, count, tolerance_pu):
                break
        for lane in range(min(LANES, samples - first)):
            spoilt = np.nan if lost[lane] else 0.0
            for k in range(count):
                found = complex(v_re[k, lane] + spoilt, v_im[k, lane] + spoilt)
                voltage[first + lane, np.uint64(bus[k])] = found


@compiled
def is_moving(
    moved: FloatArray, lost: BoolArray, sweeps: int, buses: int, tolerance_pu: float
) -> bool:
    """Whether any lane needs another sweep, by its Σ|ΔV|². It marks those with no solution."""
    moving = False
    for lane in range(LANES):
        if not moved[lane] < tolerance_pu**2:
            leaps = sweeps > LEAP_AFTER_SWEEPS and not moved[lane] < buses * LEAP_PU**2
            lost[lane] |= leaps or sweeps == MAX_SWEEPS
            moving |= not lost[lane]
    return moving


@compiled
def _draw(
    p: FloatArray,
    q: FloatArray,
    v_re: FloatArray,
    v_im: FloatArray,
    i_re: FloatArray,
    i_im: FloatArray,
) -> None:
    """conj(S / V) at every bus, in one flat loop."""
    size = v_re.size
    p, q = p.reshape(len(p), size), q.reshape(len(q), size)
    re, im = v_re.reshape(size), v_im.reshape(size)
    out_re, out_im = i_re.reshape(size), i_im.reshape(size)
    if len(p) == 1:
        for n in range(size):
            inverse = 1.0 / (re[n] * re[n] + im[n] * im[n])
            g, b = p[0, n] * inverse, q[0, n] * inverse
            out_re[n], out_im[n] = g * re[n] + b * im[n], g * im[n] - b * re[n]
        return
    for n in range(size):
        inverse = 1.0 / np.sqrt(re[n] * re[n] + im[n] * im[n])
        g = (p[0, n] * inverse + p[1, n]) * inverse + p[2, n]
        b = (q[0, n] * inverse + q[1, n]) * inverse + q[2, n]
        out_re[n], out_im[n] = g * re[n] + b * im[n], g * im[n] - b * re[n]


@compiled
def _sum_backward(parent: IntArray, ratio: FloatArray, current: FloatArray) -> None:
    for k in range(len(parent) - 1, 0, -1):
        above, here, factor = current[np.uint64(parent[k])], current[k], ratio[k]
        for lane in range(current.shape[1]):
            above[lane] += factor * here[lane]


@compiled
def _drop_forward(
    parent: IntArray,
    ratio: FloatArray,
    z_pu: ComplexArray,
    i_re: FloatArray,
    i_im: FloatArray,
    v_re: FloatArray,
    v_im: FloatArray,
    moved: FloatArray,
) -> None:
    """New voltages. `moved` is each sample's Σ|ΔV|², which unlike a maximum keeps a NaN."""
    moved[:] = 0.0
    for k in range(1, len(parent)):
        up, factor, r, x = np.uint64(parent[k]), ratio[k], z_pu[k].real, z_pu[k].imag
        _drop(v_re[up], factor, r, i_re[k], -x, i_im[k], v_re[k], moved)
        _drop(v_im[up], factor, r, i_im[k], x, i_re[k], v_im[k], moved)


@compiled
def _drop(
    above: FloatArray,
    factor: float,
    r: float,
    along: FloatArray,
    x: float,
    across: FloatArray,
    here: FloatArray,
    moved: FloatArray,
) -> None:
    for lane in range(len(here)):
        new = factor * above[lane] - r * along[lane] - x * across[lane]
        moved[lane] += (new - here[lane]) ** 2
        here[lane] = new
