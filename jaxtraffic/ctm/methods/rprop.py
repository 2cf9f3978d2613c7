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
from jaxtraffic.ctm.methods.stages import add_paths, optimise
from jaxtraffic.ctm.problem import Problem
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
    discrete = discretise(problem, settings.hardware.is_wide)
    first = shares = unadvised_shares(discrete)
    initial = evaluate(discrete, shares)
    if options.start is not None:
        advice = _feasible_advice(discrete, options.start)
        first = jnp.where(evaluate(discrete, advice).objective <= initial.objective, advice, shares)

    def optimizer_for(discrete: DiscreteProblem) -> Optimizer:
        return optimizer.traced((discrete, all_paths(discrete)), unadvised_shares(discrete)) if is_users else optimizer

    search = Search(
        discrete=discrete,
        hardware=settings.hardware,
        first=first,
        is_allowed=all_paths(discrete),
        seed=jnp.int32(options.seed),
        tolerance=jnp.asarray(settings.stopping.tolerance),
        max_iterations=jnp.asarray(settings.stopping.max_iterations),
        optimizer=optimizer_for(discrete),
        restarts=not is_users,
        starts=options.starts,
        batch_size=options.batch_size,
    )
    points = options.curve_points
    if points == "auto":
        points = _CURVE_POINTS if options.starts * gradient_floats(discrete.cells) < _MAX_CURVE_FLOATS else 0
    monitor = settings.monitor.stage("descent", name)
    found = optimise(search, layout_of(problem), monitor)
    if not is_traced(found):
        problem, search, found = add_paths(problem, search, found, monitor, optimizer_for)
    curve = _curve(search, layout_of(problem), int(points), initial.objective, settings.monitor) if points else None
    advice = found.best.advice
    return Result(problem, advice, initial, evaluate(search.discrete, advice), curve, found.record)


@jax.jit
def _feasible_advice(discrete: DiscreteProblem, start: Float[Array, "step trip path"]) -> Advice:
    """Return the feasible advice that is nearest to a user's start, in the kernels' order of axes."""
    return project_advice(jnp.swapaxes(start, 1, 2), discrete.cells.is_path.T[None])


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
