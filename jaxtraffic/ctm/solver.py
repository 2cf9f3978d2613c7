"""`solve`: find the advice, and say what it reached."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.ctm import bounds, checks, descent
from jaxtraffic.ctm.descent import Advice, Task
from jaxtraffic.ctm.evaluation import Evaluation, evaluated
from jaxtraffic.ctm.footprint import footprint_of, round_width
from jaxtraffic.ctm.identity import identity_of
from jaxtraffic.ctm.layout import floats_to_store
from jaxtraffic.ctm.model import Model
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.solution import Solution
from jaxtraffic.errors import ConvergenceWarning, InputError, InputWarning, require_choice, require_count
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.arrays import is_traced, ratio
from jaxtraffic.numerics.derivatives import without_derivatives
from jaxtraffic.numerics.hardware import Devices, Hardware
from jaxtraffic.numerics.loop import Goal, Record
from jaxtraffic.numerics.outcome import Progress, Status, warn_unless_converged
from jaxtraffic.numerics.precision import Tolerances, checked_tolerance
from jaxtraffic.numerics.supervision import Keeper, Supervisor, supervised

METHODS, BOUNDS = ("auto", "rprop", "simulate"), ("auto", "lp", "free-flow")
TOLERANCES = {"float64": Tolerances(default=1e-4, smallest=1e-14), "float32": Tolerances(default=1e-4, smallest=1e-6)}
_ITERATIONS = 2000
# An "auto" curve has so many points, if the starts together store fewer than so many numbers.
_CURVE_POINTS, _CHEAP_CURVE = 6, 1_500_000


def solve(
    problem: Problem,
    *,
    method: str | optax.GradientTransformation = "auto",
    starts: int = 1,
    seed: int = 0,
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    bound: str = "auto",
    curve_points: int | str = 0,
    devices: Devices = None,
    wide: bool | None = None,
    checkpoints: Keeper | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Find the advice that minimises the objective. Works under `jit` and `vmap`, and "simulate" under `grad` too.

    Args:
        problem: From `Problem.build`.
        method: "auto", which is "rprop"; any optax optimiser; or "simulate", which keeps `problem.shares`.
        starts: The first is `problem.shares`, and the others are random. The best result is kept.
        seed: Of the random starts.
        tolerance: The relative improvement over 20 iterations at which the descent has settled; by default 1e-4.
        max_iterations: For each start; by default 2,000.
        bound: "lp" (Ziliaskopoulos' linear program), "free-flow", or "auto", which takes the program if all traffic
            leaves at one node and it is not too large. Under a trace there is only "free-flow".
        curve_points: Also solve for so many controlled shares, from 0 to 1, each the same for all trips. "auto" is 6
            for a small problem and 0 for a large one.
        devices: A number, a list or a `Mesh`. They share the starts.
        wide: Whether to run as many starts at once as a quarter of the memory holds. By default, unless on a CPU.
        checkpoints: A `jaxtraffic.Checkpoints`. None are written under a trace.
        progress: Called about twice a second, unless under a trace.

    Raises:
        InputError: For a number that is out of its range. Under a trace, see the solution's `status` instead.

    Warns:
        ConvergenceWarning: If the descent has not settled, unless under a trace.
        InputWarning: If vehicles remain at the horizon, or the linear program is skipped.
    """
    optimizer = _optimizer(method, starts, seed, bound, curve_points)
    problem = checks.with_checked_shapes(problem)
    tolerance = checked_tolerance(tolerance, problem.demand.dtype, TOLERANCES)
    goal = Goal.of(tolerance, _ITERATIONS if max_iterations is None else max_iterations)
    if not is_traced(problem):
        checks.validate(problem)
    model = Model.of(problem)
    name, hardware = method if isinstance(method, str) else "optax", Hardware.of(devices, wide)
    footprint_of(problem, hardware, starts).require(hardware)
    advice, curve = jnp.swapaxes(model.shares, 1, 2), None
    initial = final = evaluated(model, advice)

    if optimizer is None or not problem.paths:
        record = _simulation_record(model, initial.objective)
    else:
        fixed, first = without_derivatives((model, advice), "the advice of `ctm.solve`, as opposed to `ctm.objective`,")
        if curve_points == "auto":
            curve_points = _CURVE_POINTS if starts * floats_to_store(model.mesh) < _CHEAP_CURVE else 0
        identity = partial(identity_of, problem, name, starts, seed)
        with supervised(hardware, progress, checkpoints, identity, (model, tolerance)) as supervisor:
            supervisor = supervisor._replace(criterion="improvement")
            limits = jnp.asarray(tolerance), jnp.asarray(goal.max_iterations)
            width = supervisor.recall("width", round_width(problem, hardware, starts))
            footprint_of(problem, hardware, starts, width).require(hardware)
            task = Task(fixed, hardware, first, jnp.int32(seed), *limits, optimizer, starts, width)
            advice, record = _descend(task, supervisor.at("descent", "rprop" if name == "auto" else name))
            final = evaluated(model, advice)
            if curve_points:
                curve = _curve(task, int(curve_points), initial.objective, supervisor)

    bound, lower_bound = _bound(problem, model, bound)
    solution = Solution(
        objective=final.objective,
        gap=None if lower_bound is None else jnp.maximum(ratio(final.objective - lower_bound, final.objective), 0),
        status=loop.final_status(record, goal),
        iterations=record.iterations,
        criterion="improvement",
        criterion_value=record.value,
        tolerance=jnp.asarray(tolerance),
        history=loop.final_history(record),
        method=name,
        initial_objective=initial.objective,
        lower_bound=lower_bound,
        bound=bound,
        total_cost=final.objective,
        total_travel_time=final.travel_time,
        remaining_vehicles=final.remaining,
        advice=jnp.swapaxes(advice, 1, 2),
        shares=final.shares,
        marginal_cost=final.marginal_cost,
        traffic=final.traffic,
        initial_traffic=initial.traffic,
        curve=curve,
        problem=problem,
    )
    if not is_traced(solution):
        _report(solution, final)
    warn_unless_converged(solution)
    return solution


