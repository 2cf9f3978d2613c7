"""The work of `Problem.build` on the host: choosing the distance maps that serve the user's trips."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy import ndimage

from jaxtraffic.errors import InputError, require_choice, require_count
from jaxtraffic.grid import AnyOf, Grid
from jaxtraffic.grid.lattice import land_boundary
from jaxtraffic.grid.shapes import Shape
from jaxtraffic.grid.strays import find_strays
from jaxtraffic.wardrop.layout import Facilities, Layout
from jaxtraffic.wardrop.memory import estimate_from_sizes
from jaxtraffic.wardrop.places import District, Ends, Place, find_places
from jaxtraffic.wardrop.quadrature import middle_node, point_count, quadrature

MAPS_FROM = ("either", "origins")
# A reader expects the map of a point origin, so it gives way to the destinations' maps only to save this many.
_LEAST_SAVING = 4


def build_layout(
    grid: Grid, origins: Any, destinations: Any, count: int, maps_from: str = "either", points: int | None = None
) -> tuple[Layout, Float[np.ndarray, " facility"] | None]:
    """Return the layout of `count` trips and the entry costs of its facilities, or raise an `InputError`.

    `points` is the argument `district_points` of `Problem.build`.
    """
    require_choice("maps_from", maps_from, MAPS_FROM)
    if points is not None:
        require_count("district_points", points)
    starts = _one_for_each_trip(origins, "origin")
    ends = _one_for_each_trip(destinations, "destination")
    if len(starts) != count or len(ends) != count:
        raise InputError(
            f"there are {count} volumes, {len(starts)} origins and {len(ends)} destinations. "
            "Give one volume, one origin (x, y) and one destination for each trip."
        )

    def place_on(usable: Bool[np.ndarray, "nx ny"]) -> tuple[Layout, np.ndarray | None]:
        places, trip_places = find_places(grid, starts, ends, usable)
        counts = np.array([point_count(place, points) for place in places])
        is_reversed = _reversed_trips(places, counts, trip_places, maps_from == "either")
        return _layout(places, counts, trip_places, is_reversed, usable)

    mask = np.asarray(grid.mask)
    placed = place_on(mask)
    if cut_off_trips(placed[0], mask).size and (strays := find_strays(mask, land_boundary(grid))).any():
        return place_on(mask & ~strays)
    return placed


def with_names(layout: Layout, origins: ArrayLike, destinations: ArrayLike) -> Layout:
    """Return the layout with the names of each trip's origin and destination."""
    names, numbers = np.unique(
        np.stack([np.asarray(own).astype(str) for own in (origins, destinations)], axis=1), return_inverse=True
    )
    return replace(layout, trip_names=numbers.reshape(-1, 2).astype(np.int32), names=tuple(names.tolist()))


def cut_off_trips(layout: Layout, mask: Bool[np.ndarray, "nx ny"]) -> Int[np.ndarray, " trip"]:
    """Return the indices of the trips that have a traveller with no way to the destination."""
    component = ndimage.label(mask)[0]
    of_ends = component[tuple(layout.end_node.T)]
    first_ends = np.searchsorted(layout.end_place, np.arange(len(layout.is_chosen)))
    lowest, highest = (bound.reduceat(of_ends, first_ends) for bound in (np.minimum, np.maximum))
    pairs = layout.near_and_far()
    doubtful = np.flatnonzero((lowest[pairs].min(axis=1) != highest[pairs].max(axis=1)) | ~lowest[pairs].all(axis=1))
    return np.array([trip for trip in doubtful if parted_nodes(layout, component, *pairs[trip]) is not None], int)


def parted_nodes(layout: Layout, component: Int[np.ndarray, "nx ny"], near: int, far: int) -> np.ndarray | None:
    """Return a node of each of a trip's two places that must be joined and are not, or None if there are none.

    `component` numbers the connected parts of the city from 1. The trip's maps start at the place `near`.
    """
    starts, ends = layout.nodes_of(near), layout.nodes_of(far)
    of_starts, of_ends = component[tuple(starts.T)], component[tuple(ends.T)]
    if not layout.is_chosen[near] and (is_apart := of_starts != of_ends[0]).any():
        return np.array([starts[is_apart.argmax()], ends[0]])
    is_lost = (of_ends == 0) | ~np.isin(of_ends, of_starts)
    return np.array([middle_node(starts, np.ones(len(starts))), ends[is_lost.argmax()]]) if is_lost.any() else None


def _one_for_each_trip(places: Any, role: str) -> Ends:
    if isinstance(places, Shape | District | AnyOf):
        raise InputError(f"the {role}s are a single shape. Give a list, with one {role} for each trip.")
    if hasattr(places, "__array__"):  # A data frame's items would be its columns.
        places = np.asarray(places)
    if not isinstance(places, Sequence | np.ndarray) or getattr(places, "shape", None) == ():
        raise InputError(f"the {role}s are {places!r}. Give a list, with one {role} for each trip.")
    return places


