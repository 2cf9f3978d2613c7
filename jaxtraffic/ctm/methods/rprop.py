"""The default method, projected Rprop, and the same descent by any other optax optimiser."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.monitor import Monitor
from jaxtraffic.ctm.discretisation import DiscreteProblem, Options, discretise
from jaxtraffic.ctm.evaluation import Advice, Result, evaluate, unadvised_shares
from jaxtraffic.ctm.layout import Layout
from jaxtraffic.ctm.memory import gradient_floats
from jaxtraffic.ctm.methods.projected_gradient import Search, project_advice, projected_cost
from jaxtraffic.ctm.methods.rerouting import all_paths
from jaxtraffic.ctm.methods.stages import add_paths, optimise, widen
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.routes import joined
from jaxtraffic.numerics.optimizers import Optimizer
from jaxtraffic.numerics.pytrees import is_traced

# An "auto" curve has this many points.
_CURVE_POINTS = 6
# It is left out unless its starts together store fewer floats than this.
_MAX_CURVE_FLOATS = 1_500_000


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
            seed=jnp.int32(options.seed),
            tolerance=jnp.asarray(settings.stopping.tolerance),
            max_iterations=jnp.asarray(settings.stopping.max_iterations),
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
    curve = _curve(search, layout_of(problem), int(points), initial.objective, settings.monitor) if points else None
    advice = found.best.advice
    return Result(problem, advice, initial, evaluate(search.discrete, advice), curve, found.record)


@jax.jit
def _feasible_advice(discrete: DiscreteProblem, start: Advice) -> Advice:
    """Return the feasible advice that is nearest to a user's start."""
    return project_advice(start, discrete.cells.is_path.T[None])


def _curve(search: Search, layout: Layout, points: int, without_advice: Array, monitor: Monitor) -> dict[str, Array]:
    """Solve for controlled shares from 0 to 1. Each starts from the result before it, so the curve never rises."""
    controlled_shares = (np.arange(points) / (points - 1)).astype(search.discrete.dtype)
    shares = unadvised_shares(search.discrete)
    objectives = [without_advice]
    converged = [jnp.array(True)]
    for controlled in controlled_shares[1:]:
        search = _with_controlled_share(search, controlled, shares)
        best, record = optimise(search, layout, monitor.stage(f"curve at {controlled:.6g} of {points}", "curve"))
        evaluation = evaluate(search.discrete, best.advice)
        shares = jnp.swapaxes(evaluation.shares, 1, 2)
        objectives.append(evaluation.objective)
        converged.append(record.value <= search.tolerance)
    return {
        "controlled_share": jnp.asarray(controlled_shares),
        "objective": jnp.stack(objectives),
        "converged": jnp.stack(converged),
    }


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
