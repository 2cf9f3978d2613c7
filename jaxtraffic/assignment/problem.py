"""A network, its trips, and how they choose their way."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike, NDArray

from jaxtraffic.assignment import checks
from jaxtraffic.assignment.choice import Choice
from jaxtraffic.assignment.costs import BPR_COLUMNS, bpr, free_flow_costs
from jaxtraffic.assignment.demand import ShareFunction
from jaxtraffic.assignment.layout import Layout, lay_out
from jaxtraffic.assignment.numbers import Numbers
from jaxtraffic.errors import InputError, require_kind
from jaxtraffic.network import Network
from jaxtraffic.network.ids import as_ids
from jaxtraffic.network.roads import BPR_DEFAULTS, numeric_column
from jaxtraffic.numerics.arrays import require_concrete
from jaxtraffic.numerics.laws import CostFunction, require_cost_function
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.precision import in_dtype, requested_dtype
from jaxtraffic.numerics.volumes import checked_demand


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem(Numbers):
    """The data of an equilibrium. Make one with `Problem.build`, and vary it with `dataclasses.replace`.

    Attributes:
        demand: The volume of each trip; if it is elastic, the most. Its dtype is the one the solver works in.
        cost: The links' travel times, s(flow, parameters).
        parameters: Any pytree of arrays, for `cost`.
        fixed_cost: What each link costs beyond its travel time: the toll and distance terms, in units of time.
        choice: The choice model, or None for a deterministic choice.
        travel_share: The share of each trip's demand that travels, f(cost, share_parameters), or None if all does.
        share_parameters: Any pytree of arrays, for `travel_share`.
        principle: "user" or "system".
    """

    _layout: Layout = field(metadata=STATIC, repr=False)

    @classmethod
    def build(
        cls,
        network: Network,
        origins: ArrayLike,
        destinations: ArrayLike,
        demand: ArrayLike,
        *,
        cost: CostFunction = bpr,
        parameters: Any = None,
        toll_factor: float = 0.0,
        distance_factor: float = 0.0,
        choice: Choice | None = None,
        travel_share: ShareFunction | None = None,
        share_parameters: Any = None,
        principle: str = "user",
        drop_unreachable: bool = False,
        dtype: DTypeLike | None = None,
    ) -> "Problem":
        """Place trips on a network, and check that they have an equilibrium.

        Args:
            network: The roads.
            origins: The id of the zone where each trip starts.
            destinations: Likewise, where it ends. A trip within a zone uses no link.
            demand: The volume of each trip.
            cost: A JAX function of the flows [link] and `parameters`, that acts link by link. It must not fall as the
                flow grows. A pole is a capacity, and a link whose cost is ∞ from the start is closed.
            parameters: Any pytree of arrays, for `cost`. By default the network's columns of numbers, by name.
            toll_factor: The cost of a unit of the column `toll`.
            distance_factor: The cost of a unit of the column `length`.
            choice: `Logit`, `Probit` or `ExpectedMinimum`. By default all take a shortest path.
            travel_share: Makes the demand elastic: a JAX function of the trips' costs [trip] and `share_parameters`,
                that acts trip by trip and does not rise. It is clipped to [0, 1].
            share_parameters: Any pytree of arrays, for `travel_share`.
            principle: "user" for the equilibrium of travellers who choose alone, or "system" for the optimum.
            drop_unreachable: Leave out, with a warning, the trips that have no path or whose zone has no node.
            dtype: By default that of the demand, as far as JAX has it turned on.

        Raises:
            InputError: With the cause and the remedy.
        """
        require_concrete(demand, parameters, toll_factor, distance_factor, choice, share_parameters)
        require_kind("network", network, Network)
        require_cost_function(cost)
        dtype, volumes = requested_dtype(dtype, like=demand), checked_demand(demand)
        origins, destinations = _zones(origins, "origins", volumes), _zones(destinations, "destinations", volumes)
        if parameters is None:
            parameters = {name: in_dtype(values, dtype, name) for name, values in _columns(network, cost).items()}
        fixed_cost = in_dtype(_fixed_cost(network, toll_factor, distance_factor), dtype, "the fixed cost")
        checks.require_parameters(cost, parameters, len(network.link_id))

        free_flow = np.asarray(free_flow_costs(cost, parameters, fixed_cost, dtype.type(volumes.sum() or 1)))
        layout = lay_out(network, origins, destinations, free_flow, drop_unreachable)
        checks.require_reachable(layout, volumes)
        demand = in_dtype(volumes, dtype, "the demand")
        problem = cls(demand, cost, parameters, fixed_cost, choice, travel_share, share_parameters, principle, layout)
        checks.validate(checks.with_checked_shapes(problem))
        return problem

    @property
    def network(self) -> Network:
        return self._layout.network

    @property
    def origins(self) -> NDArray:
        """The id of the zone where each trip starts."""
        return self._layout.origins

    @property
    def destinations(self) -> NDArray:
        """The id of the zone where each trip ends."""
        return self._layout.destinations


def _zones(ids: ArrayLike, what: str, volumes: NDArray) -> NDArray:
    if np.shape(ids) != volumes.shape:
        raise InputError(
            f"the {what} have the shape {np.shape(ids)}. Give a zone for each of the {len(volumes)} trips."
        )
    return as_ids(ids)


def _columns(network: Network, cost: CostFunction) -> dict[str, NDArray]:
    if cost is not bpr:
        return {name: values for name, values in network.columns.items() if values.dtype.kind == "f"}
    return {
        name: np.full(len(network.link_id), BPR_DEFAULTS[name])
        if name in BPR_DEFAULTS and name not in network.columns
        else numeric_column(network, name, "the BPR cost")
        for name in BPR_COLUMNS
    }


def _fixed_cost(network: Network, toll_factor: float, distance_factor: float) -> NDArray:
    terms = [("toll_factor", toll_factor, "toll"), ("distance_factor", distance_factor, "length")]
    nothing = np.zeros(len(network.link_id))
    return sum((factor * numeric_column(network, column, name) for name, factor, column in terms if factor), nothing)