def _reversed_trips(
    places: Sequence[Place], counts: Int[np.ndarray, " place"], trip_places: np.ndarray, may_reverse: bool
) -> Bool[np.ndarray, " trip"]:
    """Return which trips' maps are to start at their destinations, given the number of maps that each place needs.

    A map must start where travellers choose. Of the other trips, those with the same kinds of ends decide together.
    """
    is_chosen = np.array([place.is_chosen for place in places])[trip_places]
    for trip in np.flatnonzero(is_chosen.all(axis=1))[:1]:
        raise InputError(
            f"trip {trip + 1}: its travellers would choose both where they start and where they end, since an origin "
            "that is a shape is a facility. To spread them over that shape, give it as { density = SHAPE }, or in "
            "Python as a `District`."
        )
    is_reversed = is_chosen[:, 1]
    is_spread = np.array([len(place.nodes) > 1 for place in places])[trip_places]
    for kinds in np.ndindex(2, 2) if may_reverse else ():
        trips = ~is_chosen.any(axis=1) & (is_spread == kinds).all(axis=1)
        from_origins, from_destinations = (counts[np.unique(own)].sum() for own in trip_places[trips].T)
        # A map from a point is exact, and so is preferred to as many from a district.
        least_saving = kinds[1] if kinds[0] else _LEAST_SAVING
        is_reversed = is_reversed | (trips & (from_origins - from_destinations >= least_saving))
    return is_reversed


def _layout(
    places: Sequence[Place], counts: np.ndarray, trip_places: np.ndarray, is_reversed: np.ndarray, usable: np.ndarray
) -> tuple[Layout, np.ndarray | None]:
    """Return the layout and the entry costs. The maps are in the order of their first trips."""
    near, far = np.where(is_reversed, trip_places.T[::-1], trip_places.T)
    sides, first_trips, trip_side = np.unique(2 * near + is_reversed, return_index=True, return_inverse=True)
    end_counts = [len(place.nodes) for place in places]
    sizes = usable.shape, int(counts[sides // 2].sum()), np.dtype(np.float32)
    estimate_from_sizes(*sizes, ends=sum(end_counts), legs=int(counts[near].sum())).require_anywhere()

    # A map is known by its node, its direction, and the number of its place if travellers choose within that.
    maps: dict[tuple[int, ...], int] = {}
    side_maps: list[Any] = [None] * len(sides)
    side_shares: list[Any] = [None] * len(sides)
    for side in np.argsort(first_trips).tolist():
        number, reverses = divmod(int(sides[side]), 2)
        place = places[number]
        if place.is_chosen or len(place.nodes) == 1:
            nodes, side_shares[side] = middle_node(place.nodes, place.shares)[None], np.ones(1)
        else:
            nodes, side_shares[side] = quadrature(place, counts[number], usable)
        area = number if place.is_chosen else -1
        side_maps[side] = [maps.setdefault((*node, reverses, area), len(maps)) for node in nodes.tolist()]

    side_legs = np.array([len(own) for own in side_maps])
    legs = side_legs[trip_side]
    leg_trip = np.repeat(np.arange(len(legs)), legs)
    first_legs = np.cumsum(legs) - legs
    leg_point = np.arange(len(leg_trip)) + ((np.cumsum(side_legs) - side_legs)[trip_side] - first_legs)[leg_trip]
    leg_origin = np.concatenate(side_maps)[leg_point]
    keys = np.array(list(maps))
    chosen = {origin: places[number] for origin, number in enumerate(keys[:, 3].tolist()) if number >= 0}
    areas = np.zeros((len(keys), *usable.shape), bool) if chosen else None
    for origin, place in chosen.items():
        areas[origin, *place.nodes.T] = True  # type: ignore[index]
    facilities, entry_costs = _facilities(chosen)
    indices = {
        "end_place": np.repeat(np.arange(len(places)), end_counts),
        "end_node": np.concatenate([place.nodes for place in places]),
        "trip_places": trip_places,
        "trip_origin": leg_origin[first_legs],
        "origins": keys[:, :2],
        "leg_trip": leg_trip,
        "leg_origin": leg_origin,
        "leg_place": far[leg_trip],
    }
    layout = Layout(
        is_chosen=np.array([place.is_chosen for place in places]),
        end_share=np.concatenate([place.shares for place in places]),
        is_reversed=keys[:, 2] == 1,
        leg_share=np.concatenate(side_shares)[leg_point],
        shape=usable.shape,
        areas=areas,
        facilities=facilities,
        **{name: values.astype(np.int32) for name, values in indices.items()},
    )
    return layout, entry_costs


def _facilities(chosen: dict[int, Place]) -> tuple[Facilities | None, np.ndarray | None]:
    """Return the facilities of the choices among these places, which are by their maps, and their entry costs."""
    origins: list[int] = []
    names: list[str] = []
    costs: list[float] = []
    nodes, node_facility = [], []
    for origin, place in chosen.items():
        if place.choice is not None and place.facility is not None:
            nodes.append(place.nodes)
            node_facility.append(len(origins) + place.facility)
            origins += [origin] * len(place.choice.places)
            names += place.choice.names
            costs += place.choice.entry_costs
    if not origins:
        return None, None
    arrays = np.array(origins), np.concatenate(nodes), np.concatenate(node_facility)
    origin_of, node, facility = (array.astype(np.int32) for array in arrays)
    return Facilities(origin_of, node, facility, tuple(names)), np.array(costs)
