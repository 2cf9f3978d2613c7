"""`solve`: choose a method, run it, and say what it reached."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtraffic.assignment import checks, choice_checks, rebalancing
from jaxtraffic.assignment.costs import external_cost
from jaxtraffic.assignment.footprint import footprint_of
from jaxtraffic.assignment.identity import identity_of
from jaxtraffic.assignment.market import Market, market_of, survey
from jaxtraffic.assignment.methods import HEAVY_CYCLING, Found, Run, method_for
from jaxtraffic.assignment.numbers import Numbers
from jaxtraffic.assignment.problem import Problem
from jaxtraffic.assignment.sensitivity import Equilibrium, changes
from jaxtraffic.assignment.solution import Solution
from jaxtraffic.errors import InputError, InputWarning
from jaxtraffic.network.ids import some
from jaxtraffic.network.roads import describe_link
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.arrays import is_traced, part_of
from jaxtraffic.numerics.derivatives import implicitly
from jaxtraffic.numerics.hardware import Devices, Hardware
from jaxtraffic.numerics.laws import CostFunction
from jaxtraffic.numerics.loop import Goal
from jaxtraffic.numerics.outcome import Progress, Status, warn_unless_converged
from jaxtraffic.numerics.precision import Tolerances, checked_tolerance
from jaxtraffic.numerics.supervision import Keeper, supervised

TOLERANCES = {"float64": Tolerances(default=1e-8, smallest=1e-15), "float32": Tolerances(default=1e-4, smallest=1e-6)}
# Frank–Wolfe would take days to the default of the others.
_PLANNING_TOLERANCE = 1e-4
_NEARLY_FULL = 0.85


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    by_destination: bool = False,
    pool_scale: float = 1.0,
    devices: Devices = None,
    wide: bool | None = None,
    checkpoints: Keeper | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Find the equilibrium; for the system optimum, that of the users too. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: From `Problem.build`.
        method: "auto", which is "newton"; for a deterministic choice "frank-wolfe"; for a stochastic one "msa", or
            "msa-newton", which hands over at a gap of 0.1.
        tolerance: The gap to reach: by default 1e-8 in float64, and 1e-4 in float32 or for "frank-wolfe".
        max_iterations: By default 1,000 for "newton", 10,000 for "frank-wolfe" and 20,000 otherwise.
        by_destination: Whether to give the flows by destination too.
        pool_scale: Multiplies the first size of the deterministic Newton method's pool of paths. The pool grows by
            itself, except under a trace, where one that is too small ends in `Status.OVERFLOW`.
        devices: A number, a list or a `Mesh`. They share the destinations.
        wide: Whether to take destinations, paths and the elimination in large chunks. By default, unless on a CPU.
        checkpoints: A `jaxtraffic.Checkpoints`. None are written under a trace.
        progress: Called about twice a second, unless under a trace.

    Raises:
        InputError: For a problem with no equilibrium. Under a trace, see the solution's `status` instead.

    Warns:
        ConvergenceWarning: If the tolerance is missed, unless under a trace.
        InputWarning: If much of a stochastic choice's traffic goes round in cycles.
    """
    problem = checks.with_checked_shapes(problem)
    run_method, default_iterations = method_for(method, problem.choice is not None)
    if tolerance is None and method == "frank-wolfe":
        tolerance = _PLANNING_TOLERANCE
    tolerance = checked_tolerance(tolerance, problem.demand.dtype, TOLERANCES)
    iterations = default_iterations if max_iterations is None else max_iterations
    if not 0 < pool_scale < math.inf:
        raise InputError(f"pool_scale is {pool_scale}. Give a positive number, such as 2.")

    identity = partial(identity_of, problem, method, by_destination)
    with supervised(Hardware.of(devices, wide), progress, checkpoints, identity, (problem, tolerance)) as supervisor:
        # The pool of paths is laid out for the one variant or the other.
        hardware = replace(supervisor.hardware, is_wide=supervisor.recall("wide", supervisor.hardware.is_wide))
        footprint_of(problem, hardware, method, pool_scale).require(hardware)
        layout = problem._layout

        def solved(marginal: float | None, problem: Problem, tolerance: ArrayLike) -> tuple[Solution, Callable]:
            market = _checked_market(problem, marginal, hardware)
            goal, is_aside = Goal.of(tolerance, iterations), marginal == 0
            own = supervisor.at("users' ", "users' equilibrium by ") if is_aside else supervisor
            longest = int(layout.hops.max())
            found = run_method(
                Run(market, goal, own, by_destination, longest, pool_scale, lambda: layout.arranged(hardware).junctions)
            )
            solution = _solution(problem, hardware.whole(found._replace(kept=None)), goal, method)
            if not is_traced(solution):
                _raise_if_unsolvable(problem, market, found, Status(int(solution.status)))
            warn_unless_converged(solution, "The users' equilibrium, for the price of anarchy: " * is_aside)
            return solution, partial(_equilibrium, solution, market, found)

        if problem.principle == "user":
            return implicitly(partial(solved, None), _changes, problem, tolerance)
        optimum = implicitly(partial(solved, 1.0), _changes, problem, tolerance)
        alone = implicitly(partial(solved, 0.0), _changes, replace(problem, principle="user"), tolerance)
    return replace(optimum, user_equilibrium=alone)


