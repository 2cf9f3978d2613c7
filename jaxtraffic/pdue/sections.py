"""Finds a straight section of the city across which the scheme's viscosity passes more than the road can carry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int
from numpy.typing import NDArray

from jaxtraffic.errors import warn
from jaxtraffic.grid import Grid
from jaxtraffic.grid.lattice import describe_point, positions
from jaxtraffic.grid.refinement import GridWarning
from jaxtraffic.numerics.arrays import safe_divide
from jaxtraffic.pdue.evaluation import Evaluation, total_trips
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field
from jaxtraffic.pdue.scheme.interface import conditions_and_choice, scheme_of

# A section runs through the middles of cells, along an axis or a diagonal. These are the steps from cell to cell.
_STEPS = np.array([[0, 1], [1, 0], [1, 1], [1, -1]])
# The user is warned if the flow across a section is above this multiple of its capacity.
_MAX_LOAD = 1.05
# The vehicles beyond that must add up to this share of all trips, since fewer slip round the tip of any wall.
_MIN_SHARE_OF_TRIPS = 0.001
# They must be this share of those that cross the section too, since fewer pass while a queue forms.
_MIN_SHARE_OF_FLOW = 0.005


class _Flows(NamedTuple):
    """One snapshot's flow across each cell's piece of a section of each kind, and that piece's capacity."""

    flow: Float[Array, "kind nx ny"]
    capacity: Float[Array, "kind nx ny"]


class _Survey(NamedTuple):
    """What a pass through all snapshots has found.

    Attributes:
        excess_share: The vehicles that cross each piece of a section beyond `_MAX_LOAD`, as a share of all trips.
        flow_share: All the vehicles that cross each piece, as a share of all trips.
        snapshot: The snapshot that has the most excess.
        flows: Its flows, in the user's units.
    """

    excess_share: Float[Array, "kind nx ny"]
    flow_share: Float[Array, "kind nx ny"]
    snapshot: Int[Array, ""]
    flows: _Flows


def warn_of_excess_flow(discrete: DiscreteProblem, evaluation: Evaluation, grid: Grid, times: NDArray) -> None:
    """Warn if the flow across some section is well over its capacity, and say where and when."""
    excess_share, flow_share, snapshot, flows = jax.device_get(survey_sections(discrete, evaluation))
    if not excess_share.sum() > _MIN_SHARE_OF_TRIPS:
        return
    # A section ends at a wall, so a closed cell outweighs any excess.
    excess = np.where(flows.capacity > 0, flows.flow - _MAX_LOAD * flows.capacity, -flows.flow.sum())
    sections: list[tuple[Any, ...]] = [(kind, *_largest_run(excess[kind], step)) for kind, step in enumerate(_STEPS)]
    kind, i, j = max(sections, key=lambda section: excess_share[section].sum())
    if not excess_share[kind, i, j].sum() > max(_MIN_SHARE_OF_TRIPS, _MIN_SHARE_OF_FLOW * flow_share[kind, i, j].sum()):
        return
    flow, capacity = (values[kind, i, j].sum() for values in flows)
    first, last = map(describe_point, positions(grid, np.array([i, j]).T[[0, -1]]))
    place = f"at {first}" if len(i) == 1 else f"from {first} to {last}"
    remedy = 'Use scheme = "upwind"' if scheme_of(discrete).has_global_viscosity else "Use a smaller spacing"
    warn(
        f"at time {times[snapshot]:.4g} the scheme passes {_plainly(flow)} vehicles per unit of time across the "
        f"section {place}, which is {flow / capacity - 1:.0%} over its capacity of {_plainly(capacity)}. Its numerical "
        f"viscosity lets traffic through that bottleneck, so the queue and the cost may be far too low. {remedy}.",
        GridWarning,
    )


def _plainly(flow: float) -> str:
    return f"{flow:,.0f}" if flow >= 100 else f"{flow:.3g}"


@jax.jit
def survey_sections(discrete: DiscreteProblem, evaluation: Evaluation) -> _Survey:
    """Pass through all snapshots, and sum the flows across the sections."""

    def add(total: Array, item: tuple[Array, Field, Field]) -> tuple[Array, Array]:
        flow, capacity = _flows(discrete.at_snapshot(item[0]), *item[1:])
        excess = jnp.maximum(flow - _MAX_LOAD * capacity, 0)
        return total + jnp.stack([excess, flow]), excess.sum()

    none = jnp.zeros((2, len(_STEPS), discrete.speed.shape[1]), discrete.dtype)
    total, by_snapshot = lax.scan(
        add, none, (jnp.arange(len(evaluation.potential)), evaluation.traffic.density, evaluation.potential)
    )
    shares = discrete.grid.unflatten(safe_divide(total * discrete.level.profile.shape[1], total_trips(discrete)))
    snapshot = by_snapshot.argmax()
    unit = discrete.vehicle_unit / discrete.level.time_step
    flows = _flows(discrete.at_snapshot(snapshot), evaluation.traffic.density[snapshot], evaluation.potential[snapshot])
    flows = jax.tree.map(lambda values: unit * discrete.grid.unflatten(values), flows)
    return discrete.hardware.replicate(_Survey(shares[0], shares[1], snapshot, flows))


def _flows(discrete: DiscreteProblem, density: Field, potential: Field) -> _Flows:
    """Return the flows on the flattened grid. Opposite flows add up, each in proportion to its own capacity."""
    conditions, choice = conditions_and_choice(discrete, density, potential)
    faces = scheme_of(discrete).face_fluxes(discrete, density, conditions, choice)
    flux_x = discrete.grid.pad(_through_both(faces.west, faces.east))
    flux_y = discrete.grid.pad(_through_both(faces.south, faces.north))
    normal_x, normal_y = jnp.asarray([_STEPS[:, 1], -_STEPS[:, 0]], discrete.dtype)[:, :, None, None]
    across = normal_x * flux_x[None] + normal_y * flux_y[None]
    forwards, backwards = (
        discrete.level.directions.support(sign * normal_x, sign * normal_y, None) for sign in (1, -1)
    )
    flow = jnp.abs(across).sum(axis=1)
    load = jnp.maximum(across / forwards, -across / backwards).sum(axis=1)
    factor = jnp.where(load > 0, flow / load, forwards[:, 0])
    return _Flows(flow, factor * discrete.speed * discrete.capacity)


def _through_both(first: Array, second: Array) -> Array:
    """Return the flux that passes both of a cell's opposite faces. What only fills the cell does not count."""
    return jnp.clip(0, jnp.minimum(first, second), jnp.maximum(first, second))


def _largest_run(values: NDArray, step: NDArray) -> tuple[NDArray, ...]:
    """Return the indices of the consecutive cells, each a `step` from the last, whose values sum to the most."""
    i, j = np.indices(values.shape)
    line = step[1] * i - step[0] * j
    line -= line.min()
    along = i if step[0] else j
    table = np.zeros((line.max() + 1, along.max() + 2))
    table[line, along + 1] = values
    sums = table.cumsum(axis=1)
    best, end = np.unravel_index((sums - np.minimum.accumulate(sums, axis=1)).argmax(), sums.shape)
    start = end - sums[best, end::-1].argmin()
    return np.nonzero((line == best) & (along >= start) & (along < end))
