"""The default method, projected Rprop, and the same descent by any other optax optimiser.

The search for the best advice descends from several kinds of start, and again whenever there are new paths.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count, groupby
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.monitor import Monitor
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.ctm.discretisation import DiscreteProblem, Options, discretise
from jaxtraffic.ctm.layout import Layout
from jaxtraffic.ctm.memory import estimate_memory, gradient_floats
from jaxtraffic.ctm.methods.projected_gradient import Found, Search, minimise, project_advice, projected_cost
from jaxtraffic.ctm.methods.rerouting import all_paths, best_plain_rerouting, round_obstructions
from jaxtraffic.ctm.new_paths import candidate_paths, move_shares, used_paths, with_paths
from jaxtraffic.ctm.preprocessing.routes import joined
from jaxtraffic.ctm.problem import Problem, has_own_cost
from jaxtraffic.ctm.simulation import Advice, Result, evaluate, unadvised_shares
from jaxtraffic.network.alternatives import Path
from jaxtraffic.numerics.optimizers import Optimizer
from jaxtraffic.numerics.pytrees import is_traced, on_host, tree_where

# An "auto" curve has this many points.
_CURVE_POINTS = 6
# It is left out unless its starts together store fewer floats than this.
_MAX_CURVE_FLOATS = 1_500_000
# Another descent, or another search for paths, follows one that lowered the cost by this many times the tolerance.
_WORTHWHILE_GAIN = 10


def optax_method(name: str, transformation: optax.GradientTransformation, is_users: bool = False) -> Method:
    """Return the method that descends by this optimiser. That of a user is traced afresh for each solve."""
    descent = partial(run, name, Optimizer.of(transformation, projected_cost), is_users)
    return Method(name, descent, max_iterations=2000, criterion="improvement")


def run(name: str, optimizer: Optimizer, is_users: bool, problem: Problem, settings: Run[Options]) -> Result:
    """Find the best advice, and then the curve of the objective against the controlled share if it is asked for."""
    options = settings.options
    hardware = settings.hardware
    restarts = bool(settings.monitor.restore("restarts", int(not is_users)))

    def search_from(problem: Problem, first: Advice) -> Search:
        discrete = discretise(problem, hardware.is_wide)
        is_allowed = all_paths(discrete)
        return Search(
            discrete=discrete,
            hardware=hardware,
            first=first,
            is_allowed=is_allowed,
            seed=jax.device_put(np.int32(options.seed)),
            tolerance=jax.device_put(settings.stopping.tolerance),
            max_iterations=jax.device_put(settings.stopping.max_iterations),
            optimizer=optimizer.traced((discrete, is_allowed), first) if is_users else optimizer,
            restarts=restarts,
            starts=1,
            batch_size=1,
        )

    layout = layout_of(problem)
    points = options.curve_points
    if points == "auto":
        points = _CURVE_POINTS if options.starts * gradient_floats(layout.cells) < _MAX_CURVE_FLOATS else 0
    first = jnp.swapaxes(problem.shares if options.start is None else options.start, 1, 2)
    is_on_host = not is_traced((problem, settings.stopping, first))
    # Taking the spare paths at once saves a second compilation, but random starts would stray onto them.
    if is_on_host and options.starts == 1:
        problem, first = widen(problem, first, joined(layout.paths, layout.spare_paths), hardware)
    search = replace(search_from(problem, first), starts=options.starts, batch_size=options.batch_size)
    shares = unadvised_shares(search.discrete)
    initial = evaluate(search.discrete, shares)
    if options.start is not None:
        first = _feasible_advice(search.discrete, first)
        is_better = evaluate(search.discrete, first).objective <= initial.objective
        search = replace(search, first=jnp.where(is_better, first, shares))

    monitor = settings.monitor.stage("descent", name)
    found = optimise(search, layout_of(problem), monitor)
    if is_on_host:
        problem, search, found = add_paths(problem, layout.paths, search, found, monitor, search_from)
    curve = (
        _curve(search, layout_of(problem), int(points), initial.objective, found, settings.monitor) if points else None
    )
    advice = found.best.advice
    return Result(problem, advice, initial, evaluate(search.discrete, advice), curve, found.record)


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
    cost, present = on_host((cost, evaluate(discrete, search.first).objective))
    first = tree_where(cost < present, first, search.first)
    found = minimise(replace(search, first=best_plain_rerouting(discrete, layout, first)), monitor, earlier)

    detours, is_clear, cost = round_obstructions(discrete, layout, found.best.advice)
    single = replace(search, starts=1, batch_size=1)

    def continues(stages: _Stages) -> Array:
        is_wanted, value, tolerance = on_host((stages.is_wanted, stages.found.record.value, search.tolerance))
        return is_wanted & (value <= tolerance)

    def descend(stages: _Stages) -> _Stages:
        (best, record), number, _ = stages
        first, is_allowed = tree_where(number == 0, (detours, is_clear), (best.advice, search.is_allowed))
        stage = monitor if is_traced(number) else monitor.stage(f" again {number}", "")
        found = minimise(
            replace(single, first=first, is_allowed=is_allowed), stage, Found(best, _running_again(record))
        )
        before, after, tolerance = on_host((best.cost, found.best.cost, search.tolerance))
        is_worthwhile = before - after > _WORTHWHILE_GAIN * tolerance * abs(before)
        return _Stages(found, number + 1, is_worthwhile | ((number == 0) & search.restarts))

    is_obstructed = on_host(cost) < np.inf
    stages = _Stages(found, (~is_obstructed).astype(jnp.int32), is_obstructed | search.restarts)
    if is_traced(stages):
        return lax.while_loop(continues, descend, stages).found
    while continues(stages):
        stages = descend(stages)
    return stages.found


def widen(problem: Problem, advice: Advice, paths: list[list[Path]], hardware: Hardware) -> tuple[Problem, Advice]:
    """Return the problem that has these paths and the same advice for it, or raise an error if it would not fit."""
    wider = with_paths(problem, paths)
    if wider is problem:
        return problem, advice
    estimate_memory(wider, hardware).require(hardware, " and the paths that add_paths brings")
    return wider, jnp.swapaxes(move_shares(jnp.swapaxes(advice, 1, 2), layout_of(problem).paths, paths), 1, 2)


def add_paths(
    problem: Problem,
    own_paths: list[list[Path]],
    search: Search,
    found: Found,
    monitor: Monitor,
    search_from: Callable[[Problem, Advice], Search],
) -> tuple[Problem, Search, Found]:
    """Add paths while they lower the cost. Return the last problem that was solved, its search, and the best advice.

    Of the earlier paths, each round keeps the trips' `own_paths`, their spare ones, and those that the advice takes.
    """
    tried = [set(paths) for paths in layout_of(problem).paths]
    kept = joined(own_paths, layout_of(problem).spare_paths)
    for number in count(1):
        if not (layout_of(problem).takes_new_paths.any() and float(found.record.value) <= float(search.tolerance)):
            break
        stage = monitor.stage(f" with new paths {number}", "")
        used = used_paths(problem, jnp.swapaxes(found.best.advice, 1, 2), own_paths)
        paths = joined(joined(used, kept), _promising_paths(problem, search, found))
        # The paths are stored, since another device might round the traffic differently, and propose others.
        paths = _from_array(stage.restore(" paths", _to_array(paths)))
        if all(known.issuperset(own) for known, own in zip(tried, paths, strict=True)):
            break
        tried = [known.union(own) for known, own in zip(tried, paths, strict=True)]
        problem, advice = widen(problem, found.best.advice, paths, search.hardware)
        found = Found(found.best._replace(advice=advice), found.record)
        search = search_from(problem, advice)
        better = optimise(search, layout_of(problem), stage, Found(found.best, _running_again(found.record)))
        least_gain = float(search.tolerance) * abs(float(found.best.cost))
        gain = float(found.best.cost) - float(better.best.cost)
        found = better if gain > least_gain else found
        if not gain > _WORTHWHILE_GAIN * least_gain:
            break
    return problem, search, found


def _promising_paths(problem: Problem, search: Search, found: Found) -> list[list[Path]]:
    """Return paths that take less time than one more vehicle would cost on some path that the advice takes."""
    evaluation = search.hardware.agree(evaluate(search.discrete, found.best.advice))
    controlled = np.asarray(problem.demand) * np.asarray(problem.controlled_share)[None]
    is_taken = np.swapaxes(found.best.advice, 1, 2) * controlled[..., None] > 0
    steps = np.inf if has_own_cost(problem) else np.asarray(evaluation.marginal_cost) / problem.time_step
    limits = np.where(is_taken, steps, 0).max(axis=(0, 2)) * (1 - float(search.tolerance))
    return candidate_paths(problem, evaluation.traffic, np.where(layout_of(problem).takes_new_paths, limits, 0))


@jax.jit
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


@jax.jit
def _feasible_advice(discrete: DiscreteProblem, start: Advice) -> Advice:
    """Return the feasible advice that is nearest to a user's start."""
    return project_advice(start, discrete.cells.is_path.T[None])


