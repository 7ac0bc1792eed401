"""The network as devices meet it, whichever solver is behind it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, ComplexArray, FloatArray
from voltroom_simulator.network.equipment import Positions
from voltroom_simulator.network.feeder import Feeder


@dataclass(slots=True)
class Measurements:
    """A solution of the power flow. The arrays are by bus."""

    v_pu: FloatArray
    angle_deg: FloatArray
    load_kva: ComplexArray
    loss_kva: complex
    head_kva: complex


def no_solution(load_kva: ComplexArray) -> Measurements:
    """All that is known when the power flow has no solution: the load that was asked for."""
    unknown, nan = np.full(len(load_kva), np.nan), complex(np.nan, np.nan)
    return Measurements(unknown, unknown, load_kva, nan, nan)


class EngineControls(Protocol):
    """Regulator and capacitor controls that come with a model, and that its engine runs."""

    @property
    def delays_s(self) -> tuple[float, float] | None: ...

    @property
    def is_timing(self) -> bool: ...

    def operate(self, elapsed_s: float) -> None:
        """Let them all see the last solution for so long, and move what is due."""

    def hold_capacitor(self, name: str, is_held: bool) -> None:
        """Keep a bank's control from switching it, or let it again."""

    def regulated_pu(self, v_pu: FloatArray) -> FloatArray:
        """What each regulator's control sees in the last solution, whose voltages are `v_pu`."""

    def command_regulator(self, k: int, setpoint_pu: float | None, is_held: bool) -> None:
        """Give a regulator a setpoint, or with None its own. One that is held does not move."""


class BranchEnd(Protocol):
    """One end of a branch, where a meter is."""

    buses: tuple[int, ...]  # the bus there, or on an unbalanced feeder its metered phase nodes

    def arriving_kva(self) -> ComplexArray:
        """At the last commit: the power that the branch delivers there, on phases a, b and c."""


class Grid(Protocol):
    """Set `load_kva` and `source_pu`, `begin` a step, and solve it as often as the devices need.

    Powers and voltages "by terminal" are in the order of `Model.terminal_bus`.
    """

    feeder: Feeder
    load_kva: ComplexArray  # by bus, at 1 pu
    source_pu: float
    tolerance_pu: float  # how closely terminal voltages can be made to settle
    energised: BoolArray  # by bus. One that is not is at 0 pu, and takes and gives no power.
    measured: Measurements  # of the last step that was committed

    @property
    def positions(self) -> Positions: ...

    @property
    def engine_controls(self) -> EngineControls | None: ...

    def move_to(self, positions: Positions) -> None:
        """Put taps, capacitors and switches there, for the next solution."""

    def begin(self, step_s: float) -> None:
        """Start a step. An infinite one starts from rest."""

    def solve(self, p_kw: FloatArray, q_kvar: FloatArray) -> FloatArray:
        """From the power injected by terminal to the voltage there. Raises `NoSolutionError`."""

    def correction_pu(self, dp_dv: FloatArray, dq_dv: FloatArray, gap_pu: FloatArray) -> FloatArray:
        """Newton's change to assumed terminal voltages that are `gap_pu` short of the solved."""

    def voltages_pu(self) -> FloatArray:
        """By bus, in the last solution."""

    def commit(self, solved: bool) -> None:
        """End the step, and fill in `measured`."""

    def branch_flows(self) -> tuple[ComplexArray, FloatArray]:
        """At the last commit, by branch and then by tie: the kVA into it, and its loading.

        The loading is its current in % of its rated current, or NaN if it has no rating.
        """

    def branch_end(self, from_bus: str, to_bus: str, wanted_by: str) -> BranchEnd:
        """The `to_bus` end of the branches between two buses. `wanted_by` opens any error."""
