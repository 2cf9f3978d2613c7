"""The trips' paths and demand, step by step."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.ctm.inputs import Trip
from jaxtraffic.ctm.preprocessing.clock import Clock, check_flow, check_shares
from jaxtraffic.ctm.preprocessing.links import LinkIds
from jaxtraffic.errors import InputError, located
from jaxtraffic.network import Network
from jaxtraffic.network.alternatives import Alternatives, Path
from jaxtraffic.network.ids import NodeIds
from jaxtraffic.network.roads import describe_link

# The trips have up to this many spare paths in all, and each up to the next number. In a small network that is all.
_MAX_SPARE = 160
_MAX_SPARE_FOR_A_TRIP = 40


class Routes(NamedTuple):
    """The paths of each trip, as indices of links.

    Attributes:
        paths: Those that it lists, or else a few short ones and the ways round the incidents.
        essential: Those of them that it is sure to need, which are all but the short ones after the first.
        spare: Where there are few trips, its shortest paths, which the baseline and the advice may take up.
        is_open: Whether it may be given new paths, of which there may be some.
    """

    paths: list[list[Path]]
    essential: list[list[Path]]
    spare: list[list[Path]]
    is_open: list[bool]


def find_routes(
    network: Network, trips: Sequence[Trip], cost: NDArray, path_count: int, obstructed: frozenset[int], add_paths: bool
) -> Routes:
    """Check each trip's paths; or find a few short ones by the links' `cost`, and the ways round `obstructed` links."""
    links = LinkIds(network)
    nodes = NodeIds(network.node_id)
    alternatives = Alternatives(network, cost)
    generated = sum(trip.paths is None for trip in trips)
    spare_count = min(_MAX_SPARE_FOR_A_TRIP, _MAX_SPARE // max(generated, 1)) if add_paths else 0
    routes = Routes([], [], [], [])
    for number, trip in enumerate(trips, start=1):
        with located(_describe(number, trip)):
            origin = nodes[trip.origin]
            destination = nodes[trip.destination]
            if origin == destination:
                raise InputError("it ends where it starts. Give it another destination.")
            if trip.paths is not None:
                paths = essential = _check_paths(network, links, trip.paths, origin, destination)
                spare = []
            elif trip.shares is not None:
                raise InputError("it has shares but no paths. List the paths that they belong to.")
            else:
                short = alternatives.between(origin, destination, path_count)
                ways_round = alternatives.ways_round(short[0], obstructed) if short and add_paths else []
                paths = list(dict.fromkeys(short + ways_round))
                essential = short[:1] + ways_round
                spare = list(islice(alternatives.in_order(origin, destination), spare_count))
            if not paths:
                raise _no_path_error(network, cost, origin, destination)
        has_all = len(spare) < spare_count and {*spare} <= {*paths}
        routes.paths.append(paths)
        routes.essential.append(essential)
        routes.spare.append(spare)
        routes.is_open.append(add_paths and trip.paths is None and not has_all)
    return routes


def joined(first: list[list[Path]], second: list[list[Path]]) -> list[list[Path]]:
    """Return each trip's first paths, followed by those of its second that are new."""
    return [list(dict.fromkeys(own + more)) for own, more in zip(first, second, strict=True)]


def trip_volumes(trips: Sequence[Trip], clock: Clock) -> NDArray:
    """Return the number of vehicles of each trip that set out before the horizon."""
    volumes = np.zeros(len(trips))
    for number, trip in enumerate(trips, start=1):
        with located(_describe(number, trip)):
            flow = check_flow(trip.flow, trip.period)
            _, entry, length = clock.overlaps(len(flow), trip.period, trip.start)
            volumes[number - 1] = clock.time_step * length @ flow[entry]
    return volumes


def spread_demand(trips: Sequence[Trip], paths: list[list[Path]], clock: Clock) -> dict[str, NDArray]:
    """Return the problem's `demand`, `shares` and `controlled_share`. The shares are equal where a trip gives none."""
    rates = []
    idle_shares = []
    for number, (trip, own) in enumerate(zip(trips, paths, strict=True), start=1):
        with located(_describe(number, trip)):
            if not 0 <= trip.controlled_share <= 1:
                raise InputError(f"controlled_share is {trip.controlled_share:g}. Give a share between 0 and 1.")
            flow = check_flow(trip.flow, trip.period)
            shares = _shares(trip, len(own), len(flow))
            rates.append(clock.rates(flow, trip.period, trip.start, shares))
            idle_shares.append(shares.mean(axis=0))

    steps = max(map(len, rates), default=1)
    width = max(map(len, paths), default=1)
    by_path, shares = np.zeros((2, steps, len(trips), width))
    for trip_index, (trip_rates, idle) in enumerate(zip(rates, idle_shares, strict=True)):
        by_path[: len(trip_rates), trip_index, : len(idle)] = trip_rates
        shares[:, trip_index, : len(idle)] = idle
    demand = by_path.sum(axis=2, keepdims=True)
    np.divide(by_path, demand, out=shares, where=demand > 0)
    controlled_share = np.array([trip.controlled_share for trip in trips], float)
    return {"demand": demand[..., 0], "shares": shares, "controlled_share": controlled_share}


def _describe(number: int, trip: Trip) -> str:
    return f"trip {number} ({trip.origin} → {trip.destination})"


def _no_path_error(network: Network, cost: NDArray, origin: int, destination: int) -> InputError:
    if Alternatives(replace(network, passable=np.ones_like(network.passable)), cost).connects(origin, destination):
        return InputError(
            "there is no path but through a zone. Allow that with through_zones=true, or remove the trip."
        )
    return InputError("there is no path. Check the links' directions, or remove the trip.")


def _shares(trip: Trip, paths: int, periods: int) -> NDArray:
    if trip.shares is None:
        return np.full((periods, paths), 1 / paths)
    if len(trip.shares) != paths:
        raise InputError(f"it has {paths} paths and shares for {len(trip.shares)}. Give one entry for each path.")
    return check_shares(list(trip.shares), "shares", periods)


def _check_paths(
    network: Network, links: LinkIds, given: Sequence[Sequence[Any]], origin: int, destination: int
) -> list[Path]:
    paths: list[Path] = []
    for number, names in enumerate(given, start=1):
        with located(f"path {number}"):
            if isinstance(names, str) or np.ndim(names) != 1:
                raise InputError(f"it is {names!r}. Give each path as a list of links.")
            path = tuple(links[name] for name in names)
            node = origin
            for link in path:
                if network.from_node[link] != node:
                    raise InputError(
                        f"the path is broken: it has reached the node {network.node_id[node]}, and goes on by "
                        f"{describe_link(network, link)}. List links that follow one another from the origin."
                    )
                node = network.to_node[link]
            if node != destination:
                raise InputError(
                    f"the path is broken: it ends at the node {network.node_id[node]}. Go on to the destination."
                )
            if path in paths:
                raise InputError(f"it is the same as path {paths.index(path) + 1}. Remove one.")
            paths.append(path)
    return paths
