"""The discrete problem in the Osher–Sethian stencil as a conic program, for Clarabel."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from jaxtraffic.core.fields import layout_of


def conic_optimum(problem, antiderivative, capacity=None):
    """Return the least objective, and its intensity. `antiderivative` takes i on the open nodes, and gives H."""
    layout = layout_of(problem)
    mask, spacing = np.asarray(problem.grid.mask), problem.grid.spacing
    number = np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1)
    ringed = np.pad(number, 1, constant_values=-1)
    neighbours = [side[mask] for side in (ringed[:-2, 1:-1], ringed[2:, 1:-1], ringed[1:-1, :-2], ringed[1:-1, 2:])]
    nodes = mask.sum()
    arrivals = np.asarray(layout.arrivals(problem.demand, len(layout.origins)))
    entry_costs = np.zeros(arrivals.shape)
    if layout.facilities is not None:
        entry_costs = np.asarray(layout.facilities.on_nodes(problem.entry_cost, arrivals.shape, 0))

    intensity = cp.Variable(nodes)
    constraints, magnitudes, paid = [], [], 0
    for origin, ending in enumerate(arrivals):
        inflow = cp.Variable((4, nodes), nonneg=True)
        balance = cp.sum(inflow, axis=0)
        for side, other in enumerate(neighbours):
            (has_edge,) = np.nonzero(other >= 0)
            leaving = sparse.csr_array((np.ones(len(has_edge)), (other[has_edge], has_edge)), shape=(nodes, nodes))
            balance -= leaving @ inflow[side]
            constraints.append(inflow[side, other < 0] == 0)
        has_area = layout.areas is not None and layout.areas[origin].any()
        sources = number[layout.areas[origin]] if has_area else number[tuple(layout.origins[origin, None].T)]
        elsewhere = np.setdiff1d(np.arange(nodes), sources)
        entering = ending[mask][sources] - spacing * balance[sources]
        constraints += [entering >= 0] if has_area else []
        paid += entry_costs[origin][mask][sources] @ entering
        constraints.append(spacing * balance[elsewhere] == ending[mask][elsewhere])
        magnitudes.append(cp.norm(inflow, axis=0))
    constraints.append(intensity >= sum(magnitudes))
    constraints += [] if capacity is None else [intensity <= capacity]
    program = cp.Problem(cp.Minimize(cp.sum(antiderivative(intensity)) + paid / spacing**2), constraints)
    program.solve(cp.CLARABEL)
    assert program.status == cp.OPTIMAL
    return spacing**2 * program.value, intensity.value
