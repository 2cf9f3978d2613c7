"""The node model of Tampère et al. (2011) with fixed priorities, for all junctions at once, and its transpose.

Each approach passes the same share of all that it would send (FIFO). A link whose supply falls short has a *level*: the
approaches that it holds back each pass that level times their priority.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxtraffic.ctm.fractions import Fraction, closeness, reaches
from jaxtraffic.ctm.wiring import Turns
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.indexing import take


class Settlement(NamedTuple):
    passed: Float[Array, " approach"]  # the share of its demand
    limit: Int[Array, " approach"]  # the link that holds it back, or else the exit
    rounds: Int[Array, ""]


def settle(
    turns: Turns,
    demand: Float[Array, "turn approach"],
    supply: Float[Array, " link"],
    priority: Float[Array, " approach"],
    nothing: Array,
    is_plain: bool,
) -> Settlement:
    """A `plain` one takes the most rounds that any junction could need, so that JAX can differentiate it."""
    total, no_limit = demand.sum(axis=0), len(supply) - 1
    is_used = demand > closeness(demand) * total[None]
    claim = jnp.where(is_used, demand * ratio(priority, total)[None], 0)

    def next_round(state: tuple[Settlement, Array]) -> tuple[Settlement, Array]:
        (passed, limit, rounds), is_open = state
        left = supply - _into_links(turns, jnp.where(is_open, 0, passed)[None] * demand)
        wanted, claims = (_into_links(turns, jnp.where(is_open[None], each, 0)) for each in (demand, claim))
        is_short = reaches(wanted, left) & (claims > 0)
        level = jnp.where(is_short & (left > 0), left, 0) / jnp.where(is_short, claims, 1)

        # Levels only rise as approaches are settled. So one that fits under all of its own is free for good; and a
        # level is final if it is the lowest for all of its open approaches, and none of them is free.
        faced = jnp.where(is_used, take(jnp.where(is_short, level, jnp.inf), turns.target), jnp.inf)
        lowest = faced.min(axis=0)
        tightest = jnp.where((faced == lowest[None]) & (faced < jnp.inf), turns.target, no_limit).min(axis=0)
        allowed = take(level, tightest) * priority
        is_held = is_open & (tightest < no_limit) & reaches(total, allowed)
        objects = is_used & is_open[None] & (~is_held[None] | (faced > lowest[None]))
        is_final = is_held & ~take(take(objects.ravel(), turns.feeder).any(axis=0), tightest)
        passed = jnp.where(is_final, Fraction.of(total, allowed, 1.0, nothing).value, passed)
        return Settlement(passed, jnp.where(is_final, tightest, limit), rounds + 1), is_held & ~is_final

    free = Settlement(jnp.ones_like(total), jnp.full(total.shape, no_limit, jnp.int32), jnp.int32(0))
    start, most_rounds = (free, total > nothing), turns.most_approaches  # each round settles one or more of a node's
    if is_plain:
        return lax.fori_loop(0, most_rounds, lambda _, state: next_round(state), start)[0]
    return lax.while_loop(lambda state: state[1].any() & (state[0].rounds < most_rounds), next_round, start)[0]


def turn_shares(
    turns: Turns, settlement: Settlement, demand: Float[Array, "turn approach"], supply: Array, nothing: Array
) -> Float[Array, "turn approach"]:
    """The share of each turn's demand that passes. From an empty approach a vehicle would, if its own link has room."""
    is_empty = demand.sum(axis=0) <= nothing
    return jnp.where(is_empty[None], take(supply, turns.target) > nothing, settlement.passed[None])


def transposed(
    turns: Turns,
    settlement: Settlement,
    demand: Float[Array, "turn approach"],
    shares: Float[Array, "turn approach"],
    priority: Float[Array, " approach"],
    cotangent: Float[Array, " approach"],
) -> tuple[Array, Array, Array]:
    """From the cotangent of `passed`, those of the demand, the supply and the priorities.

    That of a link's supply is its shadow price: at it, the approaches that the link holds back gain nothing on balance
    from a higher level. A price depends only on those of links that were settled later, so the iteration is finite.
    """
    links = turns.feeder.shape[1]
    is_held = settlement.limit < links - 1
    per_vehicle = ratio(jnp.where(is_held, 1, 0), demand.sum(axis=0))
    holds: Bool[Array, "turn approach"] = is_held[None] & (turns.target == settlement.limit[None])
    weight = jnp.where(holds, (priority * per_vehicle)[None], 0)
    inverse = ratio(1, _into_links(turns, weight * demand))

    def surplus(price: Array) -> Array:
        return cotangent - (take(price, turns.target) * demand).sum(axis=0)

    def correct(_: Array, price: Array) -> Array:
        return price + inverse * _into_links(turns, weight * surplus(price)[None])

    price = lax.fori_loop(jnp.int32(0), settlement.rounds, correct, jnp.zeros(links, demand.dtype))
    gain = jnp.where(is_held, surplus(price) * settlement.passed, 0)
    return -take(price, turns.target) * shares - (gain * per_vehicle)[None], price, ratio(gain, priority)


def _into_links(turns: Turns, values: Float[Array, "turn approach"]) -> Float[Array, " link"]:
    return take(values.ravel(), turns.feeder).sum(axis=0)
