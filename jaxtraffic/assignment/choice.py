"""Discrete choice at a node, given as the paper's expected minimum φ of the perceived costs.

The users' classes have only private methods, and the functions below them are what the solvers call. Those take the
costs of a node's links on the first axis, shifted so that the least is 0. The other axes run over nodes and
destinations, and the choice's parameters are those of the nodes in hand, from `at_nodes`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxtraffic.assignment.layout import option_counts
from jaxtraffic.errors import InputError
from jaxtraffic.network.routing import RoutingGraph
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.indexing import fold
from jaxtraffic.numerics.pytrees import FUNCTION, register_with_functions
from jaxtraffic.numerics.traced_function import require_two_arguments, trace_function

Costs = Float[Array, "option node column"]
Hessian = Float[Array, "option option node column"]

# This is the cost of a link that does not lead to the destination. Unlike ∞, it can be subtracted from itself.
UNREACHABLE = 1e15
# A user's φ is checked at these costs, in units of a typical link's.
TRIAL_COSTS = np.array([0.0, 0.3, 1.0, np.inf])
# Probit's integrals use the trapezoidal rule over the least perceived cost, at these points in standard deviations. The
# integrands are entire and die out before either end, so the error is below 1e-11 for nodes of up to 16 links.
_PROBIT_SPACING = 0.3
_PROBIT_POINTS = np.arange(-26, 22) * _PROBIT_SPACING
# A link that is this many standard deviations dearer than the best is never perceived to be cheaper.
_MAX_DEVIATIONS = 40.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Logit:
    """A choice with independent Gumbel errors, for which φ(z) = −log Σ exp(−β z) / β.

    Attributes:
        beta: In 1/cost: a number, or one for each node in the order of `Network.node_id`. ∞ makes a node deterministic.
    """

    beta: ArrayLike

    def _is_deterministic(self) -> Bool[Array, " node"]:
        return jnp.isposinf(self.beta)

    def _largest_beta(self) -> Float[Array, ""]:
        return jnp.where(self._is_deterministic(), 0, self.beta).max()

    def _with_max_beta(self, max_beta: Array) -> "Logit":
        return Logit(jnp.where(self._is_deterministic(), self.beta, jnp.minimum(self.beta, max_beta)))

    def _expected_minimum(self, costs: Costs) -> tuple[Float[Array, "node column"], Costs]:
        beta = _where_stochastic(self, self.beta)
        weights = jnp.exp(-beta[None] * costs)
        total = weights.sum(axis=0)
        return -jnp.log(total) / beta, weights / total[None]

    def _hessian(self, costs: Costs) -> Hessian:
        _, probability = self._expected_minimum(costs)
        beta = _where_stochastic(self, self.beta)
        return _fill_diagonal(beta[None, None] * probability[:, None] * probability[None, :])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Probit:
    """A choice with independent normal errors on the links that leave a node.

    Attributes:
        sigma: Their standard deviation, in units of cost: a number, or one for each node in the order of
            `Network.node_id`. 0 makes a node deterministic.
    """

    sigma: ArrayLike

    def _is_deterministic(self) -> Bool[Array, " node"]:
        return jnp.equal(self.sigma, 0)

    def _largest_beta(self) -> Float[Array, ""]:
        return safe_divide(1, jnp.asarray(self.sigma)).max()

    def _with_max_beta(self, max_beta: Array) -> "Probit":
        return Probit(jnp.where(safe_divide(1, jnp.asarray(self.sigma)) > max_beta, 1 / max_beta, self.sigma))

    def _expected_minimum(self, costs: Costs) -> tuple[Float[Array, "node column"], Costs]:
        # The mean of the minimum is the area between its survival function and that of the best link alone.
        area, mass = self._integrate(
            costs, lambda level, survival, hazard: (survival - ndtr(-level), survival[None] * hazard)
        )
        return _where_stochastic(self, self.sigma) * area, mass / mass.sum(axis=0, keepdims=True)

    def _hessian(self, costs: Costs) -> Hessian:
        ties = self._integrate(
            costs, lambda _, survival, hazard: survival[None, None] * hazard[:, None] * hazard[None, :]
        )
        return _fill_diagonal(ties / _where_stochastic(self, self.sigma)[None, None])

    def _integrate(self, costs: Costs, integrand: Callable[[Array, Array, Array], Any]) -> Any:
        """Integrate a function of a level, the chance that all links seem dearer, and each link's hazard rate there."""
        standard = jnp.minimum(costs / _where_stochastic(self, self.sigma)[None], _MAX_DEVIATIONS)

        def sample(level: Array) -> Any:
            dearer = ndtr(standard - level)
            density = jnp.exp(-((standard - level) ** 2) / 2) / (2 * np.pi) ** 0.5
            return integrand(level, dearer.prod(axis=0), density / dearer)

        def add(total: Any, level: Array) -> Any:
            return jax.tree.map(lambda total, value: total + _PROBIT_SPACING * value, total, sample(level))

        levels = jnp.asarray(_PROBIT_POINTS, costs.dtype)
        return fold(add, jax.tree.map(jnp.zeros_like, jax.eval_shape(sample, levels[0])), levels)


