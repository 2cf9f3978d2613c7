"""A routing graph as the kernels hold it. Their arrays over nodes or arcs have the destination as their last axis."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxtraffic.network.elimination import EliminationPlan, plan_elimination
from jaxtraffic.network.routing import RoutingGraph
from jaxtraffic.numerics.arrays import round_up
from jaxtraffic.numerics.pytrees import STATIC

# Arcs are taken this many at a time, so that what is gathered for them stays in the cache; in the wide variant, all.
_ARC_CHUNK = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Graph:
    """The arcs of a routing graph in chunks, and the plan of its elimination.

    The arcs are padded with loops at the dummy node, and the last arc is always such a loop.
    """

    tail: Int[Array, "step chunk"]
    head: Int[Array, "step chunk"]
    plan: EliminationPlan
    links: int = field(metadata=STATIC)

    @classmethod
    def of(cls, routing: RoutingGraph, links: int, is_wide: bool = False) -> "Graph":
        """Plan a routing graph's elimination, and put it on the device. Its first `links` arcs are the real links."""
        padding = round_up(len(routing.tail) + 1, _ARC_CHUNK) - len(routing.tail)
        tail, head = np.pad([routing.tail, routing.head], ((0, 0), (0, padding)), constant_values=routing.dummy)
        chunked = jax.device_put(
            [ends.astype(np.int32).reshape((1, -1) if is_wide else (-1, _ARC_CHUNK)) for ends in (tail, head)]
        )
        return cls(chunked[0], chunked[1], plan_elimination(tail, head, routing.dummy + 1, is_wide), links)

    @property
    def nodes(self) -> int:
        """The number of nodes, with the dummy."""
        return self.plan.nodes

    @property
    def dummy(self) -> int:
        """The index of the node that nothing reaches."""
        return self.plan.nodes - 1

    @property
    def no_arc(self) -> int:
        """The index of the last arc, which stands for none."""
        return self.tail.size - 1

    def on_arcs(self, values: Float[Array, " link"]) -> Float[Array, "step chunk"]:
        """Return the links' values in the arcs' chunks, with 0 on connectors and padding."""
        return jnp.pad(values, (0, self.tail.size - self.links)).reshape(self.tail.shape)

    def on_links(self, values: Float[Array, "step chunk *rest"]) -> Float[Array, "link *rest"]:
        """Return the links' part of values on the arcs."""
        return values.reshape(-1, *values.shape[2:])[: self.links]

    def arc_costs(self, link_cost: Float[Array, " link"]) -> Float[Array, "step chunk"]:
        """Return the cost of each arc, which is 0 on a connector and ∞ on an arc that is not to be used."""
        return jnp.where(self.tail == self.dummy, jnp.inf, self.on_arcs(link_cost))
