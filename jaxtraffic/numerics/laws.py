"""A user's congestion law g, at the nodes of a grid or the links of a network, and all that solvers derive from it."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import select
from jaxtraffic.numerics.derivatives import restricted
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.quadrature import integral_gradient, integrate
from jaxtraffic.numerics.roots import bisect

CostFunction = Callable[[Float[Array, "*place"], Any], Float[Array, "*place"]]

# A cost that stops being valid has a pole there, and has not just turned down, if it has grown this much on the way.
_POLE_GROWTH = 10.0
_JUST_PAST = 1 + 1e-5
# A cost is checked, in value and in slope, at these shares of the ceiling: eight to each factor of ten.
_LADDER = np.geomspace(1e-7, 1, 57)
# A checkpoint knows it by its values at these.
_SAMPLED = np.geomspace(1e-7, 1, 22)


def require_cost_function(
    cost: Callable[..., Any], role: str = "cost", example: str = "lambda traffic, parameters: 1 + traffic**2"
) -> None:
    try:
        inspect.signature(cost).bind("traffic", "parameters")
        hash(cost)
    except (TypeError, ValueError):
        raise InputError(
            f"{cost!r} cannot serve as the {role}. Give a plain function of two arguments, such as `{example}`."
        ) from None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CostLaw:
    """g with its parameters bound. It is 0 off the mask, whatever the parameters hold there.

    Attributes:
        limit: The largest traffic in play: the capacity, where g has a pole or ends; or else one out of reach.
    """

    function: CostFunction = field(metadata=STATIC)
    parameters: Any
    mask: Bool[Array, "*place"]
    limit: Float[Array, "*place"]

    def __call__(self, traffic: Float[Array, "*place"]) -> Float[Array, "*place"]:
        cost = jnp.asarray(self.function(traffic, self.parameters), traffic.dtype)
        if cost.shape not in ((), traffic.shape):
            raise InputError(
                f"the cost has the shape {cost.shape}. Return one value for each node or link: {traffic.shape}."
            )
        return jnp.where(self.mask, cost, 0)

    def free_flow(self) -> Float[Array, "*place"]:
        return self(jnp.zeros_like(self.limit))

    def with_slope(self, traffic: Float[Array, "*place"]) -> tuple[Array, Array]:
        return jax.jvp(self, (traffic,), (jnp.ones_like(traffic),))

    def has_risen(self, traffic: Float[Array, "*place"], earlier: Float[Array, "*place"]) -> Bool[Array, "*place"]:
        """Whether g is finite, not falling and no less than an `earlier` cost. Just past a pole, it is not."""
        cost, slope = self.with_slope(traffic)
        rounding = 16 * float(jnp.finfo(cost.dtype).eps) * jnp.abs(cost)
        return jnp.isfinite(cost) & (cost >= earlier - rounding) & ~(slope * traffic < -rounding)

    def integral(self, traffic: Float[Array, "*place"], tolerance: ArrayLike) -> Float[Array, "*place"]:
        """∫ g from 0 to the traffic. It is ∞ past the limit."""
        within = traffic <= self.limit
        return jnp.where(within, integrate(self, jnp.where(within, traffic, 0), tolerance), jnp.inf)

    def inverse(self, cost: Float[Array, "*place"]) -> Float[Array, "*place"]:
        """The least traffic at which g reaches `cost`."""
        return bisect(lambda traffic: self(traffic) < cost, jnp.zeros_like(self.limit), self.limit)


def varied_cost(function: CostFunction, mask: Bool[Array, "*place"]) -> CostFunction:
    """The cost, 0 off the mask, for derivatives: there it is given an open place's numbers, so that none is NaN."""

    def tidied(leaf: Any) -> Any:
        if jnp.shape(leaf) != mask.shape:
            return leaf
        return jnp.where(mask, leaf, jnp.ravel(leaf)[mask.argmax()])

    def cost(traffic: Array, parameters: Any) -> Array:
        return jnp.where(mask, jnp.asarray(function(*jax.tree.map(tidied, (traffic, parameters))), traffic.dtype), 0)

    return cost


def sampled(function: CostFunction, parameters: Any, mask: ArrayLike, ceiling: Array) -> Iterator[Any]:
    """The parameters, and the function's values up to the ceiling, one at a time: what tells it from another."""
    yield from jax.tree.leaves(parameters)
    for share in (0.0, *_SAMPLED.tolist()):
        yield jnp.where(mask, function(jnp.full(np.shape(mask), share * ceiling), parameters), 0)


def integral_change(function: CostFunction, upper: Array, parameters: Any, change: Any) -> Float[Array, ""]:
    """That of Σ ∫₀ᵘᵖᵖᵉʳ function, for a change of its parameters."""
    filled, values, tangents = restricted(lambda parameters: parameters, parameters, change)
    total = jnp.zeros((), upper.dtype)
    if values:
        gradient = integral_gradient(lambda place, values: function(place, filled(values)), upper, values, 1e-10)
        for slope, tangent in zip(gradient, tangents, strict=True):
            total += (slope * tangent).sum().astype(upper.dtype)
    return total


class _Climb(NamedTuple):
    good: Array  # the highest traffic up to which all is well
    cost: Array  # there
    bad: Array  # the lowest at which it is not, or ∞


def examined(
    function: CostFunction, parameters: Any, mask: Bool[Array, "*place"], ceiling: Array
) -> tuple[CostLaw, Bool[Array, "*place"]]:
    """The law up to the ceiling or the first fault, and whether that fault is a fall and not a capacity."""
    law = CostLaw(function, parameters, mask, jnp.full(mask.shape, ceiling))

    def climb(state: _Climb, share: Array) -> tuple[_Climb, None]:
        traffic = share * law.limit
        rises = law.has_risen(traffic, state.cost) & (state.bad == jnp.inf)
        failed = state._replace(bad=jnp.minimum(state.bad, traffic))
        return select(rises, _Climb(traffic, law(traffic), state.bad), failed), None

    ground = _Climb(jnp.zeros_like(law.limit), law.free_flow(), jnp.full_like(law.limit, jnp.inf))
    top, _ = lax.scan(climb, ground, jnp.asarray(_LADDER, law.limit.dtype))
    has_fault = top.bad < jnp.inf
    limit = lax.cond(
        has_fault.any(),
        lambda: bisect(lambda i: law.has_risen(i, top.cost), top.good, jnp.where(has_fault, top.bad, top.good)),
        lambda: top.good,
    )
    is_pole = law(limit) > _POLE_GROWTH * law(limit / 2)
    ends = jnp.isnan(law(_JUST_PAST * limit))  # as Greenshields' law does, at its capacity
    return replace(law, limit=limit), has_fault & ~is_pole & ~ends