def _equilibrium(solution: Solution, market: Market, found: Found) -> Equilibrium:
    if found.kept is None:
        raise InputError("Frank–Wolfe keeps no paths, and a derivative needs them. Use the method 'newton'.")
    if market.choice is not None:
        market, choices = market._replace(junctions=found.kept[0]), found.kept[1]
    else:
        choices = rebalancing.freedom_of(market, *found.kept)
        if not is_traced(choices) and choices.is_kinked:
            warnings.warn(
                "the equilibrium is on a kink: a path over an empty link is as cheap as those in use. The derivative "
                "holds for changes that leave it empty. A logit choice has no kinks.",
                InputWarning,
                stacklevel=2,
            )
    is_routed = jnp.asarray(solution.problem._layout.is_routed)
    return Equilibrium(market, is_routed, found.flow, found.od_cost, solution.tolerance, solution.converged, choices)


def _changes(solution: Solution, at: Equilibrium, problem: Problem, change: Problem) -> dict[str, Any]:
    fields = changes(at, part_of(problem, Numbers), part_of(change, Numbers), solution.destination_flow is not None)
    if solution.destination_flow is not None:
        fields["destination_flow"] = fields["destination_flow"][:, : solution.destination_flow.shape[1]]
    return fields


def _checked_market(problem: Problem, marginal: float | None, hardware: Hardware) -> Market:
    found = survey(problem, marginal)
    if not is_traced((found, problem.choice)):
        checks.require_sound(problem, found)
    elif problem.choice is not None:
        nodes = np.arange(len(problem.network.node_id))
        is_sound = choice_checks.is_well_formed(problem.choice, nodes, found.costs.typical).all()
        found = found._replace(is_valid=found.is_valid & is_sound)
    return market_of(problem, found, hardware)


def _raise_if_unsolvable(problem: Problem, market: Market, found: Found, status: Status) -> None:
    if status == Status.INVALID:  # every other cause was refused before the run
        raise InputError("the costs overflow. Check the capacities, and that the demand is in the same units.")
    if found.loading is not None and not found.loading.is_sound and status == Status.INFEASIBLE:
        raise choice_checks.endless_cycling(market)
    if status == Status.INFEASIBLE:
        flow, capacity = jax.device_get((found.flow, market.costs.law.limit))
        fullest = np.argsort(-flow / capacity)[: max(1, np.count_nonzero(flow > _NEARLY_FULL * capacity))]
        links = (f"{describe_link(problem.network, link)} at {capacity[link]:.6g}" for link in fullest[:10])
        if found.is_pressed:
            raise InputError(
                f"traffic presses on the capacity of {next(links)}: the demand is at saturation, or the cost there "
                "does not rise enough to turn any away. Lower the demand, or use a cost with a pole, as "
                "1 / (1 - flow / capacity) has."
            )
        raise InputError(
            "the demand is above saturation: no routing keeps every link below the flow at which its cost ends. The "
            f"fullest are {some(links, len(fullest))}. Lower the demand, raise the capacity, or make the demand "
            "elastic."
        )
    if found.loading is not None and status == Status.CONVERGED and found.loading.cycling > HEAVY_CYCLING:
        warnings.warn(
            f"much of the traffic goes round in cycles: {float(found.loading.cycling):.0%} or more of the links that "
            "it travels. Make the choice less random, or if the cycles pass zones, set through_zones=false.",
            InputWarning,
            stacklevel=4,
        )


def _solution(problem: Problem, found: Found, goal: Goal, method: str) -> Solution:
    layout, parts = problem._layout, found.destination_flow
    return Solution(
        objective=found.objective,
        gap=found.record.value,
        iterations=found.record.iterations,
        criterion="gap",
        criterion_value=found.record.value,
        tolerance=jnp.asarray(goal.tolerance),
        history=loop.final_history(found.record),
        method=method,
        flow=found.flow,
        od_flow=found.od_flow,
        deterministic_gap=found.deterministic_gap,
        destination_flow=None if parts is None else parts[:, : len(layout.destination_zone)],
        user_equilibrium=None,
        problem=problem,
        **_figures(
            problem.cost, problem.parameters, problem.fixed_cost, found, goal, layout.is_open, layout.is_unreachable
        ),
    )


@partial(jax.jit, static_argnames="function")
def _figures(
    function: CostFunction,
    parameters: Any,
    fixed: Array,
    found: Found,
    goal: Goal,
    is_open: Array,
    is_unreachable: Array,
) -> dict[str, Array]:
    flow = found.flow
    time = jnp.where(is_open, jnp.asarray(function(flow, parameters), flow.dtype), 0)
    return {
        "status": loop.final_status(found.record, goal),
        "travel_time": jnp.where(is_open, time, jnp.inf),
        "cost": jnp.where(is_open, time + fixed, jnp.inf),
        "marginal_toll": jnp.where(is_open, external_cost(function, flow, parameters), 0),
        "od_cost": jnp.where(is_unreachable, jnp.inf, found.od_cost),
        "total_cost": (flow * (time + jnp.where(is_open, fixed, 0))).sum(),
        "total_travel_time": (flow * time).sum(),
    }
