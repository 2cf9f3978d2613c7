"""The method "simulate", which gives no advice and keeps the problem's own shares."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.core.method import Method, Run
from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.ctm.discretisation import DiscreteProblem, discretise
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.simulation import Result, evaluate, unadvised_shares
from jaxtraffic.ctm.validation import is_valid


def run(problem: Problem, settings: Run) -> Result:
    """Evaluate the shares without advice, as a result of no iterations."""
    discrete = discretise(problem, settings.hardware.is_wide)
    shares = unadvised_shares(discrete)
    evaluation = evaluate(discrete, shares)
    return Result(
        problem, shares, evaluation, evaluation, None, _record(discrete, evaluation.objective), is_advised=False
    )


@jax.jit
def _record(discrete: DiscreteProblem, objective: Float[Array, ""]) -> Record:
    zero = jnp.zeros_like(objective)
    record = Record.init(["objective", "improvement"], discrete.dtype, is_valid(discrete))
    return record.append(0, zero, objective=objective, improvement=zero).stop_if(
        ~jnp.isfinite(objective), Status.INVALID
    )


SIMULATE = Method("simulate", run, max_iterations=1, criterion="improvement")
