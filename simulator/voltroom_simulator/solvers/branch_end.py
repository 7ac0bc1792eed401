"""The power that arrives at one end of a balanced feeder's branch, for a meter."""

from collections.abc import Callable, Iterable

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray
from voltroom_simulator.base.errors import InputError, some_of
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.network.switching import with_ties_closed


def no_branch(wanted_by: str, from_bus: str, to_bus: str, joined: Iterable[str]) -> InputError:
    """The error for two buses with no branch between them. `joined` are `to_bus`'s neighbours."""
    others = [f'"{bus}"' for bus in dict.fromkeys(joined) if bus != to_bus]
    hint = f' Bus "{to_bus}" is joined to {some_of(others)}.' if others else ""
    return InputError(f'{wanted_by}: no branch joins bus "{from_bus}" to bus "{to_bus}".{hint}')


class BalancedBranchEnd:
    """The `to_bus` end of all the branches between two buses, whichever way they are written.

    A branch of ratio n and impedance Z carries I = (n V₁ − V₂) / Z from its end 1 to its end 2.
    So V₂ I* arrives at end 2, and −n V₁ I* at end 1.
    """

    def __init__(
        self,
        feeder: Feeder,
        from_bus: str,
        to_bus: str,
        wanted_by: str,
        solution: Callable[[], tuple[Feeder, ComplexArray]],
    ) -> None:
        """`solution` gives the network at its present positions, and its voltages."""
        self._far, self._own = (feeder.bus_index(bus, wanted_by) for bus in (from_bus, to_bus))
        self.buses: tuple[int, ...] = (self._own,)
        self._solution = solution
        whole = with_ties_closed(feeder)
        joined = [*whole.from_bus[whole.to_bus == self._own]]
        joined += [*whole.to_bus[whole.from_bus == self._own]]
        if self._far not in joined:
            raise no_branch(wanted_by, from_bus, to_bus, (feeder.bus_ids[bus] for bus in joined))
        self._network: Feeder | None = None
        self._own_y_pu = self._far_y_pu = 0j

    def arriving_kva(self) -> ComplexArray:
        network, voltage = self._solution()
        if network is not self._network:
            self._follow(network)
        own, far = voltage[self._own], voltage[self._far]
        current = self._far_y_pu * far - self._own_y_pu * own
        return np.full(3, BASE_KVA * own * current.conjugate() / 3)

    def _follow(self, network: Feeder) -> None:
        """Sum the admittances of the branches that conduct, at their present ratios."""
        self._network, self._own_y_pu, self._far_y_pu = network, 0j, 0j
        if self._own in network.de_energised or self._far in network.de_energised:
            return
        forward = (network.from_bus == self._far) & (network.to_bus == self._own)
        backward = (network.from_bus == self._own) & (network.to_bus == self._far)
        for k in np.flatnonzero(forward | backward):
            y_pu, ratio = 1 / complex(network.r_pu[k], network.x_pu[k]), network.ratio[k]
            self._far_y_pu += ratio * y_pu
            self._own_y_pu += y_pu if forward[k] else ratio**2 * y_pu
