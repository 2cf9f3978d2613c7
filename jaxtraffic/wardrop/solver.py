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

from jaxtraffic.eikonal.stencils import OSHER_SETHIAN, ROUY_TOURIN, STENCILS
from jaxtraffic.errors import InputError, InputWarning, require_choice
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.arrays import is_traced
from jaxtraffic.numerics.derivatives import implicitly
from jaxtraffic.numerics.hardware import Devices, Hardware
from jaxtraffic.numerics.loop import Goal
from jaxtraffic.numerics.outcome import Progress, Status, warn_unless_converged
from jaxtraffic.numerics.precision import Tolerances, checked_tolerance, float_dtype
from jaxtraffic.numerics.rehearsal import rehearsable, rehearse
from jaxtraffic.numerics.supervision import Keeper, Supervisor, supervised
from jaxtraffic.numerics.volumes import checked_start
from jaxtraffic.wardrop import capacity, checks, sensitivity
from jaxtraffic.wardrop.city import City, interpolated, is_small, prepare
from jaxtraffic.wardrop.footprint import footprint_of
from jaxtraffic.wardrop.identity import identity_of
from jaxtraffic.wardrop.methods import Found, Method, Run, method_for, rehearse_auto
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
    start: ArrayLike | None = None,
    devices: Devices = None,
    wide: bool | None = None,
    checkpoints: Keeper | None = None,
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
        start: The `intensity` of a solution on any grid of the same rectangle, to start from.
        devices: A number, a list or a `Mesh`. They share the origins, or in ADMM the grid if the origins are fewer.
        wide: Whether to take all origins and nodes at once, by Jacobi updates. By default, unless on a CPU.
        checkpoints: A `jaxtraffic.Checkpoints`. None are written under a trace.
        progress: Called about twice a second, unless under a trace.

    Raises:
        InputError: For a problem with no equilibrium. Under a trace, see the solution's `status` instead.

    Warns:
        ConvergenceWarning: If the tolerance is missed, unless under a trace.
    """
    chosen, hardware = method_for(method), Hardware.of(devices, wide)
    stencil = _stencil(chosen.name, stencil)
    problem = _with_checked_shapes(problem)
    tolerance = checked_tolerance(tolerance, problem.demand.dtype, TOLERANCES)
    chosen = chosen if max_iterations is None else chosen._replace(max_iterations=max_iterations)
    first = None if start is None else checked_start(start, "mx my", problem.demand.dtype)
    footprint_of(problem, hardware).require(hardware)
    identity = partial(identity_of, problem, chosen.name, stencil)
    with supervised(hardware, progress, checkpoints, identity, (problem, tolerance, first)) as supervisor:
        return implicitly(partial(_solved, chosen, stencil, supervisor, first), _changes, problem, tolerance)


def _solved(
    method: Method, stencil: str, supervisor: Supervisor, start: Array | None, problem: Problem, tolerance: ArrayLike
) -> tuple[Solution, Callable[[], tuple[City, Array]]]:
    goal, criterion = Goal.of(tolerance, method.max_iterations), "gradient" if stencil == "factored" else "gap"
    small = is_small(problem.grid.mask.size * len(problem.origins), supervisor.hardware)
    is_usual = (method.name, stencil) == ("auto", "osher-sethian") and start is None
    if small and is_usual and not is_traced((problem, goal)):
        rehearse(_rehearsal, problem, goal)
    city = prepare(problem, STENCILS.get(stencil, ROUY_TOURIN), tolerance, supervisor.hardware)
    if not is_traced(city):
        if not city.is_valid:
            checks.validate(problem)
        checks.require_reachable(problem)
        capacity.require_capacity(problem, city)
    start = None if start is None else interpolated(city, start)
    found = method.run(Run(city, goal, supervisor._replace(criterion=criterion), start))
    figures = _figures(problem, city, goal, found)
    if not is_traced(figures):
        _raise_if_unsolvable(Status(int(figures["status"])))

    is_certified = criterion == "gap"
    solution = Solution(
        objective=found.primal.value,
        gap=found.record.value if is_certified else None,
        iterations=found.record.iterations,
        criterion=criterion,
        criterion_value=found.record.value,
        tolerance=jnp.asarray(tolerance),
        history=loop.final_history(found.record),
        method=method.name,
        lower_bound=found.dual.value if is_certified else None,
        total_cost=found.dual.total_cost,
        stencil=stencil,
        problem=problem,
        **figures,
    )
    warn_unless_converged(solution)
    return solution, lambda: (city, found.dual.intensity)


def _rehearsal(problem: Problem, goal: Goal) -> None:
    city = prepare(problem, OSHER_SETHIAN, goal.tolerance, Hardware())
    _figures(problem, city, goal, rehearse_auto(city, goal))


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


@rehearsable
@jax.jit
def _figures(problem: Problem, city: City, goal: Goal, found: Found) -> dict[str, Array]:
    distance, origins = found.dual.distance, len(problem.origins)
    figures = {
        "status": loop.final_status(found.record, goal),
        "metric": jnp.where(city.mask, city.cost(found.dual.intensity), jnp.inf),
        "od_cost": problem._trips.costs(distance),
        "intensity": found.primal.intensity,
        "flux": found.primal.flux[:origins],
        "distance": distance[:origins],
    }
    return city.hardware.whole(figures)
