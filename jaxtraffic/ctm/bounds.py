"""Lower bounds on the total travel time, whatever the advice."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray
from scipy import optimize, sparse

from jaxtraffic.ctm.background import EXIT
from jaxtraffic.ctm.model import Model
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.simulation import split_table
from jaxtraffic.numerics.indexing import take

# Unless it is asked for, the linear program is skipped above so many variables, and given up after so many seconds.
MOST_VARIABLES, _MOST_SECONDS = 60_000, 60.0


@jax.jit
def free_flow_bound(model: Model) -> Float[Array, ""]:
    """If no vehicle held up another, and all that follow advice took their shortest path."""
    mesh = model.mesh
    steps_left = mesh.steps - jnp.arange(len(model.demand))
    steps = jnp.minimum(mesh.path_cells[None] + 1, steps_left[:, None, None]).astype(model.dtype)
    controlled = model.controlled_share[None]
    mean = controlled * jnp.where(mesh.is_path[None], steps, jnp.inf).min(axis=2)
    mean += (1 - controlled) * (model.shares * steps).sum(axis=2)
    total = model.time_step * (model.demand * mean).sum()
    return model.time_step * (total + _background_steps(model) if mesh.wiring.has_background else total)


def _background_steps(model: Model) -> Float[Array, ""]:
    """Backwards in time, the fewest steps that remain from each place. A vehicle may wait for a better split."""
    wiring = model.mesh.wiring

    def earlier(later: tuple[Array, Array], splits: Array) -> tuple[tuple[Array, Array], Array]:
        in_cells, at_origins = later
        turning = (splits * take(jnp.pad(take(in_cells, wiring.first_cell), (0, 1)), wiring.turns.target)).sum(axis=0)
        moving = jnp.roll(in_cells, -1).at[wiring.last_cell].set(turning[: wiring.links])
        at_origins = 1 + jnp.minimum(at_origins, turning[wiring.links : -1])
        return (1 + jnp.minimum(in_cells, moving), at_origins), at_origins

    end = (jnp.zeros(len(wiring.is_last), model.dtype), jnp.zeros(wiring.origins, model.dtype))
    (in_cells, _), at_origins = lax.scan(earlier, end, split_table(model), reverse=True)
    initial = take(model.initial_density * model.top_speed, model.mesh.cell_link)
    return model.time_step * ((initial * in_cells).sum() + (model.background * at_origins).sum())


class _Connectors(NamedTuple):
    """Between places: the cells, then the buffers, and last the exit."""

    start: NDArray
    end: NDArray
    places: int


def exit_count(problem: Problem) -> int:
    """The number of nodes where traffic leaves."""
    layout = problem._layout
    last_links = [paths[0][-1] for paths in layout.paths] + [way for way, to in layout.turns if to == EXIT]
    nodes = np.concatenate([layout.network.to_node, np.arange(len(layout.network.node_id))])
    return len(set(nodes[last_links].tolist())) if last_links else 0


def variable_count(problem: Problem) -> int:
    connectors = _connectors(problem)
    return problem._layout.clock.steps * (connectors.places + len(connectors.start))


def linear_program_bound(problem: Problem, is_patient: bool) -> float | None:
    """The relaxation of Ziliaskopoulos (2000): one commodity, which may take any turn in use, and may be held back.

    None if HiGHS does not finish.
    """
    layout, numbers = problem._layout, jax.tree.map(lambda leaf: np.asarray(leaf, float), problem)
    (step, steps), link = layout.clock, problem.cell_link
    start, end, places = _connectors(problem)
    unit = float(layout.mesh.typical_capacity)  # of vehicles, so that the solver's tolerances are relative

    def by_place(cells: NDArray, origins: NDArray | float) -> NDArray:
        return np.concatenate([cells, np.broadcast_to(origins, (*cells.shape[:-1], len(layout.origins)))], axis=-1)

    top_speed = layout.cell_length / step
    speed, wave = by_place((numbers.speed / top_speed)[link], 1), by_place((numbers.wave_speed / top_speed)[link], 1)
    capacity = step / unit * by_place(numbers.capacity[:, link], numbers.origin_capacity).ravel()
    room = np.tile(wave * by_place((numbers.jam_density * layout.cell_length)[link], np.inf), steps) / unit
    entering = by_place(np.zeros((steps, len(link))), step * numbers.background)
    entering[0, : len(link)] = (numbers.initial_density * layout.cell_length)[link]
    first_nodes = [layout.network.from_node[paths[0][0]] for paths in layout.paths]
    buffer = len(link) + np.searchsorted(layout.origins, first_nodes)
    np.add.at(entering[: len(numbers.demand)].T, buffer, step * numbers.demand.T)

    def incidence(ends: NDArray) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(ends)), (ends, np.arange(len(ends)))), (places + 1, len(ends)))[:-1]

    now, before, same = sparse.eye_array(steps), sparse.eye_array(steps, k=-1), sparse.eye_array(places)
    out, into = sparse.kron(now, incidence(start)), sparse.kron(now, incidence(end))
    balance = sparse.hstack([sparse.kron(now - before, same), sparse.kron(before, incidence(start) - incidence(end))])
    sent, waves = (sparse.diags_array(np.tile(values, steps)) for values in (speed, wave))
    limits = sparse.block_array([[-sent, out], [None, out], [None, into], [waves, into]], format="csr")
    most = np.concatenate([np.zeros(steps * places), capacity, capacity, room])
    result = optimize.linprog(
        np.concatenate([np.ones(steps * places), np.zeros(steps * len(start))]),
        A_ub=limits[most < np.inf],
        b_ub=most[most < np.inf],
        A_eq=balance,
        b_eq=entering.ravel() / unit,
        options={} if is_patient else {"time_limit": _MOST_SECONDS},
    )
    return step * unit * result.fun if result.success else None


def _connectors(problem: Problem) -> _Connectors:
    wiring = jax.device_get(problem._layout.mesh.wiring)
    cells, target = len(wiring.is_last), wiring.turns.target
    turn = np.union1d(wiring.carrier_turn, wiring.split_turn)
    turn = turn[turn % target.shape[1] < target.shape[1] - 1]  # less the dummy's
    approach_place = np.concatenate([wiring.last_cell, cells + np.arange(wiring.origins)])
    link_place = np.append(wiring.first_cell, cells + wiring.origins)
    within = np.flatnonzero(~wiring.is_last)
    start = np.concatenate([within, approach_place[turn % target.shape[1]]])
    return _Connectors(start, np.concatenate([within + 1, link_place[target.ravel()[turn]]]), cells + wiring.origins)
