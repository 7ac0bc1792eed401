"""Terminals: where a device or a customer connects, and the voltage across that connection.

Each entry of a state's bus arrays is the voltage of a terminal, and the band, the alarms and the
inverters' curves all apply to those. On a balanced feeder a terminal is a bus. On an unbalanced
one each phase node has a terminal: from it to the neutral on four wires, and to the next phase on
three. There is one more for each device on several phases.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray

_TURN = np.exp(2j * np.pi / 3)
_SEQUENCES = np.array([[1, _TURN, _TURN**2], [1, _TURN**2, _TURN]])


class Terminal(NamedTuple):
    """A device's connection to a bus of an unbalanced feeder."""

    bus: str
    nodes: tuple[str, ...]
    places: tuple[int, ...]  # in the feeder, of the phases whose mean voltage it reads
    ends: tuple[tuple[int, int], ...]  # the solver's nodes across which each equal share flows

    @property
    def connection(self) -> str:
        """As OpenDSS writes it, such as "675.1.2.3". It is the terminal's id in a state."""
        return ".".join((self.bus, *self.nodes))


def split_connection(connection: str) -> tuple[str, list[str]]:
    """The bus and the nodes of a connection such as "675.1.2"."""
    bus, *nodes = connection.split(".")
    return bus, nodes


class Terminals:
    """Several terminals, whose voltages are found together."""

    def __init__(self, terminals: Sequence[Terminal]) -> None:
        # Six columns, so that one, two and three phases all weigh evenly.
        rows = [(terminal.places * 6)[:6] for terminal in terminals]
        self.places = np.array(rows, np.int64).reshape(-1, 6)
        self.first_phase = self.places[:, 0]

    def voltage_pu(self, node_v_pu: FloatArray) -> FloatArray:
        """The mean of each terminal's phase voltages, which is what IEEE 1547's curves read."""
        return np.asarray(node_v_pu[self.places].sum(axis=1) / 6)


def unbalance_pct(phase_volts: ComplexArray) -> FloatArray:
    """The voltage unbalance factor, 100 |V₂| / |V₁|, of each column of three phasors.

    V₁ and V₂ are the positive and negative sequences, which do not depend on the point that the
    phasors are measured from. The larger is taken as V₁, so the phases may be in either order.
    Source: IEC 61000-4-30.
    """
    one, other = np.abs(_SEQUENCES @ phase_volts)
    return np.asarray(100 * np.minimum(one, other) / np.maximum(np.maximum(one, other), 1e-30))
