"""The discrete problem on a coarser grid, each of whose nodes stands for a square block of the fine grid's nodes."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Bool, Float, Int

from jaxtraffic.numerics.arrays import round_up
from jaxtraffic.numerics.cost_law import CostLaw
from jaxtraffic.numerics.indexing import take
from jaxtraffic.wardrop.discretisation import DiscreteProblem, open_edges_of

# A block has this many nodes along each side.
BLOCK = 4


def coarsen(discrete: DiscreteProblem) -> DiscreteProblem:
    """Return the problem on the coarser grid. A block is open if any of its nodes is, so no passage is lost."""
    law = discrete.cost
    nodes = _representatives(law.mask)
    mask = take(law.mask, nodes)
    areas = jax.tree.map(lambda areas: _blocks(areas).any(axis=(-3, -1)), discrete.areas)
    surcharge = jax.tree.map(lambda own: _blocks(own, jnp.inf).min(axis=(-3, -1)), discrete.surcharge)
    return replace(
        discrete,
        spacing=BLOCK * discrete.spacing,
        origins=discrete.origins // BLOCK,
        areas=discrete.shard_by_origin(areas),
        surcharge=discrete.shard_by_origin(surcharge),
        net_demand=discrete.shard_by_origin(_blocks(discrete.net_demand).sum(axis=(-3, -1))),
        cost=CostLaw(_cost_at_representatives, _SampledLaw(law, nodes), mask, take(law.limit, nodes)),
        can_queue=None if discrete.can_queue is None else take(discrete.can_queue, nodes),
        open_edges=open_edges_of(mask),
    )


def prolong(values: Float[Array, "*batch mx my"], shape: tuple[int, ...]) -> Float[Array, "*batch nx ny"]:
    """Interpolate bilinearly from the centres of the blocks to the nodes of the fine grid, which has that shape."""
    if values.ndim > 2:
        return jax.vmap(lambda field: prolong(field, shape))(values)
    axes = [(jnp.arange(size, dtype=values.dtype) - (BLOCK - 1) / 2) / BLOCK for size in shape]
    return map_coordinates(values, jnp.meshgrid(*axes, indexing="ij"), order=1, mode="nearest")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _SampledLaw:
    """The law on the fine grid, and the indices i and j of the node that stands for each block."""

    law: CostLaw
    nodes: tuple[Int[Array, "mx my"], Int[Array, "mx my"]]


def _cost_at_representatives(intensity: Float[Array, "mx my"], sampled: _SampledLaw) -> Float[Array, "mx my"]:
    """Return the cost of each block. The user's function may hold arrays of the fine grid's shape, so it gets that."""
    nx, ny = sampled.law.mask.shape
    fine = jnp.repeat(jnp.repeat(intensity, BLOCK, axis=0), BLOCK, axis=1)[:nx, :ny]
    return take(sampled.law(fine), sampled.nodes)


def _representatives(mask: Bool[Array, "nx ny"]) -> tuple[Array, Array]:
    """Return the indices i and j of the first open node in each block, or of its first node if none is open."""
    blocks = _blocks(mask).transpose(0, 2, 1, 3)
    first = jnp.argmax(blocks.reshape(*blocks.shape[:2], -1), axis=2).astype(jnp.int32)
    i, j = jnp.indices(first.shape, jnp.int32)
    return BLOCK * i + first // BLOCK, BLOCK * j + first % BLOCK


def _blocks(values: Any, beyond: float = 0) -> Array:
    """Pad the last two axes with the value `beyond`, and split each into the blocks and the nodes within a block."""
    *batch, nx, ny = values.shape
    padding = [(0, 0)] * len(batch) + [(0, round_up(size, BLOCK) - size) for size in (nx, ny)]
    return jnp.pad(values, padding, constant_values=beyond).reshape(
        *batch, -(-nx // BLOCK), BLOCK, -(-ny // BLOCK), BLOCK
    )
