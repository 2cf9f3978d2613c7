"""A seeded point near a problem's own, where no tie or zero makes a kink."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_SPREAD = 0.01


def random_factors(tree: Any, random: np.random.Generator, most: float = 1 + _SPREAD) -> Any:
    """One for each entry of the tree."""
    return jax.tree.map(lambda leaf: jnp.asarray(most - 2 * _SPREAD * random.uniform(size=np.shape(leaf))), tree)


def scaled(tree: Any, factors: Any) -> Any:
    """What is 0, infinite or not a float stays as it is."""

    def times(leaf: Any, factor: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(jnp.isfinite(leaf), jnp.where(jnp.isfinite(leaf), leaf, 0) * factor, leaf)

    return jax.tree.map(times, tree, factors)
