"""Solving the inverters' curves and the power flow together, within one step.

The curves are read at the step's *end* voltage. That is what lets a long step land on the settled
point, where reading them at its start would make a steep but stable curve oscillate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.inverter.fleet import Fleet
from voltroom_simulator.devices.inverter.response import DP_DV, DQ_DV, P_KW, Q_KVAR
from voltroom_simulator.solvers.grid import BalancedGrid, Grid

MAX_POWER_FLOWS = 400
_SHORTEST_STRIDE = 2.0**-10
# Voltages at which curves give all their support, then all their restraint.
_LAST_RESORTS_PU = (0.0, 2.0)

Respond = Callable[[FloatArray], FloatArray]


class Trial(NamedTuple):
    """Even when not settled, `terminal_v_pu` is the true power flow of `output`."""

    assumed_v_pu: FloatArray
    output: FloatArray  # rows as in `inverters.response`
    terminal_v_pu: FloatArray
    gap_pu: FloatArray
    miss_pu: float
    settled: bool


class Settled(NamedTuple):
    output: FloatArray
    terminal_v_pu: FloatArray
    settled: bool


def settle(grid: Grid, fleet: Fleet, guess_v_pu: FloatArray) -> Settled:
    if type(grid) is BalancedGrid and (quick := grid.settle_quickly(fleet.step, guess_v_pu)):
        return Settled(*quick, True)
    best = _search(grid, fleet.respond, guess_v_pu)
    return Settled(best.output, best.terminal_v_pu, best.settled)


def _search(grid: Grid, respond: Respond, guess_v_pu: FloatArray) -> Trial:
    """Newton's method on the terminal voltages, halving any stride that does not help."""
    best = _first_solvable(grid, respond, guess_v_pu)
    stride = 1.0
    for _ in range(MAX_POWER_FLOWS):
        if best.settled:
            return best
        if stride == 1.0:
            change_pu = grid.correction_pu(best.output[DP_DV], best.output[DQ_DV], best.gap_pu)
        try:
            trial = _try(grid, respond, best.assumed_v_pu + stride * change_pu)
        except NoSolutionError:
            trial = None
        # The shortest stride is taken regardless: it carries the search over a curve's corner.
        if trial and (trial.miss_pu < best.miss_pu or stride <= _SHORTEST_STRIDE):
            best, stride = trial, 1.0
        elif stride <= _SHORTEST_STRIDE:
            break
        else:
            stride /= 2
    return _try(grid, respond, best.assumed_v_pu)


def _first_solvable(grid: Grid, respond: Respond, guess_v_pu: FloatArray) -> Trial:
    try:
        return _try(grid, respond, guess_v_pu)
    except NoSolutionError:
        for v_pu in _LAST_RESORTS_PU:
            try:
                rescued = _try(grid, respond, np.full_like(guess_v_pu, v_pu))
            except NoSolutionError:
                continue
            return rescued
        raise


def _try(grid: Grid, respond: Respond, assumed_v_pu: FloatArray) -> Trial:
    output = respond(assumed_v_pu)
    terminal_v_pu = grid.solve(output[P_KW], output[Q_KVAR])
    gap_pu = terminal_v_pu - assumed_v_pu
    miss_pu = float(gap_pu @ gap_pu) ** 0.5
    return Trial(assumed_v_pu, output, terminal_v_pu, gap_pu, miss_pu, miss_pu < grid.tolerance_pu)
