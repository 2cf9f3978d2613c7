"""Conjugate gradients on I + q H q, the system of a Newton step between two convex terms of which one is diagonal."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.derivatives import self_adjoint

_MOST_PRODUCTS = 5000


class Iterate(NamedTuple):
    solution: Float[Array, " n"]  # y
    image: Float[Array, " n"]  # H q y, which gives the step where q is too small to divide by
    residual: Float[Array, " n"]
    direction: Float[Array, " n"]
    products: Int[Array, ""]


def conjugate_gradients(
    hessian: Callable[[Array], Array],
    scale: Float[Array, " n"],
    right: Float[Array, " n"],
    tolerance: ArrayLike,
    max_products: ArrayLike,
) -> Iterate:
    """Solve (I + q H q) y = `right` to a relative `tolerance`. q is `scale`, and H is semidefinite.

    There is no preconditioner: a diagonal one scatters the many eigenvalues that are near 1, and doubles the work.
    """

    def size(residual: Array) -> Array:
        return (residual**2).sum()

    def goes_on(state: Iterate) -> Array:
        return (size(state.residual) > tolerance**2 * size(right)) & (state.products < max_products)

    def step(state: Iterate) -> Iterate:
        image = hessian(scale * state.direction)
        product = state.direction + scale * image
        length = ratio(size(state.residual), (state.direction * product).sum())
        residual = state.residual - length * product
        return Iterate(
            solution=state.solution + length * state.direction,
            image=state.image + length * image,
            residual=residual,
            direction=residual + size(residual) / size(state.residual) * state.direction,
            products=state.products + 1,
        )

    zero = jnp.zeros_like(right)
    return lax.while_loop(goes_on, step, Iterate(zero, zero, right, right, jnp.int32(0)))


def solved_or_nan(hessian: Callable[[Array], Array], scale: Array, right: Array, tolerance: Array) -> Array:
    """The y of `conjugate_gradients`, for a derivative: JAX can transpose it. NaN if the tolerance is missed."""

    def solve(right: Array) -> Array:
        size = jnp.abs(right).max()
        found = conjugate_gradients(hessian, scale, ratio(right, size), tolerance, _MOST_PRODUCTS)
        is_met = size * jnp.linalg.norm(found.residual) <= 2 * tolerance * jnp.linalg.norm(right)
        return jnp.where(is_met, size * found.solution, jnp.nan)

    return self_adjoint(solve, right)
