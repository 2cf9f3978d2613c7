"""The node model of Tampère et al. (2011) with fixed priorities, for all junctions at once, and its transpose.

It extends the junction solutions (H5a) to (H5c) to any number of links. Each approach passes the same share of its
demand for every turn (FIFO). A link whose supply falls short has a *level*: each approach that the link constrains
passes that level times its priority.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.ctm.scheme.limits import LimitedShare, reaches, tie_tolerance
from jaxtraffic.ctm.scheme.topology import Turns
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.indexing import take
from jaxtraffic.numerics.pytrees import Tree


class NodeSolution(NamedTuple):
    """The solution of the node model at all junctions.

    Attributes:
        passed: The share of each approach's demand that passes.
        binding_link: The link whose supply constrains each approach, or the exit if none does.
        rounds: The number of rounds that were taken.
    """

    passed: Float[Array, " approach"]
    binding_link: Int[Array, " approach"]
    rounds: Int[Array, ""]


def solve_node_model(
    turns: Turns,
    demand: Float[Array, "turn approach"],
    supply: Float[Array, " link"],
    priority: Float[Array, " approach"],
    negligible: Array,
    is_plain: bool,
) -> NodeSolution:
    """Share the links' supply among the approaches, in rounds that each decide at least one approach of every node.

    The `plain` variant takes as many rounds as any junction could need, so that JAX can differentiate it.
    """
    total = demand.sum(axis=0)
    exit_link = len(supply) - 1
    is_used = demand > tie_tolerance(demand) * total[None]
    # A draining road never quite empties, and the derivative of a quotient by its last traces would overflow.
    turn_priority = jnp.where(is_used, demand * safe_divide(priority, jnp.where(total > negligible, total, 0))[None], 0)

    def next_round(state: tuple[NodeSolution, Array]) -> tuple[NodeSolution, Array]:
        (passed, binding_link, rounds), is_undecided = state
        remaining = supply - _sum_into_links(turns, jnp.where(is_undecided, 0, passed)[None] * demand)
        wanted = _sum_into_links(turns, jnp.where(is_undecided[None], demand, 0))
        competing = _sum_into_links(turns, jnp.where(is_undecided[None], turn_priority, 0))
        is_short = reaches(wanted, remaining) & (competing > 0)
        level = jnp.where(is_short & (remaining > 0), remaining, 0) / jnp.where(is_short, competing, 1)

        # Levels only rise as approaches are decided. So an approach that fits under the levels of all its turns is
        # unconstrained for good. A level is final if it constrains all of its undecided approaches, as their lowest.
        turn_level = jnp.where(is_used, take(jnp.where(is_short, level, jnp.inf), turns.target), jnp.inf)
        lowest = turn_level.min(axis=0)
        tightest = jnp.where((turn_level == lowest[None]) & (turn_level < jnp.inf), turns.target, exit_link).min(axis=0)
        allowed = take(level, tightest) * priority
        is_constrained = is_undecided & (tightest < exit_link) & reaches(total, allowed)
        raises_level = is_used & is_undecided[None] & (~is_constrained[None] | (turn_level > lowest[None]))
        is_final = is_constrained & ~take(take(raises_level.ravel(), turns.incoming).any(axis=0), tightest)
        passed = jnp.where(is_final, LimitedShare.of(total, allowed, 1.0, negligible).value, passed)
        return NodeSolution(passed, jnp.where(is_final, tightest, binding_link), rounds + 1), is_constrained & ~is_final

    unconstrained = NodeSolution(jnp.ones_like(total), jnp.full(total.shape, exit_link, jnp.int32), jnp.int32(0))
    start = unconstrained, total > negligible
    max_rounds = turns.max_approaches

    def all_rounds() -> NodeSolution:
        return lax.fori_loop(0, max_rounds, lambda _, state: next_round(state), start)[0]

    def needed_rounds() -> NodeSolution:
        return lax.while_loop(lambda state: state[1].any() & (state[0].rounds < max_rounds), next_round, start)[0]

    return all_rounds() if is_plain else _by_platform(turns, needed_rounds, all_rounds)


def turn_shares(
    turns: Turns, nodes: NodeSolution, demand: Float[Array, "turn approach"], supply: Array, negligible: Array
) -> Float[Array, "turn approach"]:
    """Return the share of each turn's demand that passes. At an empty approach it is 1 if the turn's link has room."""
    is_empty = demand.sum(axis=0) <= negligible
    return jnp.where(is_empty[None], take(supply, turns.target) > negligible, nodes.passed[None])


def node_model_transposed(
    turns: Turns,
    nodes: NodeSolution,
    demand: Float[Array, "turn approach"],
    shares: Float[Array, "turn approach"],
    priority: Float[Array, " approach"],
    passed_bar: Float[Array, " approach"],
) -> tuple[Array, Array, Array]:
    """Return the cotangents of the demand, the supply and the priorities, given that of `passed`.

    That of a link's supply is its shadow price, at which the approaches that it constrains gain nothing on balance from
    a higher level. A price depends only on those of links that were decided later, so the iteration is finite.
    """
    links = turns.incoming.shape[1]
    is_constrained = nodes.binding_link < links - 1
    per_vehicle = safe_divide(jnp.where(is_constrained, 1, 0), demand.sum(axis=0))
    is_binding: Bool[Array, "turn approach"] = is_constrained[None] & (turns.target == nodes.binding_link[None])
    weight = jnp.where(is_binding, (priority * per_vehicle)[None], 0)
    inverse = safe_divide(1, _sum_into_links(turns, weight * demand))

    def surplus(price: Array) -> Array:
        return passed_bar - (take(price, turns.target) * demand).sum(axis=0)

    def correct(_: Array, price: Array) -> Array:
        return price + inverse * _sum_into_links(turns, weight * surplus(price)[None])

    zero = jnp.zeros(links, demand.dtype)
    price = _by_platform(
        turns,
        lambda: lax.fori_loop(jnp.int32(0), nodes.rounds, correct, zero),
        lambda: lax.fori_loop(0, turns.max_approaches, correct, zero),
    )
    gain = jnp.where(is_constrained, surplus(price) * nodes.passed, 0)
    return -take(price, turns.target) * shares - (gain * per_vehicle)[None], price, safe_divide(gain, priority)


def _by_platform(turns: Turns, needed_rounds: Callable[[], Tree], all_rounds: Callable[[], Tree]) -> Tree:
    """Take only the rounds that are needed on a CPU. A GPU takes all, or it would wait for the host in every step."""
    return all_rounds() if turns.is_wide else lax.platform_dependent(cpu=needed_rounds, default=all_rounds)


def _sum_into_links(turns: Turns, values: Float[Array, "turn approach"]) -> Float[Array, " link"]:
    return take(values.ravel(), turns.incoming).sum(axis=0)
