"""Why vehicles remain at the horizon: a gridlock, a link that is still closed, or only want of time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from jaxtraffic.core.fields import layout_of
from jaxtraffic.ctm.problem import Problem, Traffic
from jaxtraffic.errors import warn
from jaxtraffic.network.ids import list_some

# The user is warned if the vehicles that remain at the horizon are above this share of the most that were ever present.
_MAX_REMAINING_SHARE = 1e-6
# A link has stopped if it passes less than this share of its capacity, with all but this share of its room taken. A
# gridlock is approached geometrically, so its flows are never quite 0.
_STOPPED = 0.01


class Standstill(NamedTuple):
    """The indices of the links that hold up the traffic at the horizon.

    Attributes:
        locked: Those on a cycle of full links, each of which waits for room on the next.
        closed: Those that have no capacity, while traffic is on them or waits before them.
    """

    locked: NDArray
    closed: NDArray


def find_standstill(problem: Problem, traffic: Traffic) -> Standstill:
    """Return the links that hold up the traffic at the horizon."""
    layout = layout_of(problem)
    topology = layout.cells.topology
    links = topology.links
    first, last = np.asarray(topology.first_cell), np.asarray(topology.last_cell)
    vehicles, outflow, queue = (np.asarray(rows[-1]) for rows in (traffic.vehicles, traffic.outflow, traffic.queue))
    capacity = np.asarray(problem.capacity[-1])
    is_full = vehicles[first] >= (1 - _STOPPED) * np.asarray(problem.jam_density) * layout.cell_length
    is_stopped = is_full & (outflow[last] < _STOPPED * capacity)

    target = np.asarray(topology.turns.target)
    approach = np.broadcast_to(np.arange(target.shape[1]), target.shape)[target < links]
    target = target[target < links]
    waits = np.pad(is_stopped, (0, topology.origins + 1))[approach] & is_stopped[target]
    graph = sparse.csr_array((np.ones(waits.sum()), (approach[waits], target[waits])), (links, links))
    _, component = csgraph.connected_components(graph, connection="strong")

    waiting = np.concatenate([vehicles[last], queue, [0]])
    held = np.bincount(target, waiting[approach], links) + np.bincount(problem.cell_link, vehicles)
    is_closed = (capacity == 0) & (held > _MAX_REMAINING_SHARE * (vehicles.sum() + queue.sum()))
    return Standstill(np.flatnonzero(np.bincount(component)[component] > 1), np.flatnonzero(is_closed))


def remaining_vehicles(traffic: Traffic) -> float:
    """Return the vehicles that are on the road or waiting at the horizon, or 0 if they are negligible."""
    present = np.sum(np.asarray(traffic.vehicles), axis=1) + np.sum(np.asarray(traffic.queue), axis=1)
    return float(present[-1]) if present[-1] > _MAX_REMAINING_SHARE * present.max() else 0.0


def warn_of_remaining_vehicles(problem: Problem, traffic: Traffic, consequence: str, when: str = "") -> None:
    """Warn if vehicles remain at the horizon, with the cause and its remedy. `when` says which traffic this is."""
    if not (remaining := remaining_vehicles(traffic)):
        return
    locked, closed = (problem.network.link_id[links] for links in find_standstill(problem, traffic))
    if len(locked):
        remedy = (
            f"The traffic is in gridlock: the {len(locked):,} links {list_some(locked)} are full, and each waits for "
            "room on another of them. No horizon clears that. Lower the demand or the priority of the origins, give "
            "the trips other paths, or give these links more room."
        )
    elif len(closed):
        remedy = (
            f"Traffic waits for the link {list_some(closed)}, which is still closed then. Let the horizon reach past "
            "the end of the incident, or give the trips other paths."
        )
    else:
        remedy = "Lengthen the horizon."
    warn(f"{when}{remaining:.6g} vehicles are still on the road at the horizon, and {consequence}. {remedy}")
