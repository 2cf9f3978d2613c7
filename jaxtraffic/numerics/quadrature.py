"""Integrals from 0 of a function that acts elementwise, each element with its own adaptive panels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from numpy.polynomial import legendre

# The substitution s = t⁴ makes √s and a quartic into polynomials, and any other power nearly one.
_STRETCH = 4
_GAUSS_POINTS, _LOBATTO_POINTS = 13, 12
# As a share of the interval. A panel this narrow is accepted as it is, which bounds the work at a jump or a pole.
_NARROWEST = 2.0**-20
# A panel's estimate is held this far below the tolerance, as it may fall short at a kink; but not below its own noise.
_MARGIN, _NOISE_ROUNDINGS = 32, 32


def _rules() -> np.ndarray:
    """Rows of (node, weight in the integral, weights in two error estimates) on [0, 1].

    The first estimate is the difference from a Lobatto rule, whose node at the end sees a kink that Gauss would miss.
    The second is the same for the first moment: at a kink either may vanish by chance, but hardly both.
    """
    gauss, gauss_weights = legendre.leggauss(_GAUSS_POINTS)
    last = legendre.Legendre.basis(_LOBATTO_POINTS - 1)
    lobatto = np.append(last.deriv().roots().real, 1.0)  # the substitution gives the node at −1 no weight
    lobatto_weights = 2 / (_LOBATTO_POINTS * (_LOBATTO_POINTS - 1) * last(lobatto) ** 2)
    t = (np.concatenate([gauss, lobatto]) + 1) / 2
    jacobian = _STRETCH * t ** (_STRETCH - 1) / 2
    integral = np.concatenate([gauss_weights, 0 * lobatto_weights])
    error = np.concatenate([gauss_weights, -lobatto_weights])
    return np.stack([t**_STRETCH, jacobian * integral, jacobian * error, jacobian * error * (2 * t - 1)], axis=1)


_RULES = _rules()


class _March(NamedTuple):
    """Panels are taken from the upper limit down to 0. `top` and `width` are shares of the interval."""

    total: Array
    top: Array
    width: Array
    carry: Any


def integrate(function: Callable[[Array], Array], upper: Array, tolerance: ArrayLike) -> Array:
    """∫₀ᵘᵖᵖᵉʳ function, for a function that is positive and increasing, to within a relative `tolerance`.

    A smooth function or a power takes one panel; a kink or a nearby pole takes a few dozen.
    """
    return upper * _marched(function, upper, tolerance, lambda *_: None, None)[0]


def integral_gradient(function: Callable[[Array, Any], Array], upper: Array, parameters: Any, tolerance: float) -> Any:
    """The gradient of Σ ∫₀ᵘᵖᵖᵉʳ function(x, parameters) dx by the parameters, on the panels of `integrate`."""

    def add_panel(gradient: Any, bottom: Array, width: Array) -> Any:
        def add_node(gradient: Any, rule: Array) -> tuple[Any, None]:
            place, weight = upper * (bottom + width * rule[0]), upper * width * rule[1]
            own = jax.grad(lambda parameters: (weight * function(place, parameters)).sum())(parameters)
            return jax.tree.map(jnp.add, gradient, own), None

        return lax.scan(add_node, gradient, jnp.asarray(_RULES[:_GAUSS_POINTS], upper.dtype))[0]

    nothing = jax.tree.map(jnp.zeros_like, parameters)
    return _marched(lambda place: function(place, parameters), upper, tolerance, add_panel, nothing)[1]


def _marched(
    function: Callable[[Array], Array], upper: Array, tolerance: ArrayLike, visit: Callable[..., Any], carry: Any
) -> tuple[Array, Any]:
    """The function's mean. `visit(carry, bottom, width)` is given each panel, with no width where it is refused."""
    rules = jnp.asarray(_RULES, upper.dtype)
    allowance = jnp.maximum(tolerance / _MARGIN, _NOISE_ROUNDINGS * float(jnp.finfo(upper.dtype).eps))

    def panel(march: _March) -> _March:
        width = jnp.minimum(march.width, march.top)
        bottom = march.top - width

        def add_node(sums: list[Array], rule: Array) -> tuple[list[Array], None]:
            node, *weights = rule
            sample = function(upper * (bottom + width * node))
            return [total + weight * sample for total, weight in zip(sums, weights, strict=True)], None

        (value, *errors), _ = lax.scan(add_node, [jnp.zeros_like(upper)] * 3, rules)
        total = march.total + width * value
        is_rough = (width * jnp.maximum(*map(jnp.abs, errors)) > allowance * total) & (width > _NARROWEST)
        is_taken = ~is_rough & (width > 0)
        return _March(
            total=jnp.where(is_rough, march.total, total),
            top=jnp.where(is_rough, march.top, bottom),
            width=jnp.where(is_rough, width / 2, 2 * width),
            carry=visit(march.carry, jnp.where(is_taken, bottom, 1), jnp.where(is_taken, width, 0)),
        )

    whole = jnp.ones_like(upper)
    last = lax.while_loop(lambda march: jnp.any(march.top > 0), panel, _March(0 * whole, whole, whole, carry))
    return last.total, last.carry
