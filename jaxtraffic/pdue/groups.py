"""The travellers who are bound for one destination, and where and when they set out."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.errors import InputError, warn
from jaxtraffic.grid.shapes import AnyOf, Shape

Profile = Sequence[Sequence[float]]
# A charge is a field, or a function that takes a time and returns one.
Charge = ArrayLike | Callable[[float], ArrayLike]


@dataclass(frozen=True, eq=False)
class Entrance:
    """A place through which a given flow of a group comes into the city.

    Attributes:
        place: A `Line` on the boundary of the open cells, or a shape with an area. The flow is spread evenly over it.
        flow: The vehicles per unit of time, as points (time, flow) that are joined as those of a group's profile are.
    """

    place: Shape
    flow: Profile


@dataclass(frozen=True, eq=False)
class Group:
    """The travellers who are bound for one destination. A *field* is a number, or an array [nx, ny].

    Attributes:
        destination: The *exit*, or `AnyOf` several. An exit is a centre, which is an obstacle to all other groups, or a
            `Line` on the boundary of the open cells.
        demand: A field of the vehicles that set out, per area and time, when the profile is 1.
        profile: The factor s(t), as points (time, value) that are joined by straight lines. Two points at one time make
            a jump. It is 0 before the first and after the last.
        entry_cost: A field of the cost of taking an exit, which is read in the cells beside it; or a function that
            takes a time and returns that field. The `entry_costs` of an `AnyOf` are added to it.
        initial_density: A field of the vehicles per area at time 0.
        entrances: Any places at which more of the group come in.
    """

    destination: Shape | AnyOf
    demand: ArrayLike = 0.0
    profile: Profile | None = None
    _: KW_ONLY
    entry_cost: Charge = 0.0
    initial_density: ArrayLike = 0.0
    entrances: Sequence[Entrance] = ()

    @property
    def exits(self) -> AnyOf:
        """The group's exits, even if it has only one."""
        return self.destination if isinstance(self.destination, AnyOf) else AnyOf([self.destination])


def check_profile(profile: ArrayLike, horizon: float) -> NDArray:
    """Return the points of a demand profile as an array [point, 2], or raise an `InputError`."""
    try:
        points = np.asarray(profile, float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2 or not np.isfinite(points).all():
        raise InputError("the profile is not a list of two or more points. Give [[time, value], ...].")
    if (np.diff(points[:, 0]) < 0).any() or (points < 0).any():
        raise InputError(
            "the profile goes back in time, or has a negative time or value. Give its points in order, from 0."
        )
    before, whole = integrate_profile(points, np.array([horizon, max(horizon, points[-1, 0])]))
    if before < whole * (1 - 1e-9):
        warn("some demand comes after the horizon, and is left out. Lengthen the horizon.")
    return points


def integrate_profile(points: NDArray, times: NDArray) -> NDArray:
    """Return the integral of a demand profile from 0 to each of the increasing times."""
    point, weight = _integration_weights(points[:, 0], np.append(0, times))
    return np.cumsum((weight * points[point, 1]).sum(axis=1))


class ProfileWeights(NamedTuple):
    """The linear map from the values of the profiles to their means in each time step.

    There is a profile for each *source*: first the demand of each group, and then each entrance.

    Attributes:
        point: The indices of the points that affect each step.
        weight: The weight of each of those in the mean.
    """

    point: Int[Any, "interval step source term"]
    weight: Float[Any, "interval step source term"]

    @classmethod
    def of(cls, profiles: Sequence[NDArray], times: NDArray, intervals: int) -> "ProfileWeights":
        """Return the map for profiles with these points, and for the equal steps between the times."""
        parts = [_integration_weights(points[:, 0], times) for points in profiles]
        point, weight = (stack_padded(arrays).swapaxes(0, 1) for arrays in zip(*parts, strict=True))
        shape = intervals, -1, *point.shape[1:]
        return cls(point.astype(np.int32).reshape(shape), weight.reshape(shape) / times[1])

    def means(self, values: Float[Any, "source point"]) -> Float[Any, "interval step source"]:
        """Return the mean of each profile in each step."""
        source = np.arange(len(values), dtype=np.int32)[None, None, :, None]
        return (values[source, self.point] * self.weight).sum(axis=-1)


def stack_padded(arrays: Sequence[Any], library: Any = np) -> Any:
    """Stack arrays that differ in the length of their last axis, which is padded with zeros."""
    longest = max(array.shape[-1] for array in arrays)
    return library.stack(
        [library.pad(own, [(0, 0)] * (own.ndim - 1) + [(0, longest - own.shape[-1])]) for own in arrays]
    )


def _integration_weights(knots: NDArray, times: NDArray) -> tuple[NDArray, NDArray]:
    """For each step between the times, return the points that affect a profile's integral, and their weights in it."""
    edges = np.unique(np.clip(np.concatenate([times, knots]), max(times[0], knots[0]), min(times[-1], knots[-1])))
    middle = (edges[:-1] + edges[1:]) / 2
    step = np.searchsorted(times, edges[:-1], side="right") - 1
    piece = np.searchsorted(knots, edges[:-1], side="right") - 1
    along = (middle - knots[piece]) / (knots[piece + 1] - knots[piece])

    first = np.clip(np.searchsorted(knots, times[:-1], side="right") - 1, 0, None)
    term = piece - first[step]
    weight = np.zeros((len(first), term.max(initial=0) + 2))
    np.add.at(weight, (step, term), np.diff(edges) * (1 - along))
    np.add.at(weight, (step, term + 1), np.diff(edges) * along)
    return np.minimum(first[:, None] + np.arange(weight.shape[1]), len(knots) - 1), weight
