"""`solve`: choose a method, run it, and say what it reached."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtraffic.errors import InputError, InputWarning, require_choice
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.numerics import loop
from jaxtraffic.numerics.arrays import is_traced, pairwise_sum, part_of, ratio
from jaxtraffic.numerics.derivatives import implicitly
from jaxtraffic.numerics.hardware import Devices, Hardware
from jaxtraffic.numerics.loop import Goal, Record
from jaxtraffic.numerics.outcome import Progress, Status, warn_unless_converged
from jaxtraffic.numerics.precision import Tolerances, checked_tolerance
from jaxtraffic.numerics.supervision import Keeper, Supervisor, supervised
from jaxtraffic.numerics.volumes import checked_start
from jaxtraffic.pdue import assessment, averaging, checks, relaxation, sensitivity
from jaxtraffic.pdue.assessment import Assessment
from jaxtraffic.pdue.city import City, city_of
from jaxtraffic.pdue.footprint import footprint_of
from jaxtraffic.pdue.identity import identity_of
from jaxtraffic.pdue.layout import Mesh
from jaxtraffic.pdue.marching import steady_potential
from jaxtraffic.pdue.numbers import Numbers
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.solution import Solution

METHODS = ("auto", "anderson", "msa")
TOLERANCES = {"float64": Tolerances(default=1e-5, smallest=1e-13), "float32": Tolerances(default=1e-5, smallest=1e-6)}
_ITERATIONS = 300
# The user is warned if more than this share of the trips remain at the horizon, or a density is this near to the jam.
_NOT_EMPTY, _GRIDLOCK = 1e-3, 0.98


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    start: ArrayLike | None = None,
    devices: Devices = None,
    wide: bool | None = None,
    checkpoints: Keeper | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> Solution:
    """Find the predictive dynamic equilibrium. Works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        problem: From `Problem.build`.
        method: "auto", which is "anderson" on the density from coarse grids to fine; or "msa", the paper's.
        tolerance: The residual to reach, relative to the mean cost of a trip: by default 1e-5.
        max_iterations: On the problem's own grid; by default 300.
        start: The `density` of a solution on any grid of the same rectangle and horizon, in place of the coarse grids.
        devices: A number, a list or a `Mesh`. Each takes a strip of the grid.
        wide: Whether to leave the fusing of a step to XLA, which suits a GPU. By default, unless on a CPU.
        checkpoints: A `jaxtraffic.Checkpoints`. None are written under a trace.
        progress: Called about twice a second, or after each iteration if that is slower; unless under a trace.

    Raises:
        InputError: For a problem with no equilibrium. Under a trace, see the solution's `status` instead.

    Warns:
        ConvergenceWarning: If the tolerance is missed, unless under a trace.
        InputWarning: If the city is gridlocked, or not empty at the horizon.
    """
    require_choice("method", method, METHODS)
    problem = checks.with_checked_shapes(problem)
    tolerance = checked_tolerance(tolerance, problem.demand.dtype, TOLERANCES)
    iterations = _ITERATIONS if max_iterations is None else max_iterations
    hardware, groups = Hardware.of(devices, wide), len(problem.demand)
    first = None if start is None else checked_start(start, "time group mx my", problem.demand.dtype)
    if first is not None and first.shape[1] != groups:
        raise InputError(f"start has {first.shape[1]} groups, and the problem {groups}. Give a density of this city.")
    footprint_of(problem, hardware).require(hardware)
    identity = partial(identity_of, problem, method)
    with supervised(hardware, progress, checkpoints, identity, (problem, tolerance, first)) as supervisor:
        return implicitly(partial(_solved, method, iterations, supervisor, first), _changes, problem, tolerance)


def _solved(
    method: str, iterations: int, supervisor: Supervisor, start: Array | None, problem: Problem, tolerance: ArrayLike
) -> tuple[Solution, Callable[[], tuple[Hardware, Array, Array]]]:
    layout, numbers, hardware = problem._layout, part_of(problem, Numbers), supervisor.hardware
    districts, finest, goal = layout.districts, layout.meshes[-1], Goal.of(tolerance, iterations)
    if is_traced(numbers):
        faults, _ = checks.faults(numbers, districts.is_open, districts.reaches, layout.plan.top_speed)
        is_valid = ~jnp.stack([fault.any() for fault in faults.values()]).any()
    else:
        checks.validate(numbers, districts, layout.plan.top_speed)
        is_valid = jnp.array(True)

    # A checkpoint may be of a coarse grid, although there is a start now.
    coarsest = supervisor.recall("coarsening", layout.meshes[0].coarsening if method != "msa" and start is None else 1)
    meshes = [mesh for mesh in layout.meshes if mesh.coarsening <= coarsest]
    cities = [_prepared(numbers, mesh, finest.is_open, hardware) for mesh in meshes]
    density = None if start is None else relaxation.interpolated(cities[0], start)
    if method == "msa":
        found, record = averaging.run(cities[0], is_valid, goal, supervisor, density)
        density = found.density[1:]
    else:
        found, record, density = relaxation.run(cities, is_valid, goal, supervisor, density)
    solution = Solution(
        iterations=record.iterations,
        criterion="residual",
        criterion_value=record.value,
        tolerance=jnp.asarray(goal.tolerance),
        history=loop.final_history(record),
        method=method,
        problem=problem,
        **_figures(cities[-1], found, record, goal),
    )
    if not is_traced(solution):
        _report(solution)
    warn_unless_converged(solution)
    return solution, lambda: (hardware, cities[-1].terminal, density)


@jax.jit
def _prepared(numbers: Numbers, mesh: Mesh, is_open: Array, hardware: Hardware) -> City:
    city = city_of(numbers, mesh, is_open, hardware)
    least_entry = jnp.where(city.sink > 0, city.entry, jnp.inf).min(axis=1, keepdims=True)
    return replace(city, terminal=steady_potential(city, 0 * city.initial, least_entry * city.reaches))


@jax.jit
def _figures(city: City, found: Assessment, record: Record, goal: Goal) -> dict[str, Array]:
    trips, arrived = assessment.trips(city), pairwise_sum(found.tally.arrived)
    figures = assessment.figures(city, found.potential, found.density, found.tally) | {
        "gap": assessment.gap(city, found),
        "status": loop.final_status(record, goal),
        "mass_error": ratio(jnp.abs(trips - arrived - found.density[-1].sum()), trips),
        "potential_error": found.error * city.cost_unit,
    }
    return city.hardware.whole(figures)


def _changes(
    solution: Solution, kept: tuple[Hardware, Array, Array], problem: Problem, change: Problem
) -> dict[str, Array]:
    given = solution.tolerance, solution.converged, part_of(problem, Numbers), part_of(change, Numbers)
    return sensitivity.changes(problem._layout.meshes[-1], *kept, *given)


def _report(solution: Solution) -> None:
    problem = solution.problem
    if solution.status == Status.INVALID:  # every other cause was refused before the run
        raise InputError(
            "the costs overflow, or the cost of the empty city does not settle. Check that the speeds and the demand "
            "are in the units of the grid and the horizon, and the entry costs in those of value_of_time; and block "
            "cells that are all but impassable."
        )
    total = np.asarray(solution.density).sum(axis=1)
    if total.max() >= _GRIDLOCK * float(problem.jam_density):
        time, *cell = np.unravel_index((total >= _GRIDLOCK * float(problem.jam_density)).argmax(), total.shape)
        warnings.warn(
            f"the city is gridlocked: by time {problem.times[time]:.4g} the density at "
            f"{describe_point(positions(problem.grid, np.array(cell)))} has reached the jam density. Traffic then "
            "moves only by the scheme's viscosity, so costs depend on the spacing. Lower the demand, or widen the "
            "centres.",
            InputWarning,
            stacklevel=3,
        )
    if solution.remaining_vehicles > _NOT_EMPTY * solution.trips:
        warnings.warn(
            f"the city is not empty at the horizon: {float(solution.remaining_vehicles / solution.trips):.1%} of the "
            "vehicles remain, and drivers expect no congestion from then on. Lengthen the horizon.",
            InputWarning,
            stacklevel=3,
        )
