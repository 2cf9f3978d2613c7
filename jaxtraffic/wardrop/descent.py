"""Descent on the dual objective J, by optax.

The unknown is z, with i = i_ref |z|ᵏ and ξ = g(i). That keeps ξ ≥ ξ₀ with no projection, needs no inverse of g, and
with k = 2 / (1 + e), e the elasticity of g − g(0), makes H* about quadratic in z.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float

from jaxtraffic.numerics.descent import Lbfgs
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.outcome import STATIC, Status
from jaxtraffic.numerics.rehearsal import rehearsable
from jaxtraffic.wardrop.certificate import Bounds, better_flow, certified, evaluate, flow_bound, recorded
from jaxtraffic.wardrop.city import City

# Of the typical intensity. A node that starts at z = 0 has no gradient, and one at i = 0 may have g′ = ∞.
_LEAST_START, _LEAST_INTENSITY = 1e-6, 1e-14
# Of the limit, which at a pole is too steep to come back from.
_MOST_INTENSITY = 1 - 1e-5
_ELASTICITIES = (0.1, 8.0)
# For optimisers such as Adam, whose steps are bounded: with less than the k of √i, a steep cost would put the busiest
# node's z out of their reach.
_LEAST_POWER = 4 / 3


class Chart(NamedTuple):
    """The change of variable."""

    city: City
    power: Float[Array, ""]

    @classmethod
    def of(cls, city: City) -> "Chart":
        intensity = city.typical_intensity()
        cost, slope = city.cost.with_slope(intensity)
        rise = cost - city.cost.free_flow()
        rises = (rise > 0) & (slope > 0)
        elasticity = jnp.where(rises, intensity * slope / rise, 0).sum() / rises.sum().astype(cost.dtype)
        return cls(city, 2 / (1 + jnp.where(rises.any(), jnp.clip(elasticity, *_ELASTICITIES), 1)))

    def point(self, intensity: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        relative = jnp.maximum(intensity / self.city.intensity_scale, _LEAST_START)
        return jnp.where(self.city.mask, relative ** (1 / self.power), 0)

    def intensity(self, point: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        unbounded = self.city.intensity_scale * self._size(point) ** self.power
        return jnp.minimum(unbounded, _MOST_INTENSITY * self.city.cost.limit)

    def objective(self, point: Array, intensity: Array, lower_bound: Array, routed: Array) -> tuple[Array, Array]:
        """J and its gradient h² g′(i) (i − j) di/dz, with j the `routed` intensity of the shortest paths.

        J is in units of one typical node's cost, so that the gradient's entries are of order 1 on any grid.
        """
        city = self.city
        _, slope = city.cost.with_slope(intensity)
        stretch = jnp.where(point < 0, -self.power, self.power) * intensity / self._size(point)
        unit = city.intensity_scale * city.metric_scale
        gradient = jnp.where(intensity > 0, slope * stretch * (intensity - routed), 0) / unit
        return -lower_bound / (city.spacing**2 * unit), gradient

    def evaluate(self, point: Float[Array, "nx ny"]) -> tuple[Array, Array, Bounds]:
        intensity = self.intensity(point)
        bounds = evaluate(self.city, intensity)
        return *self.objective(point, intensity, bounds.dual.value, bounds.primal.intensity), bounds

    def _size(self, point: Array) -> Array:
        return jnp.abs(point) + _LEAST_INTENSITY ** jnp.minimum(1, 1 / self.power)


class LbfgsState(NamedTuple):
    search: Lbfgs
    bounds: Bounds
    record: Record


@rehearsable
@jax.jit
def start_lbfgs(city: City, intensity: Float[Array, "nx ny"]) -> tuple[Array, Lbfgs]:
    """The chart's power, and a search that starts at `intensity`."""
    chart = Chart.of(city)
    return chart.power, Lbfgs.start(chart.point(intensity))


def lbfgs_step(chart: Chart, state: LbfgsState) -> LbfgsState:
    """One evaluation of J, be it accepted by the line search or not."""
    intensity, flux = _trial(chart, state.search)
    bounds, record, *found = certified(chart.city, state.bounds, state.record, np.int32(1), intensity, flux)
    search, record = _told(chart, state.search, record, intensity, *found)
    return LbfgsState(search, bounds, record)


@rehearsable
@jax.jit
def _trial(chart: Chart, search: Lbfgs) -> tuple[Array, Array | None]:
    """A flux of 0 means the same as none, and lets a small city use the certificate that was compiled for ADMM."""
    nothing = jnp.zeros_like(chart.city.balance, shape=(len(chart.city.balance), 2, *search.point.shape))
    return chart.intensity(search.trial), nothing if chart.city.is_small else None


@rehearsable
@jax.jit
def _told(chart: Chart, search: Lbfgs, record: Record, *found: Array) -> tuple[Lbfgs, Record]:
    search = search.told(*chart.objective(search.trial, *found))
    return search, record.halted_if(search.is_stalled, Status.STALLED)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Descent:
    chart: Chart
    optimizer: optax.GradientTransformation = field(metadata=STATIC)


class DescentState(NamedTuple):
    point: Float[Array, "nx ny"]
    optimizer: optax.OptState
    mean_flux: Float[Array, "origin 2 nx ny"]
    bounds: Bounds
    record: Record


@partial(jax.jit, static_argnums=0)
def start_descent(
    optimizer: optax.GradientTransformation, city: City, bounds: Bounds, record: Record
) -> tuple[Descent, DescentState]:
    chart = Chart.of(city)
    chart = chart._replace(power=jnp.maximum(chart.power, _LEAST_POWER))
    point = chart.point(bounds.dual.intensity)
    # A weakly typed leaf would turn strong in the first step, and the loop would be compiled twice.
    memory = jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), optimizer.init(point))
    return Descent(chart, optimizer), DescentState(point, memory, bounds.primal.flux, bounds, record)


def descent_step(descent: Descent, state: DescentState) -> DescentState:
    """One update by the user's optimiser, which may run a line search of its own."""
    chart = descent.chart

    @jax.custom_jvp
    def value_fn(point: Array) -> Array:
        return chart.evaluate(point)[0]

    @value_fn.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient, _ = chart.evaluate(*primals)
        return value, jnp.sum(gradient * tangents[0])

    value, gradient, found = chart.evaluate(state.point)
    updates, optimizer = optax.with_extra_args_support(descent.optimizer).update(
        gradient, state.optimizer, state.point, value=value, grad=gradient, value_fn=value_fn
    )
    point = optax.apply_updates(state.point, updates)
    mean_flux, found = averaged(chart.city, state.mean_flux, found, state.record.iterations)
    bounds = state.bounds.tightened(found)
    record = recorded(chart.city, state.record, bounds, 1).halted_if(~jnp.isfinite(point).all(), Status.STALLED)
    return DescentState(point, optax.tree.cast_like(optimizer, state.optimizer), mean_flux, bounds, record)


def averaged(city: City, mean_flux: Array, found: Bounds, count: Array) -> tuple[Array, Bounds]:
    """Add a flow to the running mean of `count` others, and offer the mean as an upper bound.

    Near a kink of J the shortest paths flip from step to step, and only their mean approaches the equilibrium. Flow k
    has the weight k, so the poor early ones fade.
    """
    weight = 2 / (2 + count.astype(mean_flux.dtype))
    mean_flux += weight * (found.primal.flux - mean_flux)
    return mean_flux, Bounds(found.dual, better_flow(found.primal, flow_bound(city, mean_flux)))