def _optimizer(
    method: Any, starts: Any, seed: Any, bound: str, curve_points: Any
) -> optax.GradientTransformation | None:
    require_choice("bound", bound, BOUNDS)
    require_count("starts", starts, 1, int(loop.NEVER))
    require_count("seed", seed, 0, int(loop.NEVER))
    if curve_points not in (0, "auto") and not (isinstance(curve_points, int | np.integer) and curve_points >= 2):
        raise InputError(f'curve_points is {curve_points!r}. Give 0 for no curve, a whole number from 2, or "auto".')
    if isinstance(method, optax.GradientTransformation):
        return method
    require_choice("method", method, METHODS)
    return None if method == "simulate" else descent.RPROP


def _descend(task: Task, supervisor: Supervisor) -> tuple[Advice, Record]:
    """The steps end the run themselves, when the last round is over."""
    goal = Goal.of(task.tolerance, int(loop.NEVER))
    limits, state = (task.tolerance, task.max_iterations), supervisor.recall("", descent.start(task))
    # A run that had ended when its checkpoint was written may have other limits now.
    if not is_traced(task) and jax.device_get(supervisor.recall(" limits", limits)) != jax.device_get(limits):
        state = state._replace(record=state.record.resumed_from(Status.ITERATION_LIMIT))
    supervisor.note(" limits", limits)
    state = loop.iterate(descent.step, task, state, goal, supervisor)
    return task.hardware.whole(state.best.advice), state.record


def _curve(task: Task, points: int, without_advice: Array, supervisor: Supervisor) -> dict[str, Array]:
    """Each point starts from the result of the one before, which it can copy, so the curve never rises."""
    controlled = (np.arange(points) / (points - 1)).astype(task.model.dtype)
    shares, objectives, is_settled = task.first, [without_advice], [jnp.array(True)]
    for share in controlled[1:]:
        task = descent.with_control(task, share, shares)
        advice, record = _descend(task, supervisor.at(f"curve at {share:.6g} of {points}", "curve"))
        result = evaluated(task.model, advice)
        shares = jnp.swapaxes(result.shares, 1, 2)
        objectives.append(result.objective)
        is_settled.append(record.value <= task.tolerance)
    return {
        "controlled_share": jnp.asarray(controlled),
        "objective": jnp.stack(objectives),
        "converged": jnp.stack(is_settled),
    }


@jax.jit
def _simulation_record(model: Model, objective: Float[Array, ""]) -> Record:
    zero = jnp.zeros_like(objective)
    record = Record.empty(["objective", "improvement"], model.dtype).extended(
        0, zero, objective=objective, improvement=zero
    )
    return record.halted_if(~model.is_valid() | ~jnp.isfinite(objective), Status.INVALID)


def _bound(problem: Problem, model: Model, kind: str) -> tuple[str, Float[Array, ""] | None]:
    if problem.running_cost or problem.terminal_cost:
        return "none", None
    free_flow = bounds.free_flow_bound(model)
    if kind == "free-flow" or is_traced(free_flow) or (kind == "auto" and bounds.exit_count(problem) > 1):
        return "free-flow", free_flow
    size = bounds.variable_count(problem)
    value = (
        bounds.linear_program_bound(problem, kind == "lp") if kind == "lp" or size <= bounds.MOST_VARIABLES else None
    )
    if value is None:
        warnings.warn(
            f"the lower bound is that of free flow, since the linear program is too large: {size:,} variables. Set "
            'bound to "lp" to wait for it, or to "free-flow" not to be told.',
            InputWarning,
            stacklevel=3,
        )
    if value is None or value < free_flow * (1 - 1e-6):
        return "free-flow", free_flow
    return "lp", jnp.asarray(value, model.dtype)


def _report(solution: Solution, final: Evaluation) -> None:
    if solution.status == Status.INVALID:  # every other cause was refused before the run
        raise InputError("the cost or its gradient is not a finite number. Check it where there are no vehicles.")
    if not final.has_cleared:
        warnings.warn(
            f"{float(final.remaining):.6g} vehicles are still on the road at the horizon, and their further time is "
            "not counted. Lengthen the horizon.",
            InputWarning,
            stacklevel=3,
        )
    if solution.curve is not None and not solution.curve["converged"].all():
        warnings.warn(
            "some points of the curve have not settled. Raise max_iterations.", ConvergenceWarning, stacklevel=3
        )
