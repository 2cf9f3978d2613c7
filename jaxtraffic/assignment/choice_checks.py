"""Whether a stochastic choice is well formed, and whether its travellers can ever arrive."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.assignment.choice import UNREACHABLE, Choice, ExpectedMinimum, Logit, Probit, at_nodes, is_uniform_logit
from jaxtraffic.assignment.costs import LinkCosts
from jaxtraffic.assignment.layout import Layout
from jaxtraffic.assignment.logit import walks_of
from jaxtraffic.assignment.market import Market, Survey
from jaxtraffic.errors import InputError
from jaxtraffic.network.graph import Graph
from jaxtraffic.network.routing import find_cycle
from jaxtraffic.numerics.laws import require_cost_function

if TYPE_CHECKING:
    from jaxtraffic.assignment.problem import Problem

# The smallest β is sought within e^±_SPAN of the inverse of a typical link's cost.
_SPAN, _HALVINGS = 30.0, 24
# A user's φ is tried at these costs, in units of a typical link's.
_TRIAL_COSTS = np.array([0.0, 0.3, 1.0, np.inf])


def with_checked_choice(choice: Any, nodes: int, dtype: np.dtype) -> Choice | None:
    """The choice with arrays of the solver's dtype as its leaves."""
    if choice is None:
        return None
    if not isinstance(choice, Logit | Probit | ExpectedMinimum):
        raise InputError(
            f"the choice is {choice!r}. Give None, Logit(beta), Probit(sigma) or ExpectedMinimum(function)."
        )

    def checked(leaf: Any, is_whole: bool = False) -> Array:
        array = jnp.asarray(leaf)
        if array.shape[:1] not in ((), (nodes,)) or (array.ndim > 1 and not is_whole):
            raise InputError(
                f"a parameter of the choice has the shape {array.shape}. Give one number, or one for each of the "
                f"{nodes} nodes."
            )
        return array if is_whole and not jnp.issubdtype(array.dtype, jnp.floating) else array.astype(dtype)

    if isinstance(choice, Logit):
        return Logit(checked(choice.beta))
    if isinstance(choice, Probit):
        return Probit(checked(choice.sigma))
    require_cost_function(choice.function, "expected minimum", "lambda costs, parameters: -jax.nn.logsumexp(-costs)")
    parameters = jax.tree.map(lambda leaf: checked(leaf, is_whole=True), choice.parameters)
    mask = None if choice.deterministic is None else jnp.broadcast_to(checked(choice.deterministic) != 0, nodes)
    return replace(choice, parameters=parameters, deterministic=mask)


@jax.jit
def is_well_formed(choice: Choice, nodes: Array, typical_cost: Array) -> Bool[Array, " node"]:
    """A single parameter may not be the one that marks a deterministic node."""
    if isinstance(choice, Logit):
        beta = jnp.asarray(choice.beta)
        return jnp.broadcast_to((beta > 0) & ((beta < jnp.inf) | (beta.ndim > 0)), nodes.shape)
    if isinstance(choice, Probit):
        sigma = jnp.asarray(choice.sigma)
        return jnp.broadcast_to((sigma >= 0 if sigma.ndim else sigma > 0) & (sigma < jnp.inf), nodes.shape)
    own = at_nodes(choice, nodes)
    assert isinstance(own, ExpectedMinimum)
    trial = jnp.minimum(typical_cost * jnp.asarray(_TRIAL_COSTS, typical_cost.dtype), UNREACHABLE)
    value, probability = own._expected(jnp.broadcast_to(trial[:, None, None], (len(trial), len(nodes), 1)))
    slack = float(jnp.finfo(value.dtype).eps) ** 0.5
    is_distribution = (probability >= -slack).all(axis=0) & (jnp.abs(probability.sum(axis=0) - 1) < slack)
    return (jnp.isfinite(value) & is_distribution & (probability[-1] < slack))[:, 0] | own._is_deterministic()


def require_choice_model(problem: "Problem", found: Survey) -> None:
    network, choice = problem.network, problem.choice
    is_sound = np.asarray(is_well_formed(choice, np.arange(len(network.node_id)), found.costs.typical))
    if not is_sound.all():
        place = f" at node {network.node_id[is_sound.argmin()]}" if is_sound.any() else ""
        if isinstance(choice, ExpectedMinimum):
            raise InputError(
                f"the function of the choice is no expected minimum{place}: its gradient must be probabilities that "
                f"add up to 1, with 0 for a cost of {UNREACHABLE:g}. Check its signs, and that it does not overflow."
            )
        name, marker = ("beta", "inf") if isinstance(choice, Logit) else ("sigma", "0")
        raise InputError(
            f"{name} is not a positive number{place}. Give one; {marker} marks a deterministic node among others."
        )
    cycle = _free_cycle(problem._layout, np.asarray(_is_always_free(found.costs, found.demand.volume)))
    if cycle:
        nodes = " → ".join(map(str, network.node_id[[*network.from_node[cycle][:20], network.to_node[cycle[-1]]]]))
        raise InputError(
            f"the cycle {nodes} costs nothing, so with a stochastic choice travellers would go round it for ever. Give "
            "its links a cost (a distance_factor does), or if it passes a zone, set through_zones=false."
        )


def _free_cycle(layout: Layout, is_free: np.ndarray) -> list[int]:
    """One that some destination is not on, since a trip ends when it gets there."""
    routing = layout.routing
    cycle, sinks = find_cycle(routing, is_free), routing.zone_sink[layout.destination_zone]
    if not np.isin(sinks, routing.tail[cycle]).all():
        return cycle
    return max((find_cycle(routing.without(routing.tail == sink), is_free) for sink in sinks), key=len)


def endless_cycling(market: Market) -> InputError:
    """The refusal when no start has a sound loading."""
    cause = "travellers would cycle for ever, even on congested links"
    cure = "or give the cheapest cycles a cost (by distance_factor, or through_zones=false)."
    if not isinstance(market.choice, Logit):
        return InputError(f"the choice is too random: {cause}. Make its errors (sigma) smaller, {cure}")
    least = float(_smallest_beta(market.graph, market.costs))
    digits = f"{least:.1f}" if 100 <= least < 1e5 else f"{least:#.3g}"
    value = f"beta = {float(np.asarray(market.choice.beta)):g}" if is_uniform_logit(market.choice) else "beta"
    return InputError(
        f"{value} is too small: {cause}. The smallest beta that works at free flow is {digits}. Use one well above "
        f"that, {cure}"
    )


@jax.jit
def _is_always_free(costs: LinkCosts, volume: Array) -> Bool[Array, " link"]:
    return costs.at(jnp.minimum(volume.sum(), costs.law.limit)) == 0


@jax.jit
def _smallest_beta(graph: Graph, costs: LinkCosts) -> Float[Array, ""]:
    """The β at which the first pivot of the elimination reaches 1."""
    free_flow = costs.at(jnp.zeros_like(costs.fixed))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        works = jnp.all(walks_of(graph, jnp.exp(middle) / costs.typical * free_flow).weight[: graph.nodes] < 1)
        return jnp.where(works, low, middle), jnp.where(works, middle, high)

    span = jnp.full_like(costs.typical, _SPAN)
    return jnp.exp(lax.fori_loop(0, _HALVINGS, halve, (-span, span))[1]) / costs.typical
