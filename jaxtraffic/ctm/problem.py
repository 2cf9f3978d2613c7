"""Roads, demand, incidents, and who follows advice."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import NDArray

from jaxtraffic.ctm import checks
from jaxtraffic.ctm.background import EXIT, background_rates, turning_of
from jaxtraffic.ctm.clock import Clock
from jaxtraffic.ctm.inputs import Background, Incident, Origin, Split, Trip
from jaxtraffic.ctm.layout import Layout, Mesh
from jaxtraffic.ctm.numbers import Cost, Numbers
from jaxtraffic.ctm.roads import LinkIds, capacities, cell_counts, diagrams_of
from jaxtraffic.ctm.routes import Path, routes_of
from jaxtraffic.ctm.wiring import wire
from jaxtraffic.errors import InputError, located, require_count, require_kind
from jaxtraffic.network import Network
from jaxtraffic.network.ids import NodeIds
from jaxtraffic.numerics.arrays import require_concrete
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.precision import in_dtype, requested_dtype

_MOST_PATHS, _MOST_BUFFERS = 100, 10_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem(Numbers):
    """The data of a rerouting. Make one with `Problem.build`, and vary it with `dataclasses.replace`.

    All are in the user's units. The cells keep their lengths, so a speed may be lowered but not raised.

    Attributes:
        demand: Each trip's flow, up to the last step at which any has one. Its dtype is the one the solver works in.
        shares: The paths' shares without advice; 0 where a trip has fewer paths than another.
        controlled_share: The share of each trip's vehicles that follow advice.
        background: The background flow into each of `origins`. It must stay 0 where the problem was built with none.
        splits: The share of each of `turns`. Those of one approach are scaled to add up to 1.
        capacity: Each link's, with its incidents.
        initial_density: Of background traffic, in all of a link's cells. It must stay 0 where that cannot reach.
        origin_capacity: The most that each of `origins` lets out.
        running_cost: A cost per unit of time, f(traffic, parameters), or None for the number of vehicles.
        terminal_cost: A cost of the traffic at the horizon, or None.
        parameters: Any pytree of arrays, for those two.
    """

    _layout: Layout = field(metadata=STATIC, repr=False)

    @classmethod
    def build(
        cls,
        network: Network,
        trips: Sequence[Trip],
        *,
        time_step: float,
        horizon: float,
        incidents: Sequence[Incident] = (),
        background: Sequence[Background] = (),
        splits: Sequence[Split] = (),
        origins: Sequence[Origin] = (),
        path_count: int = 3,
        fifo_buffers: int = 1,
        running_cost: Cost | None = None,
        terminal_cost: Cost | None = None,
        parameters: Any = None,
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """Cut the links into cells and the time into steps, and check the result.

        Args:
            network: Its links need the columns `length`, `speed` and `capacity`. They may have `wave_speed` and
                `jam_density` (by default those of a triangular diagram, whose waves go at a quarter of the speed if
                neither is given), `priority` (by default the capacity) and `initial_density`.
            trips: The traffic that has paths.
            time_step: A link has the whole number of cells, each speed × time_step long, nearest to its length.
            horizon: The time to simulate.
            incidents: Changes of capacity.
            background: The traffic that follows `splits`, as that of the initial densities does.
            splits: Needed wherever it has a choice of links.
            origins: Any buffers that are not to have the default capacity and priority.
            path_count: The most paths to find for a trip that lists none.
            fifo_buffers: The length of the chain of buffers at each origin (the paper's Appendix E). Each but the last
                holds what can leave in one step. With 1, all who wait are mixed.
            running_cost: A JAX function of one step's `Traffic` and `parameters`. The objective is its sum over the
                steps times the time step, and the terminal cost. By default it makes that the total travel time.
            terminal_cost: Likewise, of the `Traffic` at the horizon.
            parameters: Any pytree of arrays, for those two.
            dtype: By default float64 if JAX has it turned on, and float32 if not.

        Raises:
            InputError: With the cause and the remedy.
        """
        require_concrete(parameters, trips, incidents, background, splits, origins)
        require_kind("network", network, Network)
        require_count("path_count", path_count, most=_MOST_PATHS)
        require_count("fifo_buffers", fifo_buffers, most=_MOST_BUFFERS)
        clock, precision, links = Clock.of(time_step, horizon), requested_dtype(dtype), len(network.link_id)
        diagrams = diagrams_of(network)
        cells = cell_counts(network, diagrams.speed, clock.time_step)
        checks.require_room_for_tables(clock.steps, int(cells.sum()), len(trips) * path_count, precision)
        capacity = capacities(diagrams.capacity, incidents, LinkIds(network), clock)
        routes = routes_of(network, trips, cells, clock, path_count)
        rates = background_rates(network, background, clock)
        starts = [*np.flatnonzero(diagrams.initial_density).tolist(), *(links + node for node in rates)]
        turning = turning_of(network, splits, starts, clock)
        if not (trips or starts):
            raise InputError("there is no traffic. Give trips, background or an initial_density.")

        trip_nodes = np.array([network.from_node[paths[0][0]] for paths in routes.paths], int)
        nodes = np.union1d(trip_nodes, np.array(list(rates), int))
        origin_capacity, origin_priority, outlet = _buffers(network, origins, nodes, diagrams.capacity, capacity)
        turns = [
            (way if way < links else links + int(np.searchsorted(nodes, way - links)), to) for way, to in turning.turns
        ]
        approach_node = np.concatenate([network.to_node, nodes])
        mesh = Mesh(
            wiring=wire(cells, approach_node, routes.paths, np.searchsorted(nodes, trip_nodes), turns, fifo_buffers),
            cell_link=jax.device_put(np.repeat(np.arange(links, dtype=np.int32), cells)),
            top_speed=jax.device_put(diagrams.speed),
            buffer_size=jax.device_put(
                clock.time_step * np.minimum(outlet, np.where(origin_capacity > 0, origin_capacity, np.inf))
            ),
            typical_capacity=jax.device_put(clock.time_step * np.median(diagrams.capacity)),
            time_step=jax.device_put(np.array(clock.time_step)),
            is_path=jax.device_put(_path_cells(routes.paths, cells) > 0),
            path_cells=jax.device_put(_path_cells(routes.paths, cells)),
            steps=clock.steps,
        )
        inflows = np.array([rates.get(node, np.zeros(clock.steps)) for node in nodes]).reshape(-1, clock.steps)
        numbers = diagrams._asdict() | {
            "demand": routes.demand,
            "shares": routes.shares,
            "controlled_share": routes.controlled_share,
            "background": inflows.T,
            "splits": turning.splits,
            "capacity": capacity,
            "origin_capacity": origin_capacity,
            "origin_priority": origin_priority,
        }
        problem = cls(
            **{name: in_dtype(values, precision, name) for name, values in numbers.items()},
            running_cost=running_cost,
            terminal_cost=terminal_cost,
            parameters=parameters,
            _layout=Layout(
                network, clock, cells, diagrams.speed * clock.time_step, routes.paths, nodes, turning.turns, mesh
            ),
        )
        checks.validate(checks.with_checked_shapes(problem))
        return problem

    @property
    def network(self) -> Network:
        return self._layout.network

    @property
    def time_step(self) -> float:
        return self._layout.clock.time_step

    @property
    def cell_link(self) -> NDArray:
        """The index of each cell's link. Cells go link by link, in the direction of travel."""
        return np.repeat(np.arange(len(self._layout.cells)), self._layout.cells)

    @property
    def cell_length(self) -> NDArray:
        return self._layout.cell_length[self.cell_link]

    @property
    def paths(self) -> list[list[list[Any]]]:
        """Each trip's paths, as lists of the ids of links."""
        return [[self.network.link_id[list(path)].tolist() for path in paths] for paths in self._layout.paths]

    @property
    def origins(self) -> NDArray:
        """The ids of the nodes that have a buffer."""
        return self.network.node_id[self._layout.origins]

    @property
    def turns(self) -> list[tuple[Any, Any, Any]]:
        """Those that the background takes: the ids of a link, a node and a link, with None for a buffer or an exit."""
        link_id, node_id = self.network.link_id.tolist(), self.network.node_id.tolist()
        approaches = [(name, node_id[node]) for name, node in zip(link_id, self.network.to_node, strict=True)]
        approaches += [(None, name) for name in node_id]
        return [(*approaches[way], None if to == EXIT else link_id[to]) for way, to in self._layout.turns]


def _buffers(
    network: Network, origins: Sequence[Origin], nodes: NDArray, normal: NDArray, capacity: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """For each of the `nodes`: its buffer's capacity and priority, and the most that its links can take."""
    leaving = network.from_node == nodes[:, None]
    limit, priority = np.full(len(nodes), np.inf), (leaving * normal).max(axis=1)
    ids = NodeIds(network.node_id)
    for number, origin in enumerate(origins, start=1):
        with located(f"origin {number}"):
            if ids[origin.node] not in nodes:
                raise InputError(f"no traffic starts at the node {origin.node}. Give one where some does.")
            if ids[origin.node] in [ids[earlier.node] for earlier in origins[: number - 1]]:
                raise InputError(f"there is one for the node {origin.node} already. Merge the two.")
        place = np.searchsorted(nodes, ids[origin.node])
        limit[place], priority[place] = origin.capacity, priority[place] if origin.priority is None else origin.priority
    return limit, priority, leaving @ np.maximum(normal, capacity.max(axis=0))


def _path_cells(paths: list[list[Path]], cells: NDArray) -> NDArray:
    counts = np.zeros((len(paths), max(map(len, paths), default=1)), np.int32)
    for trip, own in enumerate(paths):
        counts[trip, : len(own)] = [cells[list(path)].sum() for path in own]
    return counts
