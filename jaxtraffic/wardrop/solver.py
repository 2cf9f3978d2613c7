"""`solve`: choose a method, run it, and say what it reached."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxtraffic.eikonal.stencils import ROUY_TOURIN, STENCILS
from jaxtraffic.errors import InputError, InputWarning, require_choice
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.arrays import is_traced
from jaxtraffic.numerics.derivatives import implicitly
from jaxtraffic.numerics.loop import Goal, Record
from jaxtraffic.numerics.outcome import Progress, Status, warn_unless_converged
from jaxtraffic.numerics.precision import Tolerances, checked_tolerance, float_dtype
from jaxtraffic.wardrop import capacity, checks, sensitivity
from jaxtraffic.wardrop.certificate import Dual
from jaxtraffic.wardrop.city import City, prepare
from jaxtraffic.wardrop.methods import Found, Run, method_for
from jaxtraffic.wardrop.problem import Problem
from jaxtraffic.wardrop.solution import Solution

TOLERANCES = {"float64": Tolerances(default=1e-6, smallest=1e-12), "float32": Tolerances(default=1e-3, smallest=1e-5)}


def solve(
    problem: Problem,
    *,
    method: str | optax.GradientTransformation = "auto",
    stencil: str | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Find the Wardrop equilibrium. Works under `jit` and `vmap`, and has first derivatives in both modes.

    Args:
        problem: From `Problem.build`.
        method: "auto" (ADMM, then L-BFGS where J is differentiable), "admm", "lbfgs", "adam", "subgradient"
            (Benmansour et al.), "adjoint-state" (Luo et al.), or any optax optimiser.
        stencil: "osher-sethian" (the default) or "rouy-tourin". "adjoint-state" always uses "factored".
        tolerance: The relative duality gap to reach: by default 1e-6 in float64 and 1e-3 in float32. For
            "adjoint-state", which has no gap, the relative norm of its gradient.
        max_iterations: By default 20,000 for "auto" and "admm", 2,000 for "adjoint-state" and 5,000 otherwise.
        progress: Called about twice a second, unless under a trace.

    Raises:
        InputError: For a problem with no equilibrium. Under a trace, see the solution's `status` instead.

    Warns:
        ConvergenceWarning: If the tolerance is missed, unless under a trace.
    """
    name, run_method, default_iterations = method_for(method)
    stencil = _stencil(name, stencil)
    problem = _with_checked_shapes(problem)
    tolerance = checked_tolerance(tolerance, problem.demand.dtype, TOLERANCES)
    iterations = default_iterations if max_iterations is None else max_iterations
    return implicitly(partial(_solved, name, run_method, stencil, iterations, progress), _changes, problem, tolerance)


def _solved(
    method: str,
    run_method: Callable[[Run], Found],
    stencil: str,
    max_iterations: int,
    progress: Callable[[Progress], None] | None,
    problem: Problem,
    tolerance: ArrayLike,
) -> tuple[Solution, Callable[[], tuple[City, Array]]]:
    goal, criterion = Goal.of(tolerance, max_iterations), "gradient" if stencil == "factored" else "gap"
    city = prepare(problem, STENCILS.get(stencil, ROUY_TOURIN), tolerance)
    if not is_traced(city):
        if not city.is_valid:
            checks.validate(problem)
        checks.require_reachable(problem)
        capacity.require_capacity(problem.grid, city)
    found = run_method(Run(city, goal, lambda stage: loop.observer(progress, stage, criterion, goal)))
    status, metric, od_cost = _conclude(problem, city, goal, found.dual, found.record)
    if not is_traced(status):
        _raise_if_unsolvable(Status(int(status)))

    is_certified = criterion == "gap"
    solution = Solution(
        objective=found.primal.value,
        gap=found.record.value if is_certified else None,
        status=status,
        iterations=found.record.iterations,
        criterion=criterion,
        criterion_value=found.record.value,
        tolerance=jnp.asarray(tolerance),
        history=loop.final_history(found.record),
        method=method,
        lower_bound=found.dual.value if is_certified else None,
        total_cost=found.dual.total_cost,
        od_cost=od_cost,
        metric=metric,
        intensity=found.primal.intensity,
        flux=found.primal.flux,
        distance=found.dual.distance,
        stencil=stencil,
        problem=problem,
    )
    warn_unless_converged(solution)
    return solution, lambda: (city, found.dual.intensity)


def _changes(solution: Solution, kept: tuple[City, Array], problem: Problem, change: Any) -> dict[str, Array]:
    if solution.stencil != "osher-sethian":
        raise InputError(
            f"an equilibrium in the {solution.stencil} stencil lies on a kink, and has no derivative. Use the stencil "
            "'osher-sethian', with any method but 'adjoint-state'."
        )
    accuracy = jnp.sqrt(jnp.minimum(solution.criterion_value, solution.tolerance))
    return sensitivity.changes(*kept, accuracy, solution.converged, problem, change)


def _stencil(method: str, stencil: str | None) -> str:
    if stencil is not None:
        require_choice("stencil", stencil, [*STENCILS, "factored"])
    if method == "adjoint-state":
        if stencil not in (None, "factored"):
            warnings.warn(f"the method 'adjoint-state' uses the factored stencil, not {stencil!r}.", InputWarning, 3)
        return "factored"
    if stencil == "factored":
        raise InputError(
            "the factored stencil has no certificate. Use it with the method 'adjoint-state', or use another."
        )
    return stencil or "osher-sethian"


def _with_checked_shapes(problem: Problem) -> Problem:
    """`dataclasses.replace` checks nothing, so look at what it may have changed."""
    if problem.grid.shape != problem._shape:
        raise InputError(
            f"the grid has {problem.grid.shape} nodes, but the trips were placed on one of {problem._shape}. "
            "Make a new problem with `Problem.build`."
        )
    if jnp.shape(problem.demand) != problem.trip_origin.shape:
        raise InputError(
            f"the demand has the shape {jnp.shape(problem.demand)}. Give one volume for each of the "
            f"{len(problem.trip_origin)} trips, and `vmap` over more."
        )
    return replace(problem, demand=jnp.asarray(problem.demand, float_dtype(problem.demand)))


def _raise_if_unsolvable(status: Status) -> None:
    if status == Status.INVALID:  # every other cause was refused before the run
        raise InputError("the distances overflow. Choose units in which the costs and volumes are nearer to 1.")
    if status == Status.INFEASIBLE:
        raise InputError(f"the cost saturates, and the trips exceed the capacity of some passage. {capacity.REMEDY}")


@jax.jit
def _conclude(problem: Problem, city: City, goal: Goal, dual: Dual, record: Record) -> tuple[Array, Array, Array]:
    metric = jnp.where(city.mask, city.cost(dual.intensity), jnp.inf)
    return loop.final_status(record, goal), metric, problem._trips.costs(dual.distance)
