"""Keep JAX from differentiating a solver's iterations."""

from typing import Any, TypeVar

import jax

Tree = TypeVar("Tree")


def without_derivatives(tree: Tree, solver: str) -> Tree:
    """Forward mode would otherwise go through the iterations, and give a number that is not the equilibrium's."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise NotImplementedError(f"`{solver}` has no derivative rule.")

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)
