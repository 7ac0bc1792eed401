"""What the QP is asked, and the units that it works in.

Powers are in units of the fleet's kVA and voltages in hundredths of a pu, which keeps all the
numbers near 1. The variables are the changes of every zone's P, then of its Q, and then a slack
for each kind of limit, so that there is always an answer: the one that breaks the limits least.
"""

from typing import NamedTuple

from voltroom_controllers.optimal.capability import Capability
from voltroom_controllers.optimal.linear_model import LinearModel
from voltroom_simulator.base.arrays import BoolArray, FloatArray

PER_PU = 100.0
SLACKS = 4
HIGH, LOW, OVERLOAD, DEVICES = range(SLACKS)


class QpInputs(NamedTuple):
    outlook: LinearModel
    capability: Capability
    offered_kw: FloatArray  # the sun to plan for
    free: BoolArray  # the others stay at the outlook's dispatch
    band_pu: tuple[float, float]
