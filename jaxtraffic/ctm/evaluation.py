"""All that a solution tells of one piece of advice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.ctm import descent
from jaxtraffic.ctm.descent import Advice
from jaxtraffic.ctm.model import Model
from jaxtraffic.ctm.simulation import Traffic, cost_of, traffic_of, travel_time

# Vehicles that remain at the horizon are warned of above this share of the most that were ever present.
_CLEARED = 1e-6


class Evaluation(NamedTuple):
    objective: Float[Array, ""]
    travel_time: Float[Array, ""]
    remaining: Float[Array, ""]
    has_cleared: Array
    shares: Float[Array, "step trip path"]
    marginal_cost: Float[Array, "step trip path"]
    traffic: Traffic


@jax.jit
def evaluated(model: Model, advice: Advice) -> Evaluation:
    def run(model: Model, entering: Array) -> tuple[Array, Traffic]:
        traffic = traffic_of(model, entering)
        return cost_of(model, traffic), traffic

    shares = descent.overall_shares(model, advice)
    entering = shares * (model.time_step * model.demand)[:, None]
    objective, traffic = run(model, entering)
    # Apart from the run above, so that an outer `grad` goes through the adjoint and not through its derivative.
    marginal, _ = jax.grad(run, 1, has_aux=True)(*jax.lax.stop_gradient((model, entering)))
    present = traffic.vehicles.sum(axis=1) + traffic.queue.sum(axis=1)
    return Evaluation(
        objective=objective,
        travel_time=travel_time(model, traffic),
        remaining=present[-1],
        has_cleared=present[-1] <= _CLEARED * present.max(),
        shares=jnp.swapaxes(shares, 1, 2),
        marginal_cost=jnp.where(model.mesh.is_path[None], jnp.swapaxes(marginal, 1, 2), jnp.nan),
        traffic=traffic,
    )
