"""Where the kernels keep the vehicles, and how those places are joined.

A *strand* is a link with all of a path that remains after it. Paths that end alike share their strands, which is exact,
and leaves Sioux Falls with an eightieth of the paper's cells × commodities. Each strand has a *slot* in each cell of
its link. A link's strands lie side by side in the lanes of an array whose rows are its cells, in as many tiles as they
need: within a link, traffic then moves by a shift, with no gather or scatter.

An *approach* is the last cell of a link, or the buffer of an origin; the last is a dummy. A *turn* leads from one into
a link, or to the exit, which is the link past the last. A *carrier* is a slot of an approach: the end of a strand, or a
path's own slot in its buffer.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int
from numpy.typing import NDArray

from jaxtraffic.ctm.background import EXIT
from jaxtraffic.ctm.routes import Path
from jaxtraffic.numerics.groups import ranks_within
from jaxtraffic.numerics.outcome import STATIC

_WIDTHS = (1, 2, 4, 8, 16)
# A row costs as much as so many slots, for its gather and its scatter.
_ROW_COST = 6

# Lanes and rows. One index would need the array flattened, after which XLA no longer vectorises the shift.
Slots = tuple[Int[Array, " slot"], Int[Array, " slot"]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Turns:
    target: Int[Array, "turn approach"]  # padded with the exit
    feeder: Int[Array, "feeder link"]  # the turns into each link and the exit, flattened; padded with the dummy's
    most_approaches: int = field(metadata=STATIC)  # of any one node


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wiring:
    """An *entry* of the buffers is a path, in the order [path, trip]; and then each origin's background, if any."""

    row_cell: Int[Array, " row"]
    first_cell: Int[Array, " link"]
    last_cell: Int[Array, " link"]
    is_last: Bool[Array, " cell"]
    end_slot: Slots  # of each strand
    carrier_turn: Int[Array, " carrier"]  # flattened
    carrier_next: Slots  # that each leads to; the exit is in a lane past the last
    entry_origin: Int[Array, " entry"]
    turns: Turns
    split_turn: Int[Array, " split"]  # flattened
    lanes: int = field(metadata=STATIC)
    buffers: int = field(metadata=STATIC)

    @property
    def links(self) -> int:
        return len(self.first_cell)

    @property
    def origins(self) -> int:
        return self.turns.target.shape[1] - self.links - 1

    @property
    def strands(self) -> int:
        return len(self.end_slot[0])

    @property
    def paths(self) -> int:
        return len(self.carrier_turn) - self.strands

    @property
    def has_background(self) -> bool:
        return len(self.split_turn) > 0


def wire(
    cells: NDArray,
    approach_node: NDArray,
    paths: list[list[Path]],
    trip_origin: NDArray,
    splits: list[tuple[int, int]],
    buffers: int,
) -> Wiring:
    """`splits` are the turns of the background, from approaches in the kernels' order."""
    links, width = len(cells), max(map(len, paths), default=1)
    origins = len(approach_node) - links
    strands: dict[tuple[int, int], int] = {}
    entry_strand: NDArray = np.full((width, len(paths)), EXIT)
    for trip, own in enumerate(paths):
        for number, path in enumerate(own):
            strand = EXIT
            for link in reversed(path):
                strand = strands.setdefault((link, strand), len(strands))
            entry_strand[number, trip] = strand
    strand_link, strand_next = np.array(list(strands), int).reshape(-1, 2).T
    entry_origin, entry_strand = np.tile(trip_origin, width), entry_strand.ravel()

    first_cell = np.cumsum(cells) - cells
    lanes, row_cell, first_slot = _tiled(strand_link, cells, first_cell)
    approach = np.concatenate([strand_link, np.where(entry_strand == EXIT, links + origins, links + entry_origin)])
    onward = np.concatenate([strand_next, entry_strand])
    wanted = [*zip(approach.tolist(), np.append(strand_link, EXIT)[onward].tolist(), strict=True), *splits]
    target, feeder, turn = _turn_tables(wanted, links, links + origins + 1)

    def on_device(array: NDArray) -> Array:
        return jax.device_put(array.astype(np.int32))

    def as_slots(flattened: NDArray) -> Slots:
        return on_device(flattened // len(row_cell)), on_device(flattened % len(row_cell))

    return Wiring(
        row_cell=on_device(row_cell),
        first_cell=on_device(first_cell),
        last_cell=on_device(first_cell + cells - 1),
        is_last=jax.device_put(np.isin(np.arange(cells.sum()), first_cell + cells - 1)),
        end_slot=as_slots(first_slot + cells[strand_link] - 1),
        carrier_turn=on_device(turn[: len(approach)]),
        carrier_next=as_slots(np.append(first_slot, lanes * len(row_cell))[onward]),
        entry_origin=on_device(np.concatenate([entry_origin, np.arange(origins if splits else 0)])),
        turns=Turns(on_device(target), on_device(feeder), int(np.bincount(approach_node).max())),
        split_turn=on_device(turn[len(approach) :]),
        lanes=lanes,
        buffers=buffers,
    )


def _tiled(strand_link: NDArray, cells: NDArray, first_cell: NDArray) -> tuple[int, NDArray, NDArray]:
    """The number of lanes, each row's cell, and each strand's first slot."""
    counts = np.bincount(strand_link, minlength=len(cells))
    lanes = min(_WIDTHS, key=lambda lanes: (lanes + _ROW_COST) * (-(-counts // lanes) @ cells))
    tiles = -(-counts // lanes)
    tiles[0] = max(tiles[0], 1)  # no array may be empty
    rows = tiles * cells
    row_cell = np.concatenate(
        [np.tile(first + np.arange(n), k) for first, n, k in zip(first_cell, cells, tiles, strict=True)]
    )
    tile, lane = np.divmod(ranks_within(strand_link), lanes)
    return lanes, row_cell, lane * rows.sum() + (np.cumsum(rows) - rows)[strand_link] + tile * cells[strand_link]


def _turn_tables(wanted: list[tuple[int, int]], links: int, approaches: int) -> tuple[NDArray, NDArray, NDArray]:
    """The tables of `Turns`, and where each of the `wanted` pairs of an approach and a link stands in them."""
    distinct, which = np.unique(np.array(wanted), axis=0, return_inverse=True)
    approach, link = distinct.T
    turn = ranks_within(approach) * approaches + approach
    target = np.full((turn.max() // approaches + 1, approaches), links)
    target.ravel()[turn] = np.where(link == EXIT, links, link)
    link, inward = link[link != EXIT], turn[link != EXIT]
    feeder = np.full((ranks_within(link).max(initial=0) + 1, links + 1), approaches - 1)
    feeder[ranks_within(link), link] = inward
    return target, feeder, turn[which.ravel()]
