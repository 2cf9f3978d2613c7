"""The costs of a continuum's trips, beside those of the same trips in the network's own equilibrium."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import spatial

from jaxtraffic import assignment, pdue, wardrop
from jaxtraffic.city.registry import source_of
from jaxtraffic.city.streets import Projection, connected_nodes, nearest_node, with_zones
from jaxtraffic.city.trips import ZoneTrips
from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.errors import InputError
from jaxtraffic.grid.lattice import positions
from jaxtraffic.pdue.groups import stack_padded

# The network's equilibria are solved to this gap.
GAP = 1e-5


@dataclass(frozen=True, eq=False)
class Comparison:
    """The volumes of some trips, with the cost of each in the network and in the city."""

    volume: Float[np.ndarray, " trip"]
    network_cost: Float[np.ndarray, " trip"]
    city_cost: Float[np.ndarray, " trip"]

    @property
    def network_total_cost(self) -> float:
        """The cost of all these trips in the network."""
        return float(self.volume @ self.network_cost)

    @property
    def total_cost_error(self) -> float:
        """The city's total cost over the network's, less 1."""
        return float(self.volume @ (self.city_cost - self.network_cost)) / (self.network_total_cost or np.nan)

    @property
    def mean_trip_error(self) -> float:
        """The mean absolute error of a trip's cost, over the mean cost of a trip in the network."""
        return float(self.volume @ np.abs(self.city_cost - self.network_cost)) / (self.network_total_cost or np.nan)


def compare_zone_trips(solution: wardrop.Solution, own: assignment.Problem, trips: ZoneTrips) -> Comparison:
    """Compare with the equilibrium of the network's `own` problem, for the solution's volumes of the zones' trips."""
    source = source_of(solution.problem)
    if (source and not source.has_zone_trips) or solution.od_cost.shape != trips.volume.shape:
        raise InputError("this solution's trips are not those of the city's zones. Solve the city's `wardrop_problem`.")
    volume, od_cost = (np.asarray(values, float) for values in (solution.problem.demand, solution.od_cost))
    demand = np.zeros(len(own.demand))
    demand[trips.row] = volume / trips.pce
    own = replace(own, demand=jnp.asarray(demand, own.demand.dtype))
    return Comparison(volume, np.asarray(assignment.solve(own, tolerance=GAP).od_cost, float)[trips.row], od_cost)


def compare_rush_hour(
    solution: pdue.Solution, own: assignment.Problem, project: Projection, period: float
) -> Comparison:
    """Compare with the static equilibrium of a steady flow, at the mean rate at which the travellers set out.

    A trip is from the cells nearest to one node of the network, to the nodes at the exits of one group.
    """
    problem = solution.problem
    grid, domain = problem.grid, layout_of(problem).domain
    network = own.network
    volume, cost, duration = _departures(solution)
    nodes = connected_nodes(network)
    points = project(network.coordinates[nodes])
    tree = spatial.KDTree(points)
    nearest = nodes[tree.query(np.stack(grid.coordinates(), axis=-1))[1]].ravel()
    rows = []
    for number in range(len(volume)):
        sent, paid = (np.bincount(nearest, part[number].ravel(), len(network.node_id)) for part in (volume, cost))
        inside = nodes[domain.centres[number][tuple(nearest_node(grid, points).T)]]
        beside = nodes[tree.query(positions(grid, np.argwhere(domain.sink[:, number].any(axis=0))))[1]]
        rows.append((sent, paid, inside if len(inside) else beside))

    # Each node is a zone, except that those at a group's exits are one.
    node_zone = np.arange(len(network.node_id))
    for _, _, exits in rows:
        node_zone[exits] = node_zone[exits].min()
    node_zone = np.unique(node_zone, return_inverse=True)[1]
    zoned = with_zones(network, node_zone)
    group, origin = np.nonzero([sent > 0 for sent, _, _ in rows])
    sent, paid = (np.array([row[part] for row in rows])[group, origin] for part in (0, 1))
    ends = node_zone[origin], np.array([node_zone[exits[0]] for _, _, exits in rows])[group]
    rate = (sent * period / duration).astype(own.demand.dtype)
    static = assignment.Problem.build(
        zoned, *ends, rate, cost=own.cost, parameters=own.parameters, toll_factor=0, distance_factor=0
    )
    od_cost = assignment.solve(replace(static, fixed_cost=own.fixed_cost), tolerance=GAP).od_cost
    return Comparison(sent, np.asarray(od_cost, float), paid / sent / float(problem.value_of_time))


def _departures(solution: Any) -> tuple[Float[np.ndarray, "group nx ny"], Float[np.ndarray, "group nx ny"], float]:
    """Return the trips from each cell, their cost with any wait, and the time they take to leave at their mean rate.

    Those who are on the road at the start count as leaving over the mean time of a trip.
    """
    problem, level = solution.problem, layout_of(solution.problem).finest
    area = problem.grid.spacing**2
    flows = () if problem.entrance_flow is None else np.asarray(problem.entrance_flow)
    profile = jax.device_get(level.profile_weights).means(stack_padded([*np.asarray(problem.profile), *flows]))
    by_interval = problem.time_step * profile.sum(axis=1)
    by_snapshot = (np.pad(by_interval, ((1, 0), (0, 0))) + np.pad(by_interval, ((0, 1), (0, 0)))) / 2
    sources = [*area * np.asarray(problem.demand), *np.asarray(level.entrance_shares)]
    whole = Hardware.holding(solution.density).replicate

    def potential(weights: NDArray, group: int) -> NDArray:
        finite = jnp.nan_to_num(solution.potential[:, group], posinf=0)
        return np.asarray(whole(jnp.tensordot(weights.astype(finite.dtype), finite, 1)))

    volume = area * np.asarray(problem.initial_density, float)
    waits = area * problem.times[1] * np.asarray(whole(solution.waiting.sum(axis=0)), float)
    at_start = np.arange(len(problem.times)) == 0
    cost = float(problem.value_of_time) * waits + volume * [potential(at_start, own) for own in range(len(volume))]
    mean_time = float(solution.total_travel_time / solution.trips)
    rates = np.asarray(solution.departures, float).sum(axis=1)
    rates += volume.sum() / mean_time * (np.arange(len(rates)) * problem.time_step < mean_time)
    for source, weights, group in zip(sources, by_snapshot.T, level.source_groups, strict=True):
        volume[group] += source * weights.sum()
        cost[group] += source * potential(weights, group)
    return volume, cost, problem.time_step * rates.sum() ** 2 / (rates**2).sum()
