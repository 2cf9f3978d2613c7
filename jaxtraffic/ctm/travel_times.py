"""The time that travellers take on each path, and how far their shares are from a dynamic user equilibrium."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.ctm.discretisation import DiscreteProblem, origin_buffers, scheme_inputs
from jaxtraffic.ctm.evaluation import Advice
from jaxtraffic.ctm.scheme.buffers import OriginBuffers, Waiting
from jaxtraffic.ctm.scheme.demand_supply import outflow_rates
from jaxtraffic.ctm.scheme.step import State, StepInputs, aggregate_vehicles, empty_state, inject_demand, move_vehicles
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.numerics.indexing import tree_get


class TravelTimes(NamedTuple):
    """What the travellers meet with at given shares.

    Attributes:
        steps: The mean number of steps that one who sets out on a path in a step is under way, up to the horizon.
        least: That number for the trip's quickest path.
        gap: The share of the travellers' time that they would save if each alone took the quickest of the paths.
        unfinished: The share of them that has not arrived by the horizon.
    """

    steps: Float[Array, "step path trip"]
    least: Float[Array, "step trip"]
    gap: Float[Array, ""]
    unfinished: Float[Array, ""]

    @property
    def excess(self) -> Float[Array, "step path trip"]:
        """By what share each path's time exceeds that of the trip's quickest."""
        return self.steps / self.least[:, None] - 1


class _BuffersAtFixedRates(OriginBuffers):
    """Buffers whose totals have no derivative. The shares that enter and leave each buffer then have none either."""

    def sum_by_origin(self, values: Waiting) -> Float[Array, "buffer origin"]:
        return lax.stop_gradient(super().sum_by_origin(values))


@jax.jit
def travel_times(discrete: DiscreteProblem, shares: Advice, is_counted: Bool[Array, " trip"]) -> TravelTimes:
    """Return the experienced travel times at the paths' shares among all vehicles, with the gap of some trips.

    With the outflow rates held fixed, the total time is linear in the departures, and its gradient is the time of one
    vehicle. That is the adjoint without its terms for the delay to others.
    """
    cells = discrete.cells
    entering = shares * (discrete.time_step * discrete.problem.demand)[:, None]
    steps, remaining = jax.grad(_total_steps_at_fixed_rates, argnums=1, has_aux=True)(discrete, entering)
    steps = jnp.maximum(steps, cells.path_cells.T[None] + 1)  # One whom the horizon cuts off needs at least this many.
    least = jnp.where(cells.is_path.T[None], steps, jnp.inf).min(axis=1, keepdims=True)
    counted = entering * is_counted[None, None]
    gap = safe_divide((counted * (steps - least)).sum(), (counted * steps).sum())
    return TravelTimes(steps, least[:, 0], gap, safe_divide(remaining, entering.sum()))


def _total_steps_at_fixed_rates(discrete: DiscreteProblem, entering: Array) -> tuple[Array, Array]:
    """Return the steps of all vehicles that have paths, and the number that remain. No rate has a derivative."""
    buffers = _BuffersAtFixedRates(*origin_buffers(discrete))
    topology = buffers.topology
    inputs = scheme_inputs(discrete, entering)

    def step(state: State, now: StepInputs) -> tuple[State, Array]:
        injected = inject_demand(buffers, state, now.entering)
        vehicles = lax.stop_gradient(aggregate_vehicles(topology, injected, now.splits))
        rates, _ = outflow_rates(topology, inputs.parameters, now.capacities, vehicles, buffers.negligible, False)
        return move_vehicles(buffers, injected, now.splits, vehicles, rates), _on_paths(buffers, injected.state)

    def segment(state: State, number: Array) -> tuple[State, Array]:
        return lax.scan(step, state, tree_get(inputs.steps, number))

    start = empty_state(topology, inputs)._replace(background=inputs.initial_background)
    present = lax.scan(segment, start, jnp.arange(discrete.cells.segments[0], dtype=jnp.int32))[1].ravel()
    return present[: discrete.cells.steps].sum(), present[discrete.cells.steps]


def _on_paths(buffers: OriginBuffers, state: State) -> Float[Array, ""]:
    return state.slots.sum() + state.waiting[:, : buffers.topology.paths].sum()