@register_with_functions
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

    function: Callable[[Float[Array, " option"], Any], Float[Array, ""]] = field(metadata=FUNCTION)
    parameters: Any = None
    deterministic: ArrayLike | None = None

    def _is_deterministic(self) -> Bool[Array, " node"]:
        return jnp.asarray(False if self.deterministic is None else self.deterministic, bool)

    def _largest_beta(self) -> float:
        return 0.0

    def _with_max_beta(self, max_beta: Array) -> "ExpectedMinimum":
        return self

    def _expected_minimum(self, costs: Costs) -> tuple[Float[Array, "node column"], Costs]:
        value, probability = self._at_every_node(jax.value_and_grad, costs)
        return value, jnp.moveaxis(probability, 2, 0)

    def _hessian(self, costs: Costs) -> Hessian:
        return jnp.moveaxis(self._at_every_node(jax.hessian, costs), (2, 3), (0, 1))

    def _at_every_node(self, derivative: Callable[..., Any], costs: Costs) -> Any:
        at_one = derivative(lambda costs, parameters: jnp.asarray(self.function(costs, parameters), costs.dtype))
        return jax.vmap(jax.vmap(at_one, (1, None)), (1, 0))(costs, self.parameters)


Choice = Logit | Probit | ExpectedMinimum


def expected_minimum(choice: Choice, costs: Costs) -> tuple[Float[Array, "node column"], Costs]:
    """Return the expected minimum φ, (15) of the paper, and its gradient, which is the choice probabilities (17)."""
    return choice._expected_minimum(costs)


def expected_minimum_hessian(choice: Choice, costs: Costs) -> Hessian:
    """Return the Hessian of φ, which is the derivative of the choice probabilities by the costs."""
    return choice._hessian(costs)


def is_deterministic(choice: Choice) -> Bool[Array, " node"]:
    """Return whether each node makes a deterministic choice, as in §4.2 of the paper."""
    return choice._is_deterministic()


def may_be_deterministic(choice: Choice) -> bool:
    """Return whether the choice has a parameter for each node, without which no node can be deterministic."""
    return jax.eval_shape(is_deterministic, choice).ndim > 0


def is_uniform_logit(choice: Choice) -> bool:
    """Return whether the choice is logit with one β for all nodes."""
    return isinstance(choice, Logit) and jnp.ndim(choice.beta) == 0


def largest_beta(choice: Choice) -> ArrayLike:
    """Return the largest β of a stochastic node. For probit that is 1/σ, and for a user's own choice it is 0."""
    return choice._largest_beta()


def with_max_beta(choice: Choice, max_beta: Array) -> Choice:
    """Return the choice with the β of every stochastic node lowered to at most `max_beta`."""
    return choice._with_max_beta(max_beta)


def at_nodes(choice: Choice, nodes: Array) -> Choice:
    """Return the choice with a row of every parameter for each of these nodes of the network."""

    def rows(parameters: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[nodes] if leaf.ndim else jnp.broadcast_to(leaf, nodes.shape), parameters)

    if isinstance(choice, ExpectedMinimum):  # What its function closes over is the same at all nodes.
        return replace(choice, parameters=rows(choice.parameters), deterministic=rows(choice.deterministic))
    return rows(choice)


def check_choice(choice: Any, nodes: int, routing: RoutingGraph, dtype: np.dtype) -> Choice | None:
    """Return the user's choice with arrays of the solver's dtype and any function traced, or raise an `InputError`."""
    if choice is None:
        return None
    if not isinstance(choice, Logit | Probit | ExpectedMinimum):
        raise InputError(
            f"the choice is {choice!r}. Give None, Logit(beta), Probit(sigma) or ExpectedMinimum(function)."
        )

    def check(leaf: Any, is_free_form: bool = False) -> Array:
        array = jnp.asarray(leaf)
        if array.shape[:1] not in ((), (nodes,)) or (array.ndim > 1 and not is_free_form):
            raise InputError(
                f"a parameter of the choice has the shape {array.shape}. Give one number, or one for each of the "
                f"{nodes} nodes."
            )
        return array if is_free_form and not jnp.issubdtype(array.dtype, jnp.floating) else array.astype(dtype)

    if isinstance(choice, Logit):
        return Logit(check(choice.beta))
    if isinstance(choice, Probit):
        return Probit(check(choice.sigma))
    require_two_arguments(choice.function, "expected minimum", "lambda costs, parameters: -jax.nn.logsumexp(-costs)")
    parameters = jax.tree.map(lambda leaf: check(leaf, is_free_form=True), choice.parameters)
    mask = None if choice.deterministic is None else jnp.broadcast_to(check(choice.deterministic) != 0, nodes)
    of_one_node = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), parameters)
    counts = sorted({len(TRIAL_COSTS), *option_counts(routing).tolist()} - {0})
    signatures = [(jax.ShapeDtypeStruct((count,), dtype), of_one_node) for count in counts]
    return ExpectedMinimum(trace_function(choice.function, "expected minimum", *signatures), parameters, mask)


def _where_stochastic(choice: Choice, parameter: ArrayLike) -> Float[Array, "node 1"]:
    """Return the parameter, with 1 at deterministic nodes, whose results are not used but must not be NaN."""
    return jnp.where(is_deterministic(choice), 1, parameter)[:, None]


def _fill_diagonal(off_diagonal: Hessian) -> Hessian:
    """Complete the Hessian of φ so that its rows sum to 0, since adding to all costs changes no probability."""
    is_diagonal = jnp.eye(len(off_diagonal), dtype=bool)[:, :, None, None]
    off_diagonal = jnp.where(is_diagonal, 0, off_diagonal)
    return jnp.where(is_diagonal, -off_diagonal.sum(axis=0)[None], off_diagonal)