def _curve(
    search: Search, layout: Layout, points: int, without_advice: Array, found: Found, monitor: Monitor
) -> dict[str, Array]:
    """Solve for controlled shares from 0 to 1. Each starts from the result before it, so the curve never rises.

    If all vehicles follow the advice that was `found`, that is the last point, unless the one before is better.
    """
    controlled_shares = (np.arange(points) / (points - 1)).astype(search.discrete.dtype)
    shares = unadvised_shares(search.discrete)
    objectives = [without_advice]
    values = []
    is_full = not is_traced((search, found)) and (np.asarray(search.discrete.problem.controlled_share) == 1).all()
    is_full = is_full and monitor.restore("reuses advice", 1)
    for controlled in controlled_shares[1:]:
        if controlled == 1 and is_full and float(found.best.cost) <= float(objectives[-1]):
            objectives.append(evaluate(search.discrete, found.best.advice).objective)
            values.append(found.record.value)
            break
        search = _with_controlled_share(search, controlled, shares)
        best, record = optimise(search, layout, monitor.stage(f"curve at {controlled:.6g} of {points}", "curve"))
        evaluation = evaluate(search.discrete, best.advice)
        shares = jnp.swapaxes(evaluation.shares, 1, 2)
        objectives.append(evaluation.objective)
        values.append(record.value)
    return _curve_columns(controlled_shares, objectives, values, search.tolerance)


