"""Column generation: paths that might be better than a trip's present ones, and the problem that has them.

The paths are proposed on the host, by what each link costs in a simulation. Whoever asks for them solves the problem
again with them, and keeps those that are taken.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import NDArray

from jaxtraffic.core.fields import check_fields, layout_of
from jaxtraffic.ctm.build import layout_with_paths
from jaxtraffic.ctm.problem import Problem, Traffic
from jaxtraffic.network.alternatives import Alternatives, Path, ends_of

# A link is a bottleneck while the flow out of its first cell is above this share of its capacity.
_SATURATION = 0.9
# Besides its delay, a vehicle in a bottleneck is charged these multiples of the mean delay, for holding up others.
_TOLLS = (0, 2, 1000)


def candidate_paths(problem: Problem, traffic: Traffic, limits: NDArray) -> list[list[Path]]:
    """Return, for each trip, the paths that take fewer steps than its limit in this traffic, and avoid its bottlenecks.

    The problem has been through `check_fields`. A trip may have some of these paths already.
    """
    layout = layout_of(problem)
    steps, saturated, mean_delay = _link_steps(problem, traffic)
    paths = [list(own) for own in layout.spare_paths]
    trips = np.flatnonzero(limits > 1 + np.asarray(layout.cells.path_cells)[:, 0])
    for toll in _TOLLS:
        alternatives = Alternatives(layout.network, steps + toll * mean_delay * saturated)
        for trip in trips:
            paths[trip].append(alternatives.shortest(*ends_of(layout.network, layout.paths[trip][0])))
    return [
        [path for path in own if 1 + steps[list(path)].sum() < limit] for own, limit in zip(paths, limits, strict=True)
    ]


def used_paths(problem: Problem, shares: Float[Array, "step trip path"], kept: list[list[Path]]) -> list[list[Path]]:
    """Return the problem's paths that any vehicle takes at these shares, or that are to be `kept` anyway."""
    is_used = (np.asarray(shares) * np.asarray(problem.demand)[..., None]).any(axis=0)
    return [
        [path for number, path in enumerate(paths) if is_used[trip, number] or path in kept[trip]]
        for trip, paths in enumerate(layout_of(problem).paths)
    ]


def with_paths(problem: Problem, paths: list[list[Path]]) -> Problem:
    """Return the problem whose trips have these paths. Without advice, nobody takes the new ones."""
    layout = layout_of(problem)
    if paths == layout.paths:
        return problem
    shares = move_shares(check_fields(problem).shares, layout.paths, paths)
    return replace(problem, shares=shares, _layout=layout_with_paths(layout, paths))


def move_shares(shares: Float[Array, "step trip old"], old: list[list[Path]], new: list[list[Path]]) -> Array:
    """Return the shares of the `old` paths as those of the `new` ones. A trip's first gets those of any that go."""
    is_dropped = np.zeros(shares.shape[1:], bool)
    for trip, paths in enumerate(old):
        is_dropped[trip, : len(paths)] = [path not in new[trip] for path in paths]
    return by_new_paths(shares, old, new, 0).at[..., 0].add(jnp.where(is_dropped[None], shares, 0).sum(axis=2))


def by_new_paths(
    values: Float[Array, "step trip old"], old: list[list[Path]], new: list[list[Path]], fill: float
) -> Array:
    """Return the values of the `old` paths in the order of the `new` ones, with `fill` where there is none."""
    index = np.full((len(new), max(map(len, new))), -1, np.int32)
    for trip, paths in enumerate(new):
        index[trip, : len(paths)] = [old[trip].index(path) if path in old[trip] else -1 for path in paths]
    return jnp.where(index[None] >= 0, jnp.take_along_axis(values, index[None], axis=2), fill)


def _link_steps(problem: Problem, traffic: Traffic) -> tuple[NDArray, NDArray, float]:
    """Return the mean steps on each link, the share of its vehicles that find it saturated, and the mean delay.

    A link that has lost half its capacity at some time counts as saturated, even if all keep off it.
    """
    layout = layout_of(problem)
    counts = layout.cell_counts
    capacity = np.asarray(problem.capacity)
    flow = np.asarray(traffic.outflow)[:-1, np.cumsum(counts) - counts]
    volume = problem.time_step * flow.sum(axis=0)
    present = np.bincount(problem.cell_link, np.asarray(traffic.vehicles)[:-1].sum(axis=0))
    steps = np.clip(np.divide(present, volume, out=0 * present, where=volume > 0), counts, counts + len(capacity))
    saturated = problem.time_step * (flow * (flow >= _SATURATION * capacity)).sum(axis=0)
    share = np.divide(saturated, volume, out=0 * volume, where=volume > 0)
    is_obstructed = 2 * capacity.min(axis=0) <= np.maximum(layout.normal_capacity, capacity.max(axis=0))
    delay = (steps - counts) @ volume + np.asarray(traffic.queue - problem.time_step * traffic.departures)[:-1].sum()
    return steps, np.where(is_obstructed, 1, share), max(1.0, delay / (saturated.sum() or 1))
