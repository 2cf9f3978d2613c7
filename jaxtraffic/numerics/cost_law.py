"""A user's congestion law g, at the nodes of a grid or the links of a network, and what the solvers derive from it.

The *traffic* is g's argument: the intensity on a grid, or the flow on a network.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.pytrees import STATIC, tree_where
from jaxtraffic.numerics.quadrature import integrate
from jaxtraffic.numerics.roots import bisect
from jaxtraffic.numerics.tangents import restrict_to_varying
from jaxtraffic.numerics.traced_function import TracedFunction

CostFunction = Callable[[Float[Array, "*place"], Any], Float[Array, "*place"]]

# A cost that stops being valid has a pole there if it is this many times its value at half the traffic.
_POLE_GROWTH = 10.0
# A cost ends at some traffic if it is not finite at this multiple of it.
_JUST_PAST = 1 + 1e-5
# A cost's value and slope are checked at these shares of the largest traffic: eight to each factor of ten.
_CHECKED_SHARES = np.geomspace(1e-7, 1, 57)
# Two costs that differ by this many rounding errors count as equal.
_ROUNDINGS = 16
# A parameter that has no value for each place is varied entry by entry, if it has at most this many.
_MAX_ENTRIES = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CostLaw:
    """The cost g as a function of the traffic alone.

    Attributes:
        function: g(traffic, parameters), which reads nothing but its arguments.
        parameters: Its second argument.
        mask: Where traffic may pass. Elsewhere the cost is 0, whatever the parameters hold there.
        limit: The largest traffic to consider. After `find_capacity` it is the capacity, where g has one.
    """

    function: CostFunction = field(metadata=STATIC)
    parameters: Any
    mask: Bool[Array, "*place"]
    limit: Float[Array, "*place"]

    @classmethod
    def of(cls, function: CostFunction, parameters: Any, mask: Any, limit: Any) -> "CostLaw":
        """Return the law of a problem's function. What a `TracedFunction` closes over joins its parameters."""
        if isinstance(function, TracedFunction):
            return cls(_call_traced, (function, parameters), mask, limit)
        return cls(function, parameters, mask, limit)

    def __call__(self, traffic: Float[Array, "*place"]) -> Float[Array, "*place"]:
        """Return g(traffic). On a grid this is the metric ξ = g(i), (2.5) of Luo et al."""
        cost = jnp.asarray(self.function(traffic, self.parameters), traffic.dtype)
        if cost.shape not in ((), traffic.shape):
            raise InputError(
                f"the cost has the shape {cost.shape}. Return one value for each node or link: {traffic.shape}."
            )
        return jnp.where(self.mask, cost, 0)

    def free_flow(self) -> Float[Array, "*place"]:
        """Return g(0)."""
        return self(jnp.zeros_like(self.limit))

    def value_and_slope(self, traffic: Float[Array, "*place"]) -> tuple[Array, Array]:
        """Return g and g′ at the traffic."""
        return jax.jvp(self, (traffic,), (jnp.ones_like(traffic),))

    def has_risen(self, traffic: Float[Array, "*place"], earlier: Float[Array, "*place"]) -> Bool[Array, "*place"]:
        """Return where g is finite, not falling and no less than an `earlier` cost. Just past a pole it is not."""
        cost, slope = self.value_and_slope(traffic)
        rounding = _ROUNDINGS * machine_epsilon(cost) * jnp.abs(cost)
        return jnp.isfinite(cost) & (cost >= earlier - rounding) & ~(slope * traffic < -rounding)

    def integral(self, traffic: Float[Array, "*place"], tolerance: ArrayLike) -> Float[Array, "*place"]:
        """Return H = ∫ g from 0 to the traffic, (2.3) of Luo et al. and (3.2) of Benmansour et al.

        It is ∞ past the limit.
        """
        within = traffic <= self.limit
        return jnp.where(within, integrate(self, jnp.where(within, traffic, 0), tolerance), jnp.inf)

    def inverse(self, cost: Float[Array, "*place"]) -> Float[Array, "*place"]:
        """Return the least traffic at which g reaches `cost`."""
        return bisect(lambda traffic: self(traffic) < cost, jnp.zeros_like(self.limit), self.limit)

    def ends_at_limit(self) -> Bool[Array, "*place"]:
        """Return where g is NaN or ∞ just past the limit."""
        beyond = self(_JUST_PAST * self.limit)
        return jnp.isnan(beyond) | jnp.isposinf(beyond)

    def with_parameters(self, parameters: Any) -> "CostLaw":
        """Return the same law with other parameters."""
        return replace(self, parameters=parameters)

    def with_finite_derivatives(self) -> "CostLaw":
        """Return the same law in a form whose derivatives are not NaN, whatever the parameters hold off the mask."""
        return replace(self, function=_FilledFromMask(self.function), parameters=(self.parameters, self.mask))


def _call_traced(traffic: Array, function_and_parameters: tuple[TracedFunction, Any]) -> Array:
    function, parameters = function_and_parameters
    return function(traffic, parameters)


