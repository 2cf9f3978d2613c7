"""What is settled on the host when a problem is built."""

import math
from dataclasses import dataclass, field

import jax
from jax import Array
from jaxtyping import Bool, Float, Int
from numpy.typing import NDArray

from jaxtraffic.ctm.preprocessing.clock import Clock
from jaxtraffic.ctm.preprocessing.time_step import FreeFlow
from jaxtraffic.ctm.scheme.topology import Topology
from jaxtraffic.network import Network
from jaxtraffic.network.alternatives import Path
from jaxtraffic.numerics.pytrees import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CellNetwork:
    """The arrays of a layout that the kernels take as arguments.

    Attributes:
        topology: How the cells and the buffers are joined.
        cell_link: The link of each cell.
        top_speed: For each link, the speed that crosses one of its cells in a step.
        buffer_size: The vehicles that each but the last buffer of an origin holds.
        typical_capacity: The median capacity, in vehicles per step.
        time_step: Δt.
        is_path: Whether each of a trip's paths exists, and is not padding.
        path_cells: The number of cells on each path.
        steps: The number of steps to the horizon.
    """

    topology: Topology
    cell_link: Int[Array, " cell"]
    top_speed: Float[Array, " link"]
    buffer_size: Float[Array, " origin"]
    typical_capacity: Float[Array, ""]
    time_step: Float[Array, ""]
    is_path: Bool[Array, "trip path"]
    path_cells: Int[Array, "trip path"]
    steps: int = field(metadata=STATIC)

    @property
    def segments(self) -> tuple[int, int]:
        """The number and the length of the adjoint's segments. Both are near the root of the number of steps."""
        steps = self.steps + 1
        root = math.isqrt(steps)
        length = min(range(root // 2 + 1, root + 1), key=lambda length: -steps % length)
        return -(-steps // length), length


@dataclass(frozen=True, eq=False)
class Layout:
    """The network as it was cut into cells and steps.

    Attributes:
        network: The user's network.
        clock: The time step and the number of steps.
        cell_counts: The number of cells of each link.
        cell_length: The length of the cells of each link.
        paths: Each trip's paths, as indices of links.
        origins: The indices of the nodes that have buffers.
        turns: The turns of the background, as in `background.Turning`.
        cells: The arrays for the kernels.
        normal_capacity: Each link's capacity without its incidents.
        has_incident: Whether an incident holds on each link in each step.
        has_own_shares: Whether each trip lists its shares without advice.
        takes_new_paths: Whether more paths may be found for each trip.
        spare_paths: The first of those to try, as in `routes.Routes`.
        free_flow: The times of the links, and the background's use of them.
        round_lengths: Whether the links are meant to be as long as their cells.
        baseline: The baseline that has set the shares, or "given" if all are the trips' own.
        baseline_shares: The shares that it has set, by which to tell whether they have been replaced since.
    """

    network: Network
    clock: Clock
    cell_counts: NDArray
    cell_length: NDArray
    paths: list[list[Path]]
    origins: NDArray
    turns: list[tuple[int, int]]
    cells: CellNetwork
    normal_capacity: NDArray
    has_incident: NDArray
    has_own_shares: NDArray
    takes_new_paths: NDArray
    spare_paths: list[list[Path]]
    free_flow: FreeFlow
    round_lengths: bool
    baseline: str = "given"
    baseline_shares: Array | None = None
