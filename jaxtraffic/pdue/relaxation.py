"""The default method: Anderson acceleration on the density, from coarse grids to fine.

Iterating on the potential, as the paper does, fails on fine grids, where its small errors gather traffic into false
lanes. Here the unknown is the density x. A sweep finds the potential of x and marches by it; at each snapshot it notes
the density y, and goes on from x + blur(y − x). That damps the lanes, and changes nothing at the fixed point.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.numerics import loop
from jaxtraffic.numerics.anderson import Anderson
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.loop import Goal, Record
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.numerics.supervision import Supervisor
from jaxtraffic.pdue.assessment import Assessment, assess
from jaxtraffic.pdue.city import City
from jaxtraffic.pdue.marching import Snapshots, Tally, between, density_of, least_cost
from jaxtraffic.pdue.scheme import blurred

MEMORY = 20
COLUMNS = ("objective", "residual", "density_change")
# The true residual costs as much as a sweep, so it is taken only when it should pass. Until then it is estimated as a
# multiple of the relative change of the density: at first this one, and then the one last seen, with this margin.
_FIRST_MULTIPLE, _MARGIN = 0.25, 1.1
# A coarse grid is solved to this estimate, or for so many sweeps: its own error is far larger.
_COARSE_TOLERANCE, _COARSE_SWEEPS = 5e-4, 40
_PATIENCE = 60


class State(NamedTuple):
    density: Snapshots  # after the first
    anderson: Anderson
    change: Float[Array, ""]
    multiple: Float[Array, ""]
    record: Record


class _Checked(NamedTuple):
    state: State
    found: Assessment

    @property
    def record(self) -> Record:
        return self.state.record


def run(
    cities: Sequence[City], is_valid: Array, goal: Goal, supervisor: Supervisor, density: Snapshots | None
) -> tuple[Assessment, Record, Snapshots]:
    """The cities go from coarse to fine. A density to start from is on the first.

    Also gives the fixed point, of which the potential is.
    """

    def stage(city: City) -> Supervisor:
        supervisor.note("coarsening", city.mesh.coarsening)
        title = f"anderson on {city.cells.nx} × {city.cells.ny}"
        return supervisor.at("anderson", title)._replace(criterion="estimated residual")

    state = _start(cities[0], None, density, is_valid)
    coarse_goal = Goal.of(np.asarray(_COARSE_TOLERANCE, cities[0].dtype), _COARSE_SWEEPS)
    for coarse, finer in pairwise(cities):
        density = loop.iterate(_step, coarse, state, coarse_goal, stage(coarse), donate=True).density
        state = _start(finer, coarse, density, is_valid)

    city = cities[-1]

    def sweep_and_check(state: State) -> _Checked:
        state = loop.iterate(_step, city, state, goal, stage(city), donate=True)
        found = assess(city, least_cost(city, state.density))
        multiple, record = _calibrated(state.change, state.record, found.residual, found.cost * _money(city))
        return _Checked(state._replace(multiple=multiple, record=record), found)

    checked = loop.repeat(lambda checked: sweep_and_check(checked.state), sweep_and_check(state), goal)
    return checked.found, checked.record, checked.state.density


def sweep(city: City, density: Snapshots, potential: Snapshots) -> tuple[Snapshots, Tally]:
    """`potential` is that of the density."""
    return density_of(city, potential, lambda found, own: own + blurred(city, found - own), density)


def _money(city: City) -> Array:
    return city.cost_unit * city.vehicle_unit


def _step(city: City, state: State) -> State:
    image, _ = sweep(city, state.density, least_cost(city, state.density))
    change = jnp.sqrt(ratio(((image - state.density) ** 2).sum(), (image**2).sum()))
    density, anderson = state.anderson.stepped(state.density, image, city.mesh.damping)
    time_spent = image.sum() * city.mesh.profile.shape[1] * _money(city)
    record = state.record.extended(
        1, state.multiple * change, objective=time_spent, residual=jnp.full_like(change, jnp.nan), density_change=change
    )
    record = record.halted_if(~jnp.isfinite(time_spent), Status.INVALID)
    record = record.halted_if(record.iterations - record.headway_iteration >= _PATIENCE, Status.STALLED)
    return State(density, anderson, change, state.multiple, record)


@jax.jit
def _calibrated(change: Array, record: Record, residual: Array, cost: Array) -> tuple[Array, Record]:
    record = record.amended(residual, residual=residual, objective=cost)
    # With no change at all, more sweeps would find the same.
    record = record.halted_if(~jnp.isfinite(residual), Status.INVALID).halted_if(~(change > 0), Status.STALLED)
    return _MARGIN * ratio(residual, change), record


@jax.jit
def _start(city: City, coarse: City | None, density: Snapshots | None, is_valid: Array) -> State:
    """The density is on the coarse city, or with none on this one."""
    if density is None:
        density = jnp.zeros((len(city.mesh.profile), *city.initial.shape), city.dtype)
    density = city.cells.placed(density if coarse is None else _prolonged(coarse, city, density))
    record = Record.empty(COLUMNS, city.dtype).halted_if(~is_valid, Status.INVALID)
    multiple = jnp.array(_FIRST_MULTIPLE, city.dtype)
    return State(density, Anderson.empty(density, MEMORY, city.hardware), 1 + 0 * multiple, multiple, record)


def _prolonged(coarse: City, fine: City, density: Snapshots) -> Snapshots:
    """Linear interpolation, with each closed cell of the coarse grid taking the value of its nearest open one."""
    field = coarse.cells.field(jnp.nan_to_num(density))
    field = field.reshape(*field.shape[:2], -1)[:, :, coarse.mesh.nearest_open]
    field = jax.image.resize(field, (*field.shape[:2], 2 * coarse.cells.nx, 2 * coarse.cells.ny), "linear")
    return fine.cells.flat(field[..., : fine.cells.nx, : fine.cells.ny]) * fine.reaches[None]


@jax.jit
def interpolated(city: City, density: Float[Array, "time group mx my"]) -> Snapshots:
    """A solution's density, from any grid and snapshots, between the cells that have traffic."""
    times, nx, ny = len(city.mesh.profile), city.cells.nx, city.cells.ny
    earlier, share = jnp.divmod(jnp.arange(1, times + 1, dtype=city.dtype) * (len(density) - 1) / times, 1)
    has_traffic = (density > 0).any(axis=0).astype(city.dtype)

    def resized(field: Array) -> Array:
        return jax.image.resize(field, (len(field), nx, ny), "linear")

    def at(time: tuple[Array, Array]) -> Array:
        first, last = (density.at[time[0].astype(int) + later].get(mode="clip") for later in (0, 1))
        return city.cells.flat(ratio(resized(between(first, last, time[1])), resized(has_traffic))) * city.reaches

    return lax.map(at, (earlier, share)) / city.law.jam_density
