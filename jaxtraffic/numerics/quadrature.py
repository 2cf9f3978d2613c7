"""Integrals from 0 of a function that acts elementwise, each element with its own adaptive panels."""

from collections.abc import Callable
from typing import NamedTuple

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


def integrate(function: Callable[[Array], Array], upper: Array, tolerance: ArrayLike) -> Array:
    """∫₀ᵘᵖᵖᵉʳ function, for a function that is positive and increasing, to within a relative `tolerance`.

    A smooth function or a power takes one panel; a kink or a nearby pole takes a few dozen.
    """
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
        return _March(
            total=jnp.where(is_rough, march.total, total),
            top=jnp.where(is_rough, march.top, bottom),
            width=jnp.where(is_rough, width / 2, 2 * width),
        )

    whole = jnp.ones_like(upper)
    return upper * lax.while_loop(lambda march: jnp.any(march.top > 0), panel, _March(0 * whole, whole, whole)).total
