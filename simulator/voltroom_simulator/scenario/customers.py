"""Where a feeder's customers connect, and how much they draw."""

import numpy as np

from voltroom_simulator.network.feeder import Feeder
from voltroom_simulator.network.terminals import split_connection
from voltroom_simulator.solvers.opendss.network import Network


def customers_kw(feeder: Feeder, network: Network | None) -> dict[str, float]:
    """Return the nominal load by connection, written as a plant's `bus`.

    On a balanced feeder that is each bus with a load. In an OpenDSS model, which `network` has
    open, it is the phases of each load, such as "671.1.2.3". Loads on the same phases are summed.
    """
    if network is None:
        loaded = np.flatnonzero(feeder.load_kw > 0)
        return {feeder.bus_ids[bus]: float(feeder.load_kw[bus]) for bus in loaded}
    by_load, found = network.loads.shares.tocsc(), dict[str, float]()
    is_supplied = np.isin(np.arange(len(feeder.bus_ids)), feeder.tree.order)
    for load, kw in enumerate(network.loads.own_kva.real.tolist()):
        nodes = np.sort(by_load.indices[by_load.indptr[load] : by_load.indptr[load + 1]])[:3]
        if kw > 0 and len(nodes) and is_supplied[nodes].all():
            phases = (split_connection(feeder.bus_ids[node])[1][0] for node in nodes)
            connection = ".".join([feeder.bus_names[nodes[0]], *phases])
            found[connection] = found.get(connection, 0.0) + kw
    return found
