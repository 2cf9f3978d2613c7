"""A seeded point near a problem's own, where no tie or zero makes a kink."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# The random factors lie in an interval of twice this width.
_SPREAD = 0.01


def random_factors(tree: Any, random: np.random.Generator, most: float = 1 + _SPREAD) -> Any:
    """Return a random factor near 1, and below `most`, for each entry of the pytree."""
    return jax.tree.map(lambda leaf: jnp.asarray(most - 2 * _SPREAD * random.uniform(size=np.shape(leaf))), tree)


def perturb(tree: Any, factors: Any) -> Any:
    """Multiply a pytree by the factors. An entry that is infinite, or is not a float, stays as it is."""

    def times(leaf: Any, factor: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(jnp.isfinite(leaf), jnp.where(jnp.isfinite(leaf), leaf, 0) * factor, leaf)

    return jax.tree.map(times, tree, factors)
