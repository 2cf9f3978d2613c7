"""The Poisson equation on the whole rectangle with no flux through its edge, by cosine transforms.

The transforms are matrix products. On a CPU, `jax.scipy.fft.dctn` and its inverse take 5.8 times as long at 101² nodes,
2.3 times at 501² and 1.2 times at 2001².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


class Poisson(NamedTuple):
    """Solves  Σₖ (u − uₖ) = source  in float32, which halves the time of the matrix products.

    Solve for a correction, whose source tends to zero, and the precision of the answer is not limited by that. The even
    modes are symmetric about the middle and the odd ones antisymmetric, so each kind needs only half of a folded axis.
    """

    modes_x: Float[Array, "parity half_x half_x"]
    modes_y: Float[Array, "parity half_y half_y"]
    inverse_eigenvalues: Float[Array, "parity 2*half_x half_y"]

    @classmethod
    def of(cls, nx: int, ny: int) -> "Poisson":
        """Return the solver for a grid of nx × ny nodes."""
        modes_x, eigenvalues_x = _cosine_modes(nx)
        modes_y, eigenvalues_y = _cosine_modes(ny)
        eigenvalues = eigenvalues_x.reshape(1, -1, 1) + eigenvalues_y[:, None, :]
        return cls(modes_x, modes_y, jnp.where(eigenvalues > 0, 1 / eigenvalues, 0))

    def solve(self, source: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
        """Return the solution whose mean is zero. The source's mean is ignored."""
        nx, ny = source.shape
        along_x = _product(self.modes_x, _fold(source.astype(jnp.float32), 0)).reshape(-1, ny)
        spectrum = _product(_fold(along_x, 1), self.modes_y.mT) * self.inverse_eigenvalues
        along_x = _unfold(_product(spectrum, self.modes_y), 1, ny).reshape(2, -1, ny)
        return _unfold(_product(self.modes_x.mT, along_x), 0, nx).astype(source.dtype)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def _fold(values: Array, axis: int) -> Array:
    """Return the sum and the difference of the first half and the mirrored second. A middle node counts once."""
    size = values.shape[axis]
    first, second = (lax.slice_in_dim(half, 0, (size + 1) // 2, axis=axis) for half in (values, jnp.flip(values, axis)))
    second = jnp.where(lax.broadcasted_iota(jnp.int32, second.shape, axis) < size // 2, second, 0)
    return first[None] + jnp.array([1, -1], values.dtype)[:, None, None] * second[None]


def _unfold(parts: Array, axis: int, size: int) -> Array:
    """Return the array of that size along the axis whose symmetric and antisymmetric parts these are."""
    second = lax.slice_in_dim(parts[0] - parts[1], 0, size // 2, axis=axis)
    return jnp.concatenate([parts[0] + parts[1], jnp.flip(second, axis)], axis)


def _cosine_modes(size: int) -> tuple[Array, Array]:
    """Return the first halves of the second difference's orthonormal eigenvectors, as rows, and its eigenvalues.

    An odd size gets one more odd mode, which is 0.
    """
    place = jnp.arange((size + 1) // 2)
    mode = 2 * place[None] + jnp.arange(2)[:, None]
    unit = jnp.pi / (2 * size)
    # The phase is reduced to one period in integers, so that float32 loses nothing on a large grid.
    phase = mode[..., None] * (2 * place[None, None] + 1) % (4 * size)
    weight = jnp.sqrt((jnp.where(mode > 0, 2, 1) * (mode < size)).astype(jnp.float32) / size)
    modes = weight[..., None] * jnp.cos(unit * phase.astype(jnp.float32))
    return modes, (2 * jnp.sin(unit * mode.astype(jnp.float32))) ** 2
