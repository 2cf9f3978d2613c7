"""Adaptive Gauss quadrature from 0 of a function that acts elementwise. Each element has its own panels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.tangents import restrict_to_varying

# The substitution s = t⁴ makes √s and a quartic into polynomials, and any other power nearly one.
_SUBSTITUTION_POWER = 4
_GAUSS_POINTS = 13
_LOBATTO_POINTS = 12
# A panel that is this share of the interval is accepted as it is, which bounds the work at a jump or a pole.
_MIN_WIDTH = 2.0**-20
# A panel's error estimate must be this many times below the tolerance, since it may fall short at a kink.
_SAFETY_FACTOR = 32
# The estimate is not asked to fall below this many rounding errors, which is its own noise.
_NOISE_ROUNDINGS = 32
# The relative tolerance for the panels of an integral's derivative.
_TANGENT_TOLERANCE = 1e-10


def _quadrature_rules() -> np.ndarray:
    """Return rows of (node, weight in the integral, weights in two error estimates) on [0, 1].

    The first estimate is the difference from a Lobatto rule, whose node at the end sees a kink that Gauss would miss.
    The second is the same for the first moment: at a kink either may vanish by chance, but hardly both.
    """
    gauss, gauss_weights = legendre.leggauss(_GAUSS_POINTS)
    last = legendre.Legendre.basis(_LOBATTO_POINTS - 1)
    lobatto = np.append(last.deriv().roots().real, 1.0)  # The substitution gives the node at −1 no weight.
    lobatto_weights = 2 / (_LOBATTO_POINTS * (_LOBATTO_POINTS - 1) * last(lobatto) ** 2)
    t = (np.concatenate([gauss, lobatto]) + 1) / 2
    jacobian = _SUBSTITUTION_POWER * t ** (_SUBSTITUTION_POWER - 1) / 2
    integral = jacobian * np.concatenate([gauss_weights, 0 * lobatto_weights])
    error = jacobian * np.concatenate([gauss_weights, -lobatto_weights])
    return np.stack([t**_SUBSTITUTION_POWER, integral, error, error * (2 * t - 1)], axis=1)


_RULES = _quadrature_rules()


class _Panels(NamedTuple):
    """The state of the quadrature, which takes its panels from the upper limit down to 0.

    `top` and `width` are those of the next panel, as shares of the interval, and `total` is the integral above it.
    """

    total: Array
    top: Array
    width: Array
    carry: Any


def integrate(function: Callable[[Array], Array], upper: Array, tolerance: ArrayLike) -> Array:
    """Integrate a positive, monotone function from 0 to `upper`, to within a relative tolerance.

    A smooth function or a power takes one panel, and a kink or a nearby pole takes a few dozen.
    """
    return upper * _adaptive_mean(function, upper, tolerance, lambda *_: None, None)[0]


def integral_tangent(
    function: Callable[[Array, Any], Array], upper: Array, parameters: Any, tangent: Any
) -> Float[Array, ""]:
    """Return the tangent of Σ ∫ function(x, parameters) dx, from 0 to `upper`, for a tangent of the parameters."""
    with_values, values, tangents = restrict_to_varying(lambda parameters: parameters, parameters, tangent)
    total = jnp.zeros((), upper.dtype)
    if values:
        gradient = _integral_gradient(lambda x, values: function(x, with_values(values)), upper, values)
        for slope, leaf in zip(gradient, tangents, strict=True):
            total += (slope * leaf).sum().astype(upper.dtype)
    return total


def _integral_gradient(function: Callable[[Array, Any], Array], upper: Array, parameters: Any) -> Any:
    """Return the gradient of Σ ∫ function(x, parameters) dx by the parameters, on the panels of `integrate`."""

    def add_panel(gradient: Any, bottom: Array, width: Array) -> Any:
        def add_node(gradient: Any, rule: Array) -> Any:
            x = upper * (bottom + width * rule[0])
            weight = upper * width * rule[1]
            term = jax.grad(lambda parameters: (weight * function(x, parameters)).sum())(parameters)
            return jax.tree.map(jnp.add, gradient, term)

        return fold(add_node, gradient, jnp.asarray(_RULES[:_GAUSS_POINTS], upper.dtype))

    zero = jax.tree.map(jnp.zeros_like, parameters)
    return _adaptive_mean(lambda x: function(x, parameters), upper, _TANGENT_TOLERANCE, add_panel, zero)[1]


def _adaptive_mean(
    function: Callable[[Array], Array], upper: Array, tolerance: ArrayLike, visit: Callable[..., Any], carry: Any
) -> tuple[Array, Any]:
    """Return the function's mean from 0 to `upper`, and the carry after `visit(carry, bottom, width)` on each panel.

    A panel that is rejected is visited with a width of 0.
    """
    rules = jnp.asarray(_RULES, upper.dtype)
    allowance = jnp.maximum(tolerance / _SAFETY_FACTOR, _NOISE_ROUNDINGS * machine_epsilon(upper))

    def try_panel(panels: _Panels) -> _Panels:
        width = jnp.minimum(panels.width, panels.top)
        bottom = panels.top - width

        def add_node(sums: list[Array], rule: Array) -> list[Array]:
            node, *weights = rule
            sample = function(upper * (bottom + width * node))
            return [total + weight * sample for total, weight in zip(sums, weights, strict=True)]

        value, *errors = fold(add_node, [jnp.zeros_like(upper)] * 3, rules)
        total = panels.total + width * value
        is_rejected = (width * jnp.maximum(*map(jnp.abs, errors)) > allowance * total) & (width > _MIN_WIDTH)
        is_accepted = ~is_rejected & (width > 0)
        return _Panels(
            total=jnp.where(is_rejected, panels.total, total),
            top=jnp.where(is_rejected, panels.top, bottom),
            width=jnp.where(is_rejected, width / 2, 2 * width),
            carry=visit(panels.carry, jnp.where(is_accepted, bottom, 1), jnp.where(is_accepted, width, 0)),
        )

    one = jnp.ones_like(upper)
    last = lax.while_loop(lambda panels: jnp.any(panels.top > 0), try_panel, _Panels(0 * one, one, one, carry))
    return last.total, last.carry