@dataclass(frozen=True)
class _FilledFromMask:
    """A cost that is given, off the mask, the traffic and the parameters of the first place on it."""

    function: CostFunction

    def __call__(self, traffic: Array, parameters_and_mask: tuple[Any, Array]) -> Array:
        parameters, mask = parameters_and_mask

        def fill(leaf: Any) -> Any:
            return jnp.where(mask, leaf, jnp.ravel(leaf)[mask.argmax()]) if jnp.shape(leaf) == mask.shape else leaf

        traffic, filled = jax.tree.map(fill, (traffic, parameters))
        if any(jnp.shape(leaf) == mask.shape for leaf in jax.tree.leaves(parameters)):
            # An array may have that shape by chance, as a table or a layer's weights may. It must then stay as it is.
            given, changed = (self.function(*lax.stop_gradient((traffic, own))) for own in (parameters, filled))
            is_by_place = jnp.all(jnp.isclose(changed, given, _ROUNDINGS * machine_epsilon(traffic), 0) | ~mask)
            filled = jax.tree.map(
                lambda new, old: old if new is old else jnp.where(is_by_place, new, old), filled, parameters
            )
        return self.function(traffic, filled)


class _Bracket(NamedTuple):
    """The highest traffic up to which g is valid, g there, and the lowest traffic at which it is not (or ∞)."""

    valid: Array
    cost: Array
    invalid: Array


def find_capacity(law: CostLaw) -> tuple[CostLaw, Bool[Array, "*place"]]:
    """Lower the law's limit to the first traffic at which g stops rising, and return also where it falls from there.

    A pole is a capacity, and so is an end past which g is NaN or ∞, as in Greenshields' law. Neither is a fall.
    """

    def check(bracket: _Bracket, share: Array) -> _Bracket:
        traffic = share * law.limit
        rises = law.has_risen(traffic, bracket.cost) & (bracket.invalid == jnp.inf)
        failed = bracket._replace(invalid=jnp.minimum(bracket.invalid, traffic))
        return tree_where(rises, _Bracket(traffic, law(traffic), bracket.invalid), failed)

    start = _Bracket(jnp.zeros_like(law.limit), law.free_flow(), jnp.full_like(law.limit, jnp.inf))
    valid, cost, invalid = fold(check, start, jnp.asarray(_CHECKED_SHARES, law.limit.dtype))
    stops_rising = invalid < jnp.inf
    limit = lax.cond(
        stops_rising.any(),
        lambda: bisect(lambda traffic: law.has_risen(traffic, cost), valid, jnp.where(stops_rising, invalid, valid)),
        lambda: valid,
    )
    is_pole = law(limit) > _POLE_GROWTH * law(limit / 2)
    law = replace(law, limit=limit)
    return law, stops_rising & ~is_pole & ~law.ends_at_limit()


def capacity_tangent(law: CostLaw, is_wanted: Bool[Array, "*place"], tangent: Any) -> Float[Array, "*place"]:
    """Return the tangent of the law's `limit` where it is wanted, and 0 elsewhere, for a tangent of the parameters.

    The capacity is where the user's function stops being finite. JAX cannot differentiate that, so this takes
    differences. The result is NaN if a capacity depends on an array that has too many entries and is not of the places'
    shape.
    """
    with_values, values, tangents = restrict_to_varying(lambda parameters: parameters, law.parameters, tangent)
    total = jnp.zeros_like(law.limit)
    for number, (value, d_value) in enumerate(zip(values, tangents, strict=True)):

        def capacity(change: Array, number: int = number) -> Array:
            varied = [leaf + change if place == number else leaf for place, leaf in enumerate(values)]
            moved = replace(law, parameters=with_values(varied))
            return bisect(lambda traffic: jnp.isfinite(moved(traffic)), law.limit / 2, 2 * law.limit)

        def difference(step: Array, capacity: Any = capacity) -> Array:
            def central() -> Array:
                ahead, behind = lax.map(capacity, jnp.stack([step, -step]))
                return jnp.where(is_wanted, (ahead - behind) / 2, 0)

            return lax.cond(is_wanted.any(), central, lambda: jnp.zeros_like(law.limit))

        size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        step = machine_epsilon(law.limit) ** (1 / 3) * jnp.where(size > 0, size, 1)
        if value.shape in ((), law.limit.shape):
            total += difference(step) / step * d_value
        elif value.size <= _MAX_ENTRIES:
            steps = jnp.diag(step.ravel()).reshape(-1, *value.shape)
            changes = jnp.moveaxis(lax.map(difference, steps), 0, -1)
            total += jnp.matmul(changes, (d_value / step).ravel(), precision="highest")
        else:
            noise = jax.random.uniform(jax.random.key(0), value.shape, value.dtype)
            total += jnp.where(difference(noise * step) == 0, 0, jnp.nan) * d_value.sum()
    return total.astype(law.limit.dtype)
