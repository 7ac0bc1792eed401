"""Terminals: where a device or a customer connects, and the voltage across that connection.

Each entry of a state's bus arrays is the voltage of a terminal, and the band, the alarms and the
inverters' curves all apply to those. On a balanced feeder a terminal is a bus. On an unbalanced
one there is a terminal for each phase node, and one more for each device on several phases.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import FloatArray


class Terminal(NamedTuple):
    """A bus, the numbers of the nodes that are used there, and its phases' places in the feeder.

    It has three phases, two nodes with the device between them, or one phase and the ground.
    """

    bus: str
    nodes: tuple[str, ...]
    places: tuple[int, ...]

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
        self._places = np.array(rows, np.int64).reshape(-1, 6)
        self.first_phase = self._places[:, 0]

    def voltage_pu(self, node_v_pu: FloatArray) -> FloatArray:
        """The mean of each terminal's phase voltages, which is what IEEE 1547's curves read."""
        return node_v_pu[self._places].mean(axis=1)
