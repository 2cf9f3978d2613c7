"""`solve`, and the description of this model for the driver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxtraffic.core import driver
from jaxtraffic.core.arguments import check_start
from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.hardware import Devices
from jaxtraffic.core.method import Method, Run, by_name
from jaxtraffic.core.monitor import CheckpointSettings, ProgressCallback
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.precision import Tolerances, float_dtype
from jaxtraffic.errors import InputError, require_choice, warn
from jaxtraffic.grid import Line
from jaxtraffic.grid.refinement import warn_of_grid_change
from jaxtraffic.pdue.discretisation import Hierarchy, Options, build_hierarchy
from jaxtraffic.pdue.evaluation import Result
from jaxtraffic.pdue.groups import stack_padded
from jaxtraffic.pdue.later_kernels import run_anderson
from jaxtraffic.pdue.memory import estimate_memory
from jaxtraffic.pdue.methods.anderson import ANDERSON
from jaxtraffic.pdue.methods.msa import MSA
from jaxtraffic.pdue.methods.reactive import REACTIVE
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.plain import PlainScheme
from jaxtraffic.pdue.sections import warn_of_excess_flow
from jaxtraffic.pdue.sensitivity import linearise
from jaxtraffic.pdue.solution import Solution, complete, make_solution
from jaxtraffic.pdue.validation import check_validity

_ANDERSON = ANDERSON._replace(run=run_anderson)
METHODS = by_name(_ANDERSON.alias("auto"), _ANDERSON, MSA)
# The user is warned if more than this share of the trips remain at the horizon.
_MAX_REMAINING_SHARE = 1e-3
# The city counts as gridlocked if its density is then at this share of the jam density, and few vehicles arrive.
_GRIDLOCK_SHARE = 0.98
# A density counts as negative below this many rounding errors of the jam density.
_NEGATIVE_ROUNDINGS = 100
# A checkpoint compares the direction profile at this many angles.
_COMPARED_ANGLES = 17
# A grid of up to this many cells counts as small.
_SMALL_GRID = 4000


def solve(
    problem: Problem,
    *,
    method: str = "auto",
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    start: Solution | ArrayLike | None = None,
    devices: Devices = None,
    wide: bool | None = None,
    checkpoints: CheckpointSettings | None = None,
    progress: ProgressCallback | bool | None = None,
) -> Solution:
    """Find the dynamic equilibrium. This works under `jit`, `vmap`, `grad` and `jvp`.

    With reactive information this is a single march, on which `max_iterations` and `start` have no effect.

    Args:
        problem: From `Problem.build`.
        method: "auto", which is "anderson" on the density from coarse grids to fine; or "msa", the paper's method.
        tolerance: The residual to reach, relative to the mean cost of a trip: by default 1e-5.
        max_iterations: The limit on the problem's own grid, by default 300.
        start: A solution on any grid of the same rectangle and horizon, or its `density`, in place of the coarse grids.
        devices: A number, a list or a `Mesh`. Each device takes a strip of the grid.
        wide: Whether to leave the fusing of a step to XLA, which suits a GPU. It is the default except on a CPU.
        checkpoints: A `jaxtraffic.Checkpoints`. None are written under a trace.
        progress: True for a bar, or a function that is given a `Progress` about twice a second, or after each
            iteration if that is slower. Neither works under `jit` or `vmap`.

    Raises:
        InputError: For a problem with no equilibrium. Under a trace, see the solution's `status` instead.

    Warns:
        ConvergenceWarning: If the tolerance is missed, unless under a trace.
        InputWarning: If the city is not empty at the horizon; if the scheme passes more than the
            capacity across some section; or if the solution's `grid_change` is large.
    """
    require_choice("method", method, METHODS)
    is_reactive = layout_of(problem).setup.information == "reactive"
    if is_reactive and method != "auto":
        raise InputError(
            f"with reactive information there is no fixed point for {method!r} to find. Leave the method out."
        )
    start = start.density if isinstance(start, Solution) else start
    density = None if start is None else check_start(start, "density", "time group mx my", float_dtype(problem.demand))
    groups = len(layout_of(problem).domain.centres)
    if density is not None and density.shape[1] != groups:
        raise InputError(f"start has {density.shape[1]} groups, and the problem {groups}. Give a density of this city.")
    return driver.solve(
        MODEL,
        REACTIVE if is_reactive else METHODS[method],
        problem,
        Options(start=density),
        tolerance=tolerance,
        max_iterations=max_iterations,
        devices=devices,
        wide=wide,
        checkpoints=checkpoints,
        progress=progress,
    )


def _discretise_and_validate(problem: Problem, run: Run[Options]) -> Hierarchy:
    is_valid = check_validity(problem)
    is_predictive = layout_of(problem).setup.information == "predictive"
    uses_coarse_grids = is_predictive and run.method != MSA.name and run.options.start is None
    coarsening = _first_coarsening(problem) if uses_coarse_grids else 1
    # A checkpoint may be of a coarse grid, although there is a start now.
    coarsening = run.monitor.restore("coarsening", coarsening)
    return build_hierarchy(problem, coarsening, run.options.start, is_valid, run.hardware)


def _first_coarsening(problem: Problem) -> int:
    """Return the coarsening of the grid on which Anderson's method starts.

    A preconditioned iteration has little need of a start, and solves a small grid faster than it would compile another.
    """
    levels = layout_of(problem).levels
    if not layout_of(problem).setup.scheme.tuning.is_preconditioned:
        return levels[0].coarsening
    small = [level for level in levels[:-1] if level.is_open.size <= _SMALL_GRID]
    return (small[-1] if small else levels[0]).coarsening


def _diagnose(solution: Solution, hierarchy: Hierarchy, result: Result) -> None:
    problem = solution.problem
    scheme = layout_of(problem).setup.scheme
    if isinstance(scheme, PlainScheme):
        least = hierarchy.finest.hardware.replicate(solution.density.min()) / hierarchy.finest.density_unit
        if solution.status == Status.INVALID or least < -_NEGATIVE_ROUNDINGS * np.finfo(least.dtype).eps:
            raise InputError(
                "with your scheme the density becomes negative, or the costs do not settle. `pdue.check_scheme` will "
                "say what is wrong with it. If it finds nothing, see whether a built-in scheme solves the problem."
            )
    if int(solution.status) == Status.INVALID:  # Every other cause was refused before the run.
        raise InputError(
            "the costs overflow, or the cost of the empty city does not settle. Check that the speeds and the demand "
            "are in the units of the grid and the horizon, and the entry costs in those of value_of_time; and block "
            "cells that are all but impassable. With reactive information, a gridlock has this effect too."
        )
    if float(solution.remaining_vehicles) > _MAX_REMAINING_SHARE * float(solution.trips):
        occupancy = solution.density[-1].sum(axis=0) / np.where(problem.is_open, problem.jam_density, np.inf)
        peak = hierarchy.finest.hardware.replicate(occupancy.max())
        is_draining = solution.arrivals[-1].sum() * problem.times[-1] > solution.remaining_vehicles
        remedy = "Lengthen the horizon."
        if peak >= _GRIDLOCK_SHARE and not is_draining:
            remedy = "It is gridlocked, or drains very slowly. Lower the demand, or widen the bottleneck."
        warn(
            f"the city is not empty at the horizon: {float(solution.remaining_vehicles / solution.trips):.1%} of the "
            f"vehicles remain, and drivers expect no congestion from then on. {remedy}"
        )
    if solution.converged:
        warn_of_excess_flow(hierarchy.finest, result.evaluation, problem.grid, problem.times)
        warn_of_grid_change(
            solution.grid_change, 2, ', and try scheme = "upwind"' if scheme.has_global_viscosity else ""
        )


def _fingerprint(problem: Problem, method: Method, options: Options) -> dict[str, Any]:
    """Return what a checkpoint compares besides the fields. The keys are part of its format."""
    layout = layout_of(problem)
    weights = jax.device_get(layout.finest.profile_weights)
    domain, doors = layout.domain, layout.setup.doors
    is_special = len(doors.exits) > len(domain.centres) or any(isinstance(own, Line) for own in doors.exits)
    profiles = [
        *np.asarray(problem.profile),
        *(() if problem.entrance_flow is None else np.asarray(problem.entrance_flow)),
    ]
    angles = jnp.linspace(0, 6, _COMPARED_ANGLES, dtype=problem.demand.dtype)
    return {
        "scheme": layout.setup.scheme.fingerprint(),
        "information": layout.setup.information,
        "grid": (problem.grid.spacing, problem.grid.mask),
        "destination": layout.domain.centres,
        "exits": domain.exit_widths if is_special else None,
        "entrances": (domain.entrance_shares, doors.entrance_groups) if doors.entrances else None,
        "times": problem.times,
        "time_step": np.float32(layout.finest.time_step),
        "profile": weights.means(stack_padded([np.asarray(own, float) for own in profiles])).astype(np.float32),
        "direction": np.asarray(layout.finest.directions.support(jnp.cos(angles), jnp.sin(angles), None), np.float32),
    }


MODEL = driver.Model(
    name="pdue",
    tolerances={
        "float64": Tolerances(default=1e-5, smallest=1e-13),
        "float32": Tolerances(default=1e-5, smallest=1e-6),
    },
    fingerprint=_fingerprint,
    estimate_memory=estimate_memory,
    discretise=_discretise_and_validate,
    make_solution=make_solution,
    diagnose=_diagnose,
    linearise=linearise,
    start_at=lambda solution, _, options: options._replace(start=solution.density),
    complete=complete,
)
