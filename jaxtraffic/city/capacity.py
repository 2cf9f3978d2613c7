"""The capacity with which a continuum has the delay of its network.

The road space gives the capacity its shape, and each zone gets the room that its own trips need. One factor is then
fitted to the network's equilibria. The *delay* is the cost of the trips over their cost at free flow, less 1.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from jaxtraffic import assignment, wardrop
from jaxtraffic.city.comparison import GAP
from jaxtraffic.city.links import Links
from jaxtraffic.city.streets import BLUR, Streets, nearest_node
from jaxtraffic.city.trips import ZoneTrips
from jaxtraffic.errors import InputError
from jaxtraffic.grid import Grid

# Traffic does not spread evenly over the roads of a cell. Until the factor is fitted, this share of them is usable.
_USABLE_SHARE = 0.7
# Between the roads, the road space is at least this share of its value when smoothed over this many cells, and this
# share of its mean.
_BETWEEN_SHARE = 0.3
_BETWEEN_BLUR = 3.0
_LEAST_SPACE = 1e-3
# The room for a zone's own trips falls off as a Gaussian whose deviation is this many cells.
_ZONE_BLUR = 0.5
# The factor is fitted at these delays of the network, or at that of the given demand if it is greater.
_DELAYS = 0.1, 1.0
# A delay is near enough to the one sought if their logarithms differ by this. It is sought in at most this many solves.
_NEAR = 0.3
_MOST_SOLVES = 8
# A delay below this is lost in the solvers' errors.
_LEAST_DELAY = 1e-3
# The city's equilibria are solved to this gap.
_CITY_GAP = 3e-4

# This gives the delay of the trips that have these costs.
Delay = Callable[[NDArray], float]


def road_capacity(grid: Grid, streets: Streets, links: Links) -> NDArray:
    """Return the usable share of the road space, which is Σ capacity × length per area."""
    space = streets.per_area(grid, links.capacity, BLUR)
    space = np.maximum(space, _BETWEEN_SHARE * streets.per_area(grid, links.capacity, _BETWEEN_BLUR))
    return _USABLE_SHARE * np.maximum(space, _LEAST_SPACE * space[grid.mask].mean())


def access_intensity(grid: Grid, streets: Streets, connector_flow: NDArray, trips: ZoneTrips) -> NDArray:
    """Estimate the intensity that the zones' own trips cause around them, which a network carries on connectors."""
    ends = np.zeros(grid.shape)
    np.add.at(ends, tuple(nearest_node(grid, trips.points).T), (trips.departures + trips.arrivals) / 2)
    peak = ndimage.gaussian_filter(np.ones((1, 1)), _ZONE_BLUR, mode="constant")
    at_zones = ndimage.gaussian_filter(ends, _ZONE_BLUR) / (peak * grid.spacing)
    return at_zones + streets.per_area(grid, connector_flow, BLUR)


def network_delays(network: assignment.Problem, delay_of: Delay, power: float) -> dict[float, tuple[float, NDArray]]:
    """Return the delay and the links' flows at each multiple of the demand at which the factor is to be fitted."""

    def equilibrium(scale: float) -> tuple[float, NDArray]:
        solution = assignment.solve(replace(network, demand=scale * network.demand), tolerance=GAP)
        return max(delay_of(np.asarray(solution.od_cost, float)), _LEAST_DELAY), np.asarray(solution.flow, float)

    scale = 1.0
    delay, flow = equilibrium(scale)
    found = {}
    for wanted in _DELAYS:
        for _ in range(_MOST_SOLVES):
            if np.log(wanted / delay) < _NEAR:
                break
            larger = scale * (wanted / delay) ** (1 / power)
            try:
                delay, flow = equilibrium(larger)
            except InputError:  # A law with a pole cannot carry that demand.
                break
            scale = larger
        found[scale] = delay, flow
    return found


def capacity_factor(city: wardrop.Problem, delay_of: Delay, power: float, delays: dict[float, float]) -> float:
    """Return the factor of the capacity with which the city has the network's delays.

    `delays` holds the network's delay at each multiple of the demand. Each gives a factor, and the result is their
    geometric mean.

    Under a BPR law, to multiply the capacity is to divide the demand. So all solves lie on one curve of the delay
    against the demand, which is nearly straight in logarithms, and the secant method follows it.
    """
    solution = previous = None
    log_factor = 0.0
    log_factors = []
    for log_scale, log_wanted in np.log(list(delays.items())):
        for _ in range(_MOST_SOLVES):
            log_demand = log_scale - log_factor
            with warnings.catch_warnings(action="ignore"):
                busier = replace(city, demand=float(np.exp(log_demand)) * city.demand)
                solution = wardrop.solve(busier, tolerance=_CITY_GAP, start=solution)
            log_delay = np.log(max(delay_of(np.asarray(solution.od_cost, float)), _LEAST_DELAY))
            slope = power
            if previous is not None and log_demand != previous[0]:
                slope = (log_delay - previous[1]) / (log_demand - previous[0])
            previous = log_demand, log_delay
            log_factor += (log_delay - log_wanted) / np.clip(slope, power / 4, power)
            if abs(log_delay - log_wanted) < _NEAR:
                break
        log_factors.append(log_factor)
    return float(np.exp(np.mean(log_factors)))
