"""The self-adaptive method of successive averages (MSA) on the potential, §5.4 of Du et al., from the start of §5.5."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.core.loop import iterate
from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.pdue.discretisation import Hierarchy
from jaxtraffic.pdue.evaluation import Evaluation, Result, potential_map
from jaxtraffic.pdue.scheme.conservation_law import Traffic, advance_interval
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field, Snapshots
from jaxtraffic.pdue.scheme.hamilton_jacobi import potential_of, steady_potential
from jaxtraffic.pdue.scheme.interface import scheme_of

# These are the step sizes (69) after the first, which is 1 and takes the potential of the reactive start.
_FIRST_STEP_SIZES = np.array([0.4, 0.3, 0.2, 0.15, 0.1, 0.05])
# The paper has no floor under the step size, which then often collapses.
_MIN_STEP_SIZE = 0.02
# If the scheme asks for it, a step is at most this multiple of the last: if that lowered the error, and if it did not.
# The fit alone can settle on a step at which the errors of a scheme with little viscosity go round in a cycle.
_GROWTH_LIMITS = 1.2, 0.5
# The instantaneous potential need not be exact, since it only gives a start.
_REACTIVE_TOLERANCE = 1e-3


class State(NamedTuple):
    """The state of the averaging.

    Attributes:
        evaluation: That of the present potential.
        step_size: The last λ, or the limit on the next if the scheme asks for one.
        normal_equations: Those of the least-squares fit r(λ) − 1 = a λ + b λ² to the steps so far. Their right-hand
            side is the last column.
        record: The progress.
    """

    evaluation: Evaluation
    step_size: Float[Array, ""]
    normal_equations: Float[Array, "2 3"]
    record: Record


@jax.jit
def reactive_density(discrete: DiscreteProblem) -> Snapshots:
    """Solve the reactive model (71) roughly: drivers follow the instantaneous cost as it was at the last snapshot."""

    def interval(state: tuple[Traffic, Field], item: tuple[Array, Array]) -> tuple[tuple[Traffic, Field], Field]:
        traffic, potential = state
        number, profile = item
        potential, _ = steady_potential(discrete.at_snapshot(number), traffic.density, potential, _REACTIVE_TOLERANCE)
        traffic, _ = advance_interval(discrete.during(number), traffic, potential, potential, profile)
        return (traffic, potential), traffic.density

    intervals = jnp.arange(len(discrete.level.profile)), discrete.level.profile
    return lax.scan(interval, (Traffic.initial(discrete), discrete.terminal_potential), intervals)[1]


def adaptive_step_size(state: State, is_limited: bool) -> Float[Array, ""]:
    """Return the next λ: at first one of (69), and then the minimum of the parabola r*(λ) of (68) as it is fitted."""
    (aa, ab, ar), (_, bb, br) = state.normal_equations
    fitted = -(ar * bb - br * ab) / (2 * (aa * br - ab * ar))
    adapted = jnp.where((fitted > 0) & (fitted < 1), fitted, state.step_size / 2)
    adapted = jnp.maximum(jnp.minimum(adapted, state.step_size) if is_limited else adapted, _MIN_STEP_SIZE)
    number = state.record.iterations - 1
    predetermined = jnp.asarray(_FIRST_STEP_SIZES, adapted.dtype).at[number].get(mode="clip")
    return jnp.where(number < len(_FIRST_STEP_SIZES), predetermined, adapted)


def successive_average(evaluation: Evaluation, step_size: Array) -> Snapshots:
    """Return the next potential (1 − λ) φ + λ f(φ) of (66)."""
    return evaluation.potential + step_size * (evaluation.least_cost - evaluation.potential)


def error_ratio(new: Evaluation, old: Evaluation) -> Float[Array, ""]:
    """Return r of (70), the factor by which a step has changed ‖φ − f(φ)‖²."""
    return (new.error / old.error) ** 2


@jax.jit
def init(discrete: DiscreteProblem, evaluation: Evaluation, is_valid: Array) -> State:
    """Return the state after the first step, whose size is 1."""
    record = Record.init(["objective", "residual", "step"], discrete.dtype, is_valid)
    one = jnp.ones((), discrete.dtype)
    return State(evaluation, one, jnp.zeros((2, 3), discrete.dtype), _append(discrete, record, evaluation, one))


@jax.jit
def step(discrete: DiscreteProblem, state: State) -> State:
    """Average the potential with its image, and add the step's outcome to the fit."""
    is_limited = scheme_of(discrete).tuning.limits_msa_steps
    step_size = adaptive_step_size(state, is_limited)
    evaluation = potential_map(discrete, successive_average(state.evaluation, step_size))
    row = jnp.stack([step_size, step_size**2, error_ratio(evaluation, state.evaluation) - 1])
    normal_equations = state.normal_equations + row[:2, None] * row[None]
    kept = (
        step_size * jnp.where(evaluation.error < state.evaluation.error, *_GROWTH_LIMITS) if is_limited else step_size
    )
    return State(evaluation, kept, normal_equations, _append(discrete, state.record, evaluation, step_size))


def run(hierarchy: Hierarchy, settings: Run) -> Result:
    """Average on the problem's own grid, from the potential of the user's density or else of the reactive one."""
    discrete = hierarchy.finest
    density = reactive_density(discrete) if hierarchy.start is None else hierarchy.start
    state = init(discrete, potential_map(discrete, potential_of(discrete, density)), hierarchy.is_valid)
    monitor = settings.monitor.stage("msa", f"msa on {discrete.grid.nx} × {discrete.grid.ny}")
    state = iterate(step, discrete, state, settings.stopping, monitor)
    return Result(state.evaluation, state.evaluation.traffic.density[1:], state.record)


def _append(discrete: DiscreteProblem, record: Record, evaluation: Evaluation, step_size: Array) -> Record:
    cost = evaluation.cost * discrete.cost_unit * discrete.vehicle_unit
    record = record.append(1, evaluation.residual, objective=cost, residual=evaluation.residual, step=step_size)
    return record.stop_if(~jnp.isfinite(evaluation.residual), Status.INVALID)


MSA = Method("msa", run, max_iterations=300, criterion="residual")
