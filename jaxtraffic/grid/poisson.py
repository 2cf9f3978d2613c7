"""The Poisson equation on the whole rectangle with no flux through its edge, by cosine transforms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


class Poisson(NamedTuple):
    """Solves  Σₖ (u − uₖ) = source  in float32, which halves the time of the matrix products.

    Solve for a correction, whose source tends to zero, and the precision of the answer is not limited by that.
    """

    modes_x: Float[Array, "nx nx"]
    modes_y: Float[Array, "ny ny"]
    inverse_eigenvalues: Float[Array, "nx ny"]

    @classmethod
    def of(cls, nx: int, ny: int) -> "Poisson":
        (modes_x, eigenvalues_x), (modes_y, eigenvalues_y) = _cosine_modes(nx), _cosine_modes(ny)
        eigenvalues = eigenvalues_x[:, None] + eigenvalues_y[None, :]
        return cls(modes_x, modes_y, jnp.where(eigenvalues > 0, 1 / eigenvalues, 0))

    def solve(self, source: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        """The solution with mean zero. The source's mean is ignored."""
        spectrum = _product(self.modes_x, source.astype(jnp.float32), self.modes_y.T) * self.inverse_eigenvalues
        return _product(self.modes_x.T, spectrum, self.modes_y).astype(source.dtype)


def _product(left: Array, middle: Array, right: Array) -> Array:
    return jnp.matmul(jnp.matmul(left, middle, precision=lax.Precision.HIGHEST), right, precision=lax.Precision.HIGHEST)


def _cosine_modes(size: int) -> tuple[Array, Array]:
    """The orthonormal eigenvectors, as rows, and the eigenvalues of the second difference along one axis."""
    index = jnp.arange(size)
    unit = jnp.pi / (2 * size)
    phase = index[:, None] * (2 * index[None, :] + 1) % (4 * size)  # reduced exactly, before it is rounded
    weight = jnp.sqrt(jnp.where(index > 0, 2, 1).astype(jnp.float32) / size)
    modes = weight[:, None] * jnp.cos(unit * phase.astype(jnp.float32))
    return modes, (2 * jnp.sin(unit * index.astype(jnp.float32))) ** 2
