"""The projected subgradient method of Benmansour et al., (5.4):  ξ ← max(ξ₀, ξ − ρₖ w),  with ρₖ = 1/k.

The paper starts from ξ = 1 in a unit city; here the start and the steps are in the problem's own scales. The
subgradient is the one that subgradient marching gives, found by the adjoint. Capping the intensity at the cost's limit
is the paper's Lipschitz modification of H*.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxtraffic.numerics.loop import Record
from jaxtraffic.wardrop.certificate import Bounds, evaluate, recorded
from jaxtraffic.wardrop.city import City
from jaxtraffic.wardrop.descent import averaged


class State(NamedTuple):
    metric: Float[Array, "nx ny"]
    mean_flux: Float[Array, "origin 2 nx ny"]
    bounds: Bounds
    record: Record


def start(city: City, bounds: Bounds, record: Record, is_given: bool) -> State:
    return State(city.cost(bounds.dual.intensity), bounds.primal.flux, bounds, record)


def step(city: City, state: State) -> State:
    intensity = city.cost.inverse(state.metric)
    found = evaluate(city, intensity)
    count = state.record.iterations
    rate = city.metric_scale / city.intensity_scale / (1 + count.astype(intensity.dtype))
    metric = jnp.maximum(state.metric - rate * (intensity - found.primal.intensity), city.cost.free_flow())

    mean_flux, found = averaged(city, state.mean_flux, found, count)
    bounds = state.bounds.tightened(found)
    return State(metric, mean_flux, bounds, recorded(city, state.record, bounds, 1))
