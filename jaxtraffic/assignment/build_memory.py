"""The memory that `Problem.build` can tell from the sizes alone, before it routes the trips."""

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.memory import BASE_BYTES, require_memory
from jaxtraffic.network import Network

# Routing the trips at free flow takes this many bytes on the host for each link and each trip, as measured.
_BYTES_PER_LINK = 250
_BYTES_PER_TRIP = 250
# A deterministic solve holds two trees of 32-bit indices, with an entry for each node and destination.
TREE_BYTES = 2 * 4


def require_memory_to_build(network: Network, destinations: NDArray, is_deterministic: bool) -> None:
    """Raise an `InputError` if there is no room to route these trips, or for the shortest paths of their solve."""
    links = len(network.link_id)
    needed = BASE_BYTES + _BYTES_PER_LINK * links + _BYTES_PER_TRIP * len(destinations)
    require_memory(needed, f"a network of {links:,} links with {len(destinations):,} trips", "Use fewer zones.")
    if is_deterministic:
        count = len(np.unique(destinations))
        what = f"finding the shortest paths from {len(network.node_id):,} nodes to {count:,} destinations"
        require_memory(TREE_BYTES * len(network.node_id) * count, what, "Use fewer zones.", Hardware())
