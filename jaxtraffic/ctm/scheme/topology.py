"""Where the kernels keep the vehicles, and how those places are joined.

A *suffix* is a link together with all of a path that comes after it. Paths that end alike share their suffixes, which
is exact, and leaves Sioux Falls with an eightieth of the paper's cells × commodities. Each suffix has a *slot* in each
cell of its link. The slots are stored in an array [layer, row], whose rows are cells. The suffixes of a link lie in
different layers, and its cells are repeated in as many blocks of rows as they need. Within a link, traffic then moves
by a shift of the rows, with no gather or scatter.

An *approach* is the last cell of a link or the first buffer of an origin, and the last approach is a dummy. A *turn*
leads from an approach into a link or to the exit, which counts as the link after the last. A *sending slot* is a slot
of an approach: the end of a suffix, or a path's own place in its buffer. A *commodity* of the buffers is a path, in the
order [path, trip], and after those comes each origin's background if there is any.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from jaxtraffic.core.memory import require_memory
from jaxtraffic.ctm.preprocessing.background import EXIT
from jaxtraffic.network.alternatives import Path
from jaxtraffic.numerics.indexing import ranks_within
from jaxtraffic.numerics.pytrees import STATIC

# The number of layers is the one of these that makes a step cheapest.
_LAYER_COUNTS = (1, 2, 4, 8, 16)
# A row costs as much time as this many slots, for its gather and its scatter.
_ROW_COST = 6
# The arrays of a single step take at least this many bytes for each slot.
_BYTES_PER_SLOT = 32

# These are layers and rows. A single index would need the array flattened, whose shift XLA would not vectorise.
Slots = tuple[Int[Array, " slot"], Int[Array, " slot"]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Turns:
    """The turns of all nodes. A *flattened* turn is an index into `target.ravel()`.

    Attributes:
        target: The link that each turn of each approach leads into. It is padded with the exit.
        incoming: The flattened turns into each link and the exit. It is padded with a turn of the dummy approach.
        max_approaches: The largest number of approaches of any one node.
        is_wide: Whether the node model always takes that many rounds, even on a CPU.
    """

    target: Int[Array, "turn approach"]
    incoming: Int[Array, "incoming link"]
    max_approaches: int = field(metadata=STATIC)
    is_wide: bool = field(default=False, metadata=STATIC)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Topology:
    """The index arrays by which the kernels move vehicles.

    Attributes:
        row_cell: The cell of each row of slots.
        first_cell: The first cell of each link.
        last_cell: The last cell of each link.
        is_last: Whether each cell is the last of its link.
        end_slot: The last slot of each suffix.
        sender_turn: The flattened turn that each sending slot takes.
        sender_next: The slot that it leads to. The exit is in a layer past the last.
        commodity_origin: The origin of each commodity.
        turns: The tables of the node model.
        split_turn: The flattened turn of each of the background's split ratios.
        layers: The number of layers of slots.
        buffers: The number of buffers at each origin.
    """

    row_cell: Int[Array, " row"]
    first_cell: Int[Array, " link"]
    last_cell: Int[Array, " link"]
    is_last: Bool[Array, " cell"]
    end_slot: Slots
    sender_turn: Int[Array, " sender"]
    sender_next: Slots
    commodity_origin: Int[Array, " commodity"]
    turns: Turns
    split_turn: Int[Array, " split"]
    layers: int = field(metadata=STATIC)
    buffers: int = field(metadata=STATIC)

    @property
    def links(self) -> int:
        """The number of links."""
        return len(self.first_cell)

    @property
    def origins(self) -> int:
        """The number of origins."""
        return self.turns.target.shape[1] - self.links - 1

    @property
    def suffixes(self) -> int:
        """The number of suffixes."""
        return len(self.end_slot[0])

    @property
    def paths(self) -> int:
        """The number of paths, with the padding that gives all trips equally many."""
        return len(self.sender_turn) - self.suffixes

    @property
    def has_background(self) -> bool:
        """Whether any traffic follows split ratios."""
        return len(self.split_turn) > 0


def build_topology(
    cells: NDArray,
    approach_node: NDArray,
    paths: list[list[Path]],
    trip_origin: NDArray,
    background_turns: list[tuple[int, int]],
    buffers: int,
) -> Topology:
    """Return the topology of links cut into `cells`. Each background turn is an approach and a link or `EXIT`."""
    links = len(cells)
    origins = len(approach_node) - links
    width = max(map(len, paths), default=1)
    suffixes: dict[tuple[int, int], int] = {}
    path_suffix: NDArray = np.full((width, len(paths)), EXIT)
    for trip, trip_paths in enumerate(paths):
        for number, path in enumerate(trip_paths):
            suffix = EXIT
            for link in reversed(path):
                suffix = suffixes.setdefault((link, suffix), len(suffixes))
            path_suffix[number, trip] = suffix
    suffix_link, suffix_next = np.array(list(suffixes), int).reshape(-1, 2).T
    path_origin = np.tile(trip_origin, width)
    path_suffix = path_suffix.ravel()

    first_cell = np.cumsum(cells) - cells
    layers, row_cell, first_slot = _arrange_slots(suffix_link, cells, first_cell)
    approach = np.concatenate([suffix_link, np.where(path_suffix == EXIT, links + origins, links + path_origin)])
    onward = np.concatenate([suffix_next, path_suffix])
    sender_turns = zip(approach.tolist(), np.append(suffix_link, EXIT)[onward].tolist(), strict=True)
    turns, flattened = build_turns([*sender_turns, *background_turns], links, approach_node)

    def as_slots(flattened: NDArray) -> Slots:
        return _to_indices(flattened // len(row_cell)), _to_indices(flattened % len(row_cell))

    return Topology(
        row_cell=_to_indices(row_cell),
        first_cell=_to_indices(first_cell),
        last_cell=_to_indices(first_cell + cells - 1),
        is_last=jax.device_put(np.isin(np.arange(cells.sum()), first_cell + cells - 1)),
        end_slot=as_slots(first_slot + cells[suffix_link] - 1),
        sender_turn=_to_indices(flattened[: len(approach)]),
        sender_next=as_slots(np.append(first_slot, layers * len(row_cell))[onward]),
        commodity_origin=_to_indices(np.concatenate([path_origin, np.arange(origins if background_turns else 0)])),
        turns=turns,
        split_turn=_to_indices(flattened[len(approach) :]),
        layers=layers,
        buffers=buffers,
    )


def build_turns(pairs: list[tuple[int, int]], links: int, approach_node: NDArray) -> tuple[Turns, NDArray]:
    """Return the tables for these pairs of an approach and a link or `EXIT`, and the flattened turn of each pair."""
    approaches = len(approach_node) + 1
    distinct, which = np.unique(np.array(pairs), axis=0, return_inverse=True)
    approach, link = distinct.T
    turn = ranks_within(approach) * approaches + approach
    target = np.full((turn.max() // approaches + 1, approaches), links)
    target.ravel()[turn] = np.where(link == EXIT, links, link)
    entered = link[link != EXIT]
    incoming = np.full((ranks_within(entered).max(initial=0) + 1, links + 1), approaches - 1)
    incoming[ranks_within(entered), entered] = turn[link != EXIT]
    return Turns(_to_indices(target), _to_indices(incoming), int(np.bincount(approach_node).max())), turn[which.ravel()]


def _arrange_slots(suffix_link: NDArray, cells: NDArray, first_cell: NDArray) -> tuple[int, NDArray, NDArray]:
    """Return the number of layers, the cell of each row, and the flattened index of each suffix's first slot."""
    counts = np.bincount(suffix_link, minlength=len(cells))
    layers = min(_LAYER_COUNTS, key=lambda layers: (layers + _ROW_COST) * (-(-counts // layers) @ cells))
    blocks = -(-counts // layers)
    blocks[0] = max(blocks[0], 1)  # No array may be empty.
    rows = blocks * cells
    require_memory(
        _BYTES_PER_SLOT * float(layers * rows.sum()),
        f"a single step with paths through {layers * rows.sum():,} places in the cells",
        "Use a longer time_step, or fewer trips or paths.",
    )
    row_cell = np.concatenate(
        [np.tile(first + np.arange(n), k) for first, n, k in zip(first_cell, cells, blocks, strict=True)]
    )
    block, layer = np.divmod(ranks_within(suffix_link), layers)
    return layers, row_cell, layer * rows.sum() + (np.cumsum(rows) - rows)[suffix_link] + block * cells[suffix_link]


def _to_indices(array: NDArray) -> Array:
    return jax.device_put(array.astype(np.int32))
