"""`solve`, and the description of this model for the driver."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import optax
from jax.typing import ArrayLike

from jaxtraffic.core import driver
from jaxtraffic.core.arguments import check_start
from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.hardware import Devices
from jaxtraffic.core.method import Method, Run, by_name
from jaxtraffic.core.monitor import CheckpointSettings, ProgressCallback
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.precision import Tolerances, float_dtype
from jaxtraffic.core.record import HasRecord
from jaxtraffic.eikonal.stencils import ROUY_TOURIN, STENCILS
from jaxtraffic.errors import InputError, require_choice
from jaxtraffic.grid.refinement import warn_of_grid_change
from jaxtraffic.numerics.pytrees import is_traced
from jaxtraffic.wardrop import validation
from jaxtraffic.wardrop.coarsening import BLOCK
from jaxtraffic.wardrop.discretisation import DiscreteProblem, Options, discretise
from jaxtraffic.wardrop.duality import Result
from jaxtraffic.wardrop.memory import estimate_memory
from jaxtraffic.wardrop.methods.adjoint_state import ADJOINT_STATE
from jaxtraffic.wardrop.methods.admm.method import ADMM
from jaxtraffic.wardrop.methods.auto import AUTO
from jaxtraffic.wardrop.methods.first_order import ADAM, optax_method
from jaxtraffic.wardrop.methods.lbfgs import LBFGS
from jaxtraffic.wardrop.methods.subgradient import SUBGRADIENT
from jaxtraffic.wardrop.problem import Problem
from jaxtraffic.wardrop.sensitivity import linearise
from jaxtraffic.wardrop.solution import Solution, make_solution

METHODS = by_name(AUTO, ADMM, LBFGS, ADAM, SUBGRADIENT, ADJOINT_STATE)
# The default gap is what gradients need. Rounding can keep float32 from it under heavy congestion, so a solve in
# float32 also ends at a looser gap, once the gap has not halved in this many iterations.
_DEFAULT_GAP = 1e-6
_FLOAT32_GAP = 1e-3
_FLOAT32_PATIENCE = 300


def solve(
    problem: Problem,
    *,
    method: str | optax.GradientTransformation = "auto",
    stencil: str | None = None,
    tolerance: ArrayLike | None = None,
    max_iterations: int | None = None,
    start: Solution | ArrayLike | None = None,
    devices: Devices = None,
    wide: bool | None = None,
    checkpoints: CheckpointSettings | None = None,
    progress: ProgressCallback | bool | None = None,
) -> Solution:
    """Find the Wardrop equilibrium. This works under `jit` and `vmap`, and has derivatives in both modes.

    Args:
        problem: From `Problem.build`.
        method: "auto" (ADMM, then L-BFGS where J is differentiable), "admm", "lbfgs", "adam", "subgradient"
            (Benmansour et al.), "adjoint-state" (Luo et al.), or any optax optimiser.
        stencil: "osher-sethian" (the default) or "rouy-tourin". "adjoint-state" has only "factored".
        tolerance: The relative duality gap to reach, by default 1e-6. If rounding keeps float32 from that default,
            1e-3 is accepted. For "adjoint-state", which has no gap, it bounds the relative norm of the gradient.
        max_iterations: By default 20,000 for "auto" and "admm", 2,000 for "adjoint-state" and 5,000 otherwise.
        start: A solution on any grid of the same rectangle, or its `intensity`, to start from.
        devices: A number, a list or a `Mesh`. They share the origins, or in ADMM the grid if the origins are fewer.
        wide: Whether to take all origins at once, and sweep by pipelined wavefronts.
            It is the default except on a CPU.
        checkpoints: A `jaxtraffic.Checkpoints`. None are written under a trace.
        progress: True for a bar, or a function that is given a `Progress` about twice a second. Neither
            works under `jit` or `vmap`.

    Raises:
        InputError: For a problem with no equilibrium. Under a trace, see the solution's `status` instead.

    Warns:
        ConvergenceWarning: If the tolerance is missed, unless under a trace.
        InputWarning: If the solution's `grid_change` is large.
    """
    chosen = _choose_method(method)
    if chosen is ADJOINT_STATE and layout_of(problem).areas is not None:
        raise InputError(
            "the method 'adjoint-state' factors out a point source. For origins that are areas, and for a choice of "
            "facilities, use another."
        )
    start = start.intensity if isinstance(start, Solution) else start
    options = Options(
        stencil=_choose_stencil(chosen, stencil),
        start=None if start is None else check_start(start, "intensity", "mx my", float_dtype(problem.demand)),
    )
    if tolerance is None and chosen is not ADJOINT_STATE and float_dtype(problem.demand) == np.float32:
        chosen = chosen._replace(run=partial(_run_towards_default_gap, chosen))
    return driver.solve(
        MODEL,
        chosen,
        problem,
        options,
        tolerance=tolerance,
        max_iterations=max_iterations,
        devices=devices,
        wide=wide,
        checkpoints=checkpoints,
        progress=progress,
    )


def _run_towards_default_gap(method: Method, discrete: DiscreteProblem, run: Run[Options]) -> HasRecord:
    """Run a method on past the tolerance, until it reaches the default gap or makes no more progress."""
    stopping = run.stopping.aiming_at(_DEFAULT_GAP, accepted=_FLOAT32_GAP, patience=_FLOAT32_PATIENCE)
    discrete = replace(discrete, tolerance=discrete.tolerance * (_DEFAULT_GAP / _FLOAT32_GAP))
    return method.run(discrete, run._replace(stopping=stopping))


def _choose_method(method: str | optax.GradientTransformation) -> Method:
    if isinstance(method, optax.GradientTransformation):
        return optax_method("optax", method, is_users=True)
    require_choice("method", method, METHODS)
    return METHODS[method]


def _choose_stencil(method: Method, stencil: str | None) -> str:
    if stencil is not None:
        require_choice("stencil", stencil, [*STENCILS, "factored"])
    if method is ADJOINT_STATE:
        if stencil not in (None, "factored"):
            raise InputError(
                f"the method 'adjoint-state' has only the factored stencil, and cannot solve in {stencil!r}. Set the "
                "stencil (solver.stencil) to 'factored', or use another method."
            )
        return "factored"
    if stencil == "factored":
        raise InputError(
            "the factored stencil has no certificate. Use it with the method 'adjoint-state', or use another."
        )
    return stencil or "osher-sethian"


def _discretise_and_validate(problem: Problem, run: Run[Options]) -> DiscreteProblem:
    stencil = STENCILS.get(run.options.stencil, ROUY_TOURIN)  # The factored stencil has Rouy–Tourin's norm.
    discrete = discretise(problem, stencil, run.stopping.tolerance, run.hardware)
    if not is_traced(discrete):
        if not discrete.is_valid:
            validation.require_valid(problem)
        validation.require_reachable(problem)
        validation.require_capacity(problem, discrete)
    return discrete


def _diagnose(solution: Solution, discrete: DiscreteProblem, result: Result) -> None:
    status = Status(int(solution.status))
    if status == Status.INVALID:  # Every other cause was refused before the run.
        raise InputError("the distances overflow. Choose units in which the costs and volumes are nearer to 1.")
    if status == Status.INFEASIBLE:
        raise InputError(
            f"the cost saturates, and the trips exceed the capacity of some passage. {validation.CAPACITY_REMEDY}"
        )
    if solution.converged:
        warn_of_grid_change(solution.grid_change, BLOCK)


def _fingerprint(problem: Problem, method: Method, options: Options) -> dict[str, Any]:
    """Return what a checkpoint compares besides the fields. The keys are part of its format."""
    grid = problem.grid
    trips = replace(layout_of(problem), trip_names=None)
    return {"stencil": options.stencil, "trips": trips, "grid": (grid.spacing, grid.mask)}


MODEL = driver.Model(
    name="wardrop",
    tolerances={
        "float64": Tolerances(default=_DEFAULT_GAP, smallest=1e-12),
        "float32": Tolerances(default=_FLOAT32_GAP, smallest=1e-5),
    },
    fingerprint=_fingerprint,
    estimate_memory=estimate_memory,
    discretise=_discretise_and_validate,
    make_solution=make_solution,
    diagnose=_diagnose,
    linearise=linearise,
    start_at=lambda solution, _, options: options._replace(start=solution.intensity),
)
