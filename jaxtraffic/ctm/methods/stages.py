"""The search for the best advice: descents from several kinds of start, and again whenever there are new paths."""

from collections.abc import Callable
from dataclasses import replace
from itertools import count, groupby
from operator import itemgetter
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.monitor import Monitor
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.ctm.bounds import free_flow_bound
from jaxtraffic.ctm.discretisation import DiscreteProblem, discretise
from jaxtraffic.ctm.evaluation import evaluate
from jaxtraffic.ctm.layout import Layout
from jaxtraffic.ctm.memory import estimate_memory
from jaxtraffic.ctm.methods.projected_gradient import Found, Search, minimise
from jaxtraffic.ctm.methods.rerouting import all_paths, best_plain_rerouting, round_obstructions
from jaxtraffic.ctm.new_paths import candidate_paths, joined, move_shares, used_paths, with_paths
from jaxtraffic.ctm.problem import Problem, has_own_cost
from jaxtraffic.network.alternatives import Path
from jaxtraffic.numerics.optimizers import Optimizer
from jaxtraffic.numerics.pytrees import is_traced, tree_where

# Another descent, or another search for paths, follows one that lowered the cost by this many times the tolerance.
_WORTHWHILE_GAIN = 10


class _Stages(NamedTuple):
    """What the descents after the first have found, their number, and whether another is wanted."""

    found: Found
    number: Int[Array, ""]
    is_wanted: Bool[Array, ""]


def optimise(search: Search, layout: Layout, monitor: Monitor, earlier: Found | None = None) -> Found:
    """Return the best advice on these paths. It is never worse than `search.first`, or than any rerouting it tries.

    The first descent starts from the best of those. If a link is obstructed, the next keeps off it, since the gradient
    would lead back there. Further ones start afresh from the best advice, with all paths, for as long as that helps.
    """
    discrete = search.discrete
    first, _, cost = round_obstructions(discrete, layout, search.first)
    first = jnp.where(cost < evaluate(discrete, search.first).objective, first, search.first)
    found = minimise(replace(search, first=best_plain_rerouting(discrete, layout, first)), monitor, earlier)

    detours, is_clear, cost = round_obstructions(discrete, layout, found.best.advice)
    single = replace(search, starts=1, batch_size=1)

    def continues(stages: _Stages) -> Array:
        return stages.is_wanted & (stages.found.record.value <= search.tolerance)

    def descend(stages: _Stages) -> _Stages:
        (best, record), number, _ = stages
        first, is_allowed = tree_where(number == 0, (detours, is_clear), (best.advice, search.is_allowed))
        stage = monitor if is_traced(number) else monitor.stage(f" again {number}", "")
        found = minimise(
            replace(single, first=first, is_allowed=is_allowed), stage, Found(best, _running_again(record))
        )
        is_worthwhile = best.cost - found.best.cost > _WORTHWHILE_GAIN * search.tolerance * jnp.abs(best.cost)
        return _Stages(found, number + 1, is_worthwhile | ((number == 0) & search.restarts))

    is_obstructed = cost < jnp.inf
    stages = _Stages(found, (~is_obstructed).astype(jnp.int32), is_obstructed | search.restarts)
    if is_traced(stages):
        return lax.while_loop(continues, descend, stages).found
    while continues(stages):
        stages = descend(stages)
    return stages.found


def add_paths(
    problem: Problem,
    search: Search,
    found: Found,
    monitor: Monitor,
    optimizer_for: Callable[[DiscreteProblem], Optimizer],
) -> tuple[Problem, Search, Found]:
    """Add paths while they lower the cost. Return the last problem that was solved, its search, and the best advice."""
    own_paths = layout_of(problem).paths
    tried = [set(paths) for paths in own_paths]
    for number in count(1):
        if not (found.record.value <= search.tolerance and layout_of(problem).takes_new_paths.any()):
            break
        stage = monitor.stage(f" with new paths {number}", "")
        # The paths are stored, since another device might round the traffic differently, and propose others.
        paths = _from_array(stage.restore(" paths", _to_array(_next_paths(problem, search, found, own_paths))))
        if all(known.issuperset(own) for known, own in zip(tried, paths, strict=True)):
            break
        tried = [known.union(own) for known, own in zip(tried, paths, strict=True)]
        advice = move_shares(jnp.swapaxes(found.best.advice, 1, 2), layout_of(problem).paths, paths)
        found = Found(found.best._replace(advice=jnp.swapaxes(advice, 1, 2)), found.record)
        problem = with_paths(problem, paths)
        estimate_memory(problem, search.hardware).require(search.hardware, " and the paths that add_paths brings")
        discrete = discretise(problem, search.hardware.is_wide)
        search = replace(search, discrete=discrete, first=found.best.advice, is_allowed=all_paths(discrete))
        search = replace(search, optimizer=optimizer_for(discrete), starts=1, batch_size=1)
        better = optimise(search, layout_of(problem), stage, Found(found.best, _running_again(found.record)))
        least_gain = search.tolerance * jnp.abs(found.best.cost)
        gain = found.best.cost - better.best.cost
        found = better if gain > least_gain else found
        if not gain > _WORTHWHILE_GAIN * least_gain:
            break
    return problem, search, found


def _next_paths(problem: Problem, search: Search, found: Found, own_paths: list[list[Path]]) -> list[list[Path]]:
    """Return the problem's own paths, the others that the advice takes, and new ones that might lower the cost."""
    layout = layout_of(problem)
    evaluation = search.hardware.agree(evaluate(search.discrete, found.best.advice))
    advice = np.swapaxes(found.best.advice, 1, 2)
    controlled = problem.time_step * np.asarray(problem.demand) * np.asarray(problem.controlled_share)[None]
    volume = controlled.sum(axis=0) * layout.takes_new_paths
    if has_own_cost(problem):
        limits = free_flow_limits = np.full(len(volume), np.inf)
    else:
        # One vehicle gains by a path whose marginal cost is lower. A whole trip may end a blockage, which no marginal
        # cost shows, but cannot save more than all the delay.
        is_taken = advice * controlled[..., None] > 0
        limits = np.where(is_taken, evaluation.marginal_cost, 0).max(axis=(0, 2)) / problem.time_step
        delay = float(found.best.cost * (1 - search.tolerance) - free_flow_bound(search.discrete)) / problem.time_step
        shortest = 1 + np.asarray(layout.cells.path_cells)[:, 0]
        free_flow_limits = np.maximum(limits, shortest + delay / np.where(volume > 0, volume, 1))
        volume *= delay > 0
    limits, free_flow_limits = np.where(volume > 0, (limits, free_flow_limits), 0)
    new = candidate_paths(problem, evaluation.traffic, limits, free_flow_limits)
    return joined(used_paths(problem, advice, own_paths), new)


def _running_again(record: Record) -> Record:
    return record.clear(Status.ITERATION_LIMIT)._replace(value=jnp.full_like(record.value, jnp.inf))


def _to_array(paths: list[list[Path]]) -> NDArray:
    """Return a row for each link of each path, with the index of the trip, that of the path, and the link."""
    rows = [(trip, number, link) for trip, own in enumerate(paths) for number, path in enumerate(own) for link in path]
    return np.array(rows, np.int32)


def _from_array(rows: NDArray) -> list[list[Path]]:
    return [
        [tuple(row[2] for row in of_path) for _, of_path in groupby(of_trip, itemgetter(1))]
        for _, of_trip in groupby(rows.tolist(), itemgetter(0))
    ]
