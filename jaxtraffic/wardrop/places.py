"""The places at which the user's trips start and end, on the nodes of the grid. This runs on the host."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxtraffic.errors import InputError, require_kind
from jaxtraffic.grid import AnyOf, Grid, Line
from jaxtraffic.grid.lattice import covered_nodes, describe_point, positions
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.snapping import nearest_shares, snap
from jaxtraffic.grid.strays import clear_strays
from jaxtraffic.wardrop.memory import estimate_from_sizes


@dataclass(frozen=True, eq=False)
class District:
    """A `shape` over whose open nodes a trip's travellers are spread evenly, even if it is the trip's origin."""

    shape: Shape

    def __post_init__(self) -> None:
        require_kind("shape of a district", self.shape, Shape)


End = ArrayLike | Shape | District | AnyOf
Ends = Sequence[End] | np.ndarray


class Place(NamedTuple):
    """Some nodes, and the share of a trip's travellers at each.

    Attributes:
        nodes: Their indices [i, j].
        shares: The shares, which are equal if travellers choose their node.
        is_chosen: Whether they do.
        choice: The user's choice of facilities, if the place is one.
        facility: For a choice, the number of the facility that each node belongs to.
    """

    nodes: Int[np.ndarray, "node 2"]
    shares: Float[np.ndarray, " node"]
    is_chosen: bool = False
    choice: AnyOf | None = None
    facility: Int[np.ndarray, " node"] | None = None

    def key(self) -> tuple[Any, ...]:
        """Return what two places have in common only if they are the same."""
        costs = None if self.choice is None else np.asarray(self.choice.entry_costs)[self.facility].tobytes()
        facilities = None if self.facility is None else self.facility.tobytes()
        return self.nodes.astype(np.int32).tobytes(), self.shares.tobytes(), self.is_chosen, facilities, costs


def find_places(
    grid: Grid, origins: Ends, destinations: Ends, usable: Bool[np.ndarray, "nx ny"]
) -> tuple[list[Place], Int[np.ndarray, "trip 2"]]:
    """Return the distinct places, and the numbers of each trip's two. Only the `usable` nodes are given any trips."""
    places: list[Place] = []
    numbers: dict[tuple[Any, ...], int] = {}
    sizes = {"origins": 0, "ends": 0}

    def number_of(place: Place) -> int:
        number = numbers.setdefault(place.key(), len(places))
        if number == len(places):
            places.append(place)
            if len(place.nodes) > 1:  # Refuse too many large areas before all of them have been listed.
                sizes["origins"] += place.is_chosen
                sizes["ends"] += len(place.nodes)
                origins, ends = sizes.values()
                estimate_from_sizes(grid.shape, max(1, origins), np.dtype(np.float32), ends=ends).require_anywhere()
        return number

    trip_places = np.zeros((len(origins), 2), int)
    for column, ends, role in zip(trip_places.T, (origins, destinations), ("origin", "destination"), strict=True):
        ends = list(ends)  # An array's rows have no lasting id.
        is_point = np.array([_is_point(end) for end in ends])
        trips = np.flatnonzero(is_point)
        points = _as_points([ends[k] for k in trips.tolist()], role)
        distinct, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)  # A message then names the first trip that is wrong.
        nodes = snap(grid, distinct[order], partial(_trip_name, trips[first[order]], role), usable)
        found = np.array([number_of(Place(node[None], np.ones(1))) for node in nodes], int)
        column[trips] = found[np.argsort(order)][inverse.ravel()]
        known: dict[int, int] = {}  # Many trips may share one district.
        for k in np.flatnonzero(~is_point).tolist():
            if id(ends[k]) not in known:
                name = _trip_name(range(len(ends)), role, k)
                known[id(ends[k])] = number_of(_place(grid, ends[k], role == "origin", name, usable))
            column[k] = known[id(ends[k])]
    return places, trip_places


def _trip_name(trips: Any, role: str, index: int) -> str:
    return f"trip {trips[index] + 1}: the {role}"


def _is_point(end: Any) -> bool:
    return not isinstance(end, Shape | District | AnyOf) and np.ndim(end) < 2


def _as_points(points: list[Any], role: str) -> Float[np.ndarray, "point 2"]:
    try:
        return np.array(points, float).reshape(len(points), 2)
    except (TypeError, ValueError):
        raise InputError(
            f"some {role} is neither a point (x, y), a shape, a `District`, an `AnyOf` nor a density [nx, ny]. Give "
            "one of those for each trip."
        ) from None


def _place(grid: Grid, end: Any, is_origin: bool, name: str, usable: np.ndarray) -> Place:
    if isinstance(end, AnyOf):
        return _choice(grid, end, name, usable)
    nodes, weights = _weights(grid, end.shape if isinstance(end, District) else end, name, usable)
    is_chosen = is_origin and isinstance(end, Shape) and len(nodes) > 1
    is_even = isinstance(end, Shape | District) and (is_chosen or np.ptp(weights) == 0)
    shares = np.broadcast_to(1 / len(nodes), len(nodes)) if is_even else weights / weights.sum()
    return Place(nodes.astype(np.int32), shares, is_chosen)


def _choice(grid: Grid, choice: AnyOf, name: str, usable: np.ndarray) -> Place:
    """Return the nodes of all facilities. One that several cover belongs to the smallest of them."""
    covered = []
    for number, own in enumerate(choice.places, start=1):
        whose = f"{name}'s facility {number}"
        if isinstance(own, Shape):
            covered.append(_weights(grid, own, whose, usable)[0])
        else:
            covered.append(snap(grid, np.array([own], float), [whose].__getitem__, usable))
    order = np.argsort([len(own) for own in covered], kind="stable")
    nodes, first = np.unique(np.concatenate([covered[number] for number in order]), axis=0, return_index=True)
    facility = np.repeat(order, [len(covered[number]) for number in order])[first]
    for number in np.setdiff1d(order, facility)[:1]:
        raise InputError(
            f"{name}'s facility {number + 1} has no node of its own, at "
            f"{describe_point(positions(grid, covered[number][0]))}. Merge it with the facility that is there, or use "
            "a smaller spacing."
        )
    return Place(nodes, np.full(len(nodes), 1 / len(nodes)), True, choice, facility)


def _weights(grid: Grid, area: ArrayLike | Shape, name: str, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the usable nodes of an area that is given as a shape or as a density, and the weight of each."""
    if isinstance(area, Shape):
        nodes = covered_nodes(grid, area)
        # A line passes through some nodes only by chance.
        if not isinstance(area, Line) and len(nodes := nodes[usable[tuple(nodes.T)]]):
            return nodes, np.ones(len(nodes))
        weights = nearest_shares(grid, area, usable)
    else:
        weights = np.asarray(area, float)
        if weights.shape != grid.shape:
            raise InputError(
                f"{name} is an array {weights.shape}. Give a point (x, y), a shape, or a density {grid.shape}."
            )
        weights = np.where(grid.mask, weights, 0)
        for node in np.argwhere(~(np.isfinite(weights) & (weights >= 0)))[:1]:
            where = describe_point(positions(grid, node))
            raise InputError(f"{name} has the density {weights[tuple(node)]} at {where}. Make it finite and 0 or more.")
        weights = clear_strays(grid, weights, usable, name)
    if not weights.any():
        raise InputError(f"{name} covers no open node, and lies too far from one. Move it, or use a smaller spacing.")
    return np.argwhere(weights > 0), weights[weights > 0]