@jax.jit
def _curve_columns(shares: Array, objectives: list[Array], values: list[Array], tolerance: Array) -> dict[str, Array]:
    converged = jnp.pad(jnp.stack(values) <= tolerance, (1, 0), constant_values=True)
    return {"controlled_share": shares, "objective": jnp.stack(objectives), "converged": converged}


@jax.jit
def _with_controlled_share(search: Search, controlled: Float[Array, ""], shares: Advice) -> Search:
    """Return the search in which this share of every trip follows advice. It starts from all vehicles' `shares`."""
    problem = search.discrete.problem
    problem = replace(problem, controlled_share=jnp.full_like(problem.controlled_share, controlled))
    discrete = replace(search.discrete, problem=problem)
    advice = (shares - (1 - controlled) * unadvised_shares(discrete)) / controlled
    return replace(search, discrete=discrete, first=project_advice(advice, discrete.cells.is_path.T[None]))


def rprop_optimizer() -> optax.GradientTransformation:
    """Return Rprop. That of optax returns the update of the step before, and keeps the present one in its state."""
    inner = optax.rprop(0.1, min_step_size=1e-9, max_step_size=0.5)

    def update(gradient: Any, state: Any, parameters: Any = None) -> tuple[Any, Any]:
        _, state = inner.update(gradient, state, parameters)
        return jax.tree.map(jnp.negative, optax.tree.get(state, "prev_updates")), state

    return optax.GradientTransformation(inner.init, update)


RPROP = optax_method("rprop", rprop_optimizer())
