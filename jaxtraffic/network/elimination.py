"""Plan one sparse Gaussian elimination, on the host, that serves every destination and every set of costs.

Over (min, +) the elimination gives shortest distances, and over (+, ×) it solves Markov chains. Nodes go in levels: the
nodes of a level are not adjacent, so its operations can be done in any order, and are packed in chunks for `lax.scan`.

A *slot* holds one entry of the matrix or of its fill. Slot k is the diagonal of node k. The last node is a dummy that
nothing reaches; its slot pads the chunks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Int
from numpy.typing import NDArray

from jaxtraffic.numerics.indexing import rounded_up
from jaxtraffic.numerics.memory import require_memory
from jaxtraffic.numerics.outcome import STATIC

# The most operations to a chunk. Wider ones fall out of the cache, and waste more on padding the narrow levels.
_SWEEP_CHUNK, _FILL_CHUNK = 32, 256
# In the wide variant a chunk holds a level of the mean size, up to so many times more.
_WIDENING = 256
# At the peak of the planning, for each operation of the fill.
_BYTES_PER_FILL = 100


class Sweep(NamedTuple):
    """A triangular solve: `target` takes from `source` by the entry in `slot`, over the pivot of the earlier one."""

    target: Int[Array, "step chunk"]
    source: Int[Array, "step chunk"]
    slot: Int[Array, "step chunk"]
    pivot: Int[Array, "step chunk"]


class Fill(NamedTuple):
    """The factorisation: the slot `target` gains the way through `pivot`, by the slots `inward` and `outward`."""

    target: Int[Array, "step chunk"]
    inward: Int[Array, "step chunk"]
    outward: Int[Array, "step chunk"]
    pivot: Int[Array, "step chunk"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    arc_slot: Int[Array, " arc"]
    fill: Fill
    lower: Sweep
    upper: Sweep
    nodes: int = field(metadata=STATIC)
    slots: int = field(metadata=STATIC)


class _Step(NamedTuple):
    """A node, with its neighbours at the time of its elimination."""

    node: int
    inward: list[int]
    outward: list[int]


def plan_elimination(tail: NDArray, head: NDArray, nodes: int, is_wide: bool) -> Plan:
    """`nodes` counts the dummy. Arcs that are not to be used loop at it."""
    lower, upper, fill = [], [], []
    for level in _levels(tail, head, nodes):
        pivot = np.array([step.node for step in level])
        ins, inward = _flattened([step.inward for step in level])
        outs, outward = _flattened([step.outward for step in level])
        lower.append(np.stack([inward, np.repeat(pivot, ins)]))
        upper.append(np.stack([np.repeat(pivot, outs), outward]))
        # Each inward neighbour is paired with the run of `outward` that belongs to its pivot.
        runs, run_starts = np.repeat(outs, ins), np.repeat(np.cumsum(outs) - outs, ins)
        partner = np.arange(runs.sum()) + np.repeat(run_starts - (np.cumsum(runs) - runs), runs)
        fill.append(np.vstack([np.repeat(lower[-1], runs, axis=1), outward[partner]]))

    entries = np.sort(np.concatenate([row * nodes + column for row, column in lower + upper]))

    def slot(row: NDArray, column: NDArray) -> NDArray:
        return np.where(row == column, row, nodes + np.searchsorted(entries, row * nodes + column))

    dummy, widening = nodes - 1, _WIDENING if is_wide else 1
    in_fill, in_sweeps = _chunk(fill, widening * _FILL_CHUNK), _chunk(lower + upper, widening * _SWEEP_CHUNK)
    return Plan(
        arc_slot=jax.device_put(slot(tail.astype(np.int64), head).astype(np.int32)),
        fill=Fill(*_packed([[slot(i, j), slot(i, k), slot(k, j), k] for i, k, j in fill], in_fill, dummy)),
        lower=Sweep(*_packed([[i, k, slot(i, k), k] for i, k in lower], in_sweeps, dummy)),
        upper=Sweep(*_packed([[k, j, slot(k, j), k] for k, j in reversed(upper)], in_sweeps, dummy)),
        nodes=nodes,
        slots=nodes + len(entries),
    )


def _levels(tail: NDArray, head: NDArray, nodes: int) -> Iterator[list[_Step]]:
    """Independent sets of the nodes that make the least fill, by Markowitz's count."""
    inward: list[set[int]] = [set() for _ in range(nodes)]
    outward: list[set[int]] = [set() for _ in range(nodes)]
    for start, end in zip(tail.tolist(), head.tolist(), strict=True):
        if start != end:
            outward[start].add(end)
            inward[end].add(start)
    counts = np.array([len(ins) * len(outs) for ins, outs in zip(inward, outward, strict=True)], float)
    operations = 0
    while (least := counts.min()) < np.inf:
        # Taking more than the very least makes for fewer levels, at little cost in fill.
        candidates = np.flatnonzero(counts <= 2 * least + 4)
        level, touched = [], set[int]()
        for node in candidates[np.argsort(counts[candidates], kind="stable")].tolist():
            if node in touched:
                continue
            ins, outs = inward[node], outward[node]
            level.append(_Step(node, sorted(ins), sorted(outs)))
            touched |= ins | outs
            operations += len(ins) * len(outs)
            counts[node] = np.inf
            for neighbours, sets, gained in (ins, outward, outs), (outs, inward, ins):
                for neighbour in neighbours:
                    sets[neighbour] |= gained
                    sets[neighbour] -= {node, neighbour}
        for node in touched:
            counts[node] = len(inward[node]) * len(outward[node])
        if operations > nodes * _FILL_CHUNK:
            require_memory(
                _BYTES_PER_FILL * operations, "the network's elimination", "Use a smaller or less densely knit network."
            )
        yield level


def _flattened(lists: list[list[int]]) -> tuple[NDArray, NDArray]:
    """The lists' lengths, and their items end to end."""
    return np.array([len(items) for items in lists]), np.array([item for items in lists for item in items], np.int64)


def _chunk(levels: list[NDArray], widest: int) -> int:
    mean = sum(level.shape[1] for level in levels) // len(levels)
    return min(widest, 1 << max(mean, 2).bit_length())


def _packed(levels: list[list[NDArray]], width: int, padding: int) -> list[Array]:
    """The levels' columns in chunks, [step, chunk], none of which spans two levels."""
    padded = [
        np.pad(level, ((0, 0), (0, rounded_up(len(level[0]), width) - len(level[0]))), constant_values=padding)
        for level in levels
    ]
    columns = np.concatenate(padded, axis=1, dtype=np.int32, casting="same_kind")
    return jax.device_put(list(columns.reshape(4, -1, width) if columns.size else np.full((4, 1, width), padding, "i")))
