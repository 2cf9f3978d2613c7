"""Discrete choice at a node, given as the paper's expected minimum φ. Its gradient holds the probabilities.

The methods take the costs of a node's links on the first axis, shifted so that the least is 0. The other axes run over
nodes and destinations, and the parameters are those of the nodes in hand.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.outcome import STATIC

Costs = Float[Array, "option node column"]
Curvature = Float[Array, "option option node column"]

# The trapezoidal rule over the least perceived cost, in standard deviations. The integrands are entire and die out
# before either end, so the error is below 1e-11 for nodes of up to 16 links.
_SPACING = 0.3
_PERCEIVED = np.arange(-26, 22) * _SPACING
# In standard deviations. A link this much dearer than the best is never seen to be cheaper.
_HOPELESS = 40.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Logit:
    """Independent Gumbel errors: φ(z) = −log Σ exp(−β z) / β.

    Attributes:
        beta: In 1/cost: a number, or one for each node in the order of `Network.node_id`. ∞ makes a node deterministic.
    """

    beta: ArrayLike

    def _is_deterministic(self) -> Bool[Array, " node"]:
        return jnp.isposinf(self.beta)

    def _sharpness(self) -> Float[Array, ""]:
        """The largest β, or its like, of a stochastic node."""
        return jnp.where(self._is_deterministic(), 0, self.beta).max()

    def _no_sharper_than(self, sharpness: Array) -> "Logit":
        return Logit(jnp.where(self._is_deterministic(), self.beta, jnp.minimum(self.beta, sharpness)))

    def _expected(self, costs: Costs) -> tuple[Float[Array, "node column"], Costs]:
        beta = _finite(self.beta, ~self._is_deterministic())
        weights = jnp.exp(-beta[None] * costs)
        total = weights.sum(axis=0)
        return -jnp.log(total) / beta, weights / total[None]

    def _curvature(self, costs: Costs) -> Curvature:
        _, probability = self._expected(costs)
        beta = _finite(self.beta, ~self._is_deterministic())
        return _with_zero_sums(beta[None, None] * probability[:, None] * probability[None, :])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Probit:
    """Independent normal errors on the links that leave a node.

    Attributes:
        sigma: Their standard deviation, in units of cost: a number, or one for each node in the order of
            `Network.node_id`. 0 makes a node deterministic.
    """

    sigma: ArrayLike

    def _is_deterministic(self) -> Bool[Array, " node"]:
        return jnp.equal(self.sigma, 0)

    def _sharpness(self) -> Float[Array, ""]:
        return ratio(1, jnp.asarray(self.sigma)).max()

    def _no_sharper_than(self, sharpness: Array) -> "Probit":
        is_sharper = ratio(1, jnp.asarray(self.sigma)) > sharpness
        return Probit(jnp.where(is_sharper, 1 / sharpness, self.sigma))

    def _expected(self, costs: Costs) -> tuple[Float[Array, "node column"], Costs]:
        # The mean of the minimum is the area between its survival function and that of the best link alone.
        area, mass = self._integrals(
            costs, lambda level, survival, hazard: (survival - ndtr(-level), survival[None] * hazard)
        )
        return _finite(self.sigma, ~self._is_deterministic()) * area, mass / mass.sum(axis=0, keepdims=True)

    def _curvature(self, costs: Costs) -> Curvature:
        ties = self._integrals(
            costs, lambda _, survival, hazard: survival[None, None] * hazard[:, None] * hazard[None, :]
        )
        return _with_zero_sums(ties / _finite(self.sigma, ~self._is_deterministic())[None, None])

    def _integrals(self, costs: Costs, integrand: Callable[[Array, Array, Array], Any]) -> Any:
        """`integrand` takes a level, the chance that all links seem dearer, and each link's hazard rate there."""
        standard = jnp.minimum(costs / _finite(self.sigma, ~self._is_deterministic())[None], _HOPELESS)

        def sample(level: Array) -> Any:
            dearer = ndtr(standard - level)
            density = jnp.exp(-((standard - level) ** 2) / 2) / (2 * np.pi) ** 0.5
            return integrand(level, dearer.prod(axis=0), density / dearer)

        def add(total: Any, level: Array) -> tuple[Any, None]:
            return jax.tree.map(lambda total, value: total + _SPACING * value, total, sample(level)), None

        levels = jnp.asarray(_PERCEIVED, costs.dtype)
        return lax.scan(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(sample, levels[0])), levels)[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ExpectedMinimum:
    """A choice model of your own.

    Attributes:
        function: φ(costs, parameters) for one node: a smooth, concave JAX function that gives a number, and that rises
            by c when all costs do. The costs are those of the node's links, in the network's order and less their
            minimum. Links that do not lead to the destination, and any padding, have a cost of 1e15.
        parameters: A pytree whose leaves are numbers, or have a row for each node in the order of `Network.node_id`.
            `function` is given the node's own.
        deterministic: Whether each node is deterministic instead, or None if none is.
    """

    function: Callable[[Float[Array, " option"], Any], Float[Array, ""]] = field(metadata=STATIC)
    parameters: Any = None
    deterministic: ArrayLike | None = None

    def _is_deterministic(self) -> Bool[Array, " node"]:
        return jnp.asarray(False if self.deterministic is None else self.deterministic, bool)

    def _sharpness(self) -> float:
        return 0.0

    def _no_sharper_than(self, sharpness: Array) -> "ExpectedMinimum":
        return self

    def _expected(self, costs: Costs) -> tuple[Float[Array, "node column"], Costs]:
        value, probability = self._everywhere(jax.value_and_grad, costs)
        return value, jnp.moveaxis(probability, 2, 0)

    def _curvature(self, costs: Costs) -> Curvature:
        return jnp.moveaxis(self._everywhere(jax.hessian, costs), (2, 3), (0, 1))

    def _everywhere(self, derivative: Callable[..., Any], costs: Costs) -> Any:
        at_one = derivative(lambda costs, parameters: jnp.asarray(self.function(costs, parameters), costs.dtype))
        return jax.vmap(jax.vmap(at_one, (1, None)), (1, 0))(costs, self.parameters)


Choice = Logit | Probit | ExpectedMinimum
UNREACHABLE = 1e15


def at_nodes(choice: Choice, nodes: Array) -> Choice:
    """The choice with a row of every parameter for each of these nodes of the network."""
    return jax.tree.map(lambda leaf: leaf[nodes] if leaf.ndim else jnp.broadcast_to(leaf, nodes.shape), choice)


def is_uniform_logit(choice: Choice) -> bool:
    return isinstance(choice, Logit) and jnp.ndim(choice.beta) == 0


def may_be_deterministic(choice: Choice) -> bool:
    return jax.eval_shape(lambda choice: choice._is_deterministic(), choice).ndim > 0


def _finite(parameter: ArrayLike, is_stochastic: Array) -> Float[Array, "node 1"]:
    """A stand-in at deterministic nodes, whose results are not used but must not be NaN."""
    return jnp.where(is_stochastic, parameter, 1)[:, None]


def _with_zero_sums(pairs: Curvature) -> Curvature:
    """φ's Hessian from its entries off the diagonal: adding a constant to all costs changes no probability."""
    is_diagonal = jnp.eye(len(pairs), dtype=bool)[:, :, None, None]
    apart = jnp.where(is_diagonal, 0, pairs)
    return jnp.where(is_diagonal, -apart.sum(axis=0)[None], apart)
