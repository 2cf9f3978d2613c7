"""Small cities, and their fields as the kernels hold them."""

from functools import cache

import jax.numpy as jnp
import numpy as np

from jaxtraffic import pdue
from jaxtraffic.core.fields import layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.grid import Box, Disc, Grid
from jaxtraffic.pdue.discretisation import discretise_level

PROFILE = [[0, 0], [0.5, 1], [1, 1], [1, 0]]
SPEED, JAM = 20.0, 1000.0
# These cities use the paper's scheme, which takes fewer iterations, unless a test asks for the other.
PAPERS = {"scheme": "lax-friedrichs"}


def papers_profile(angle):
    return (np.cos(2 * angle) + 5) / 6


def lopsided(angle):
    return 1 + 0.25 * np.cos(angle - 0.4) + 0.1 * np.sin(2 * angle)


def star(angle):
    return 0.7 + 0.3 * np.cos(4 * angle)


def crowding(density, weight):
    return weight * (density / JAM) ** 2


def two_humps(density, _):
    """The flow has a maximum at about 0.1 of the jam density, and a lower one at 0.5."""
    share = density / JAM
    return (1 - share) * (0.25 + 0.75 * jnp.exp(-((share / 0.15) ** 2)))


def town(demand=450.0, spacing=0.5, centre=None, group=None, obstacles=(), **options):
    """12 × 9, with a queue at its one centre."""
    grid = Grid.of_cells((12, 9), spacing, obstacles=obstacles)
    only = pdue.Group(centre or Disc(4, 4, 1), demand, **{"profile": PROFILE} | (group or {}))
    defaults = {"horizon": 4.0, "speed": SPEED, "jam_density": JAM, "snapshots": 40, "direction": papers_profile}
    return pdue.Problem.build(grid, [only], **PAPERS | defaults | options)


def twin_town(turn=lambda x, y: (x, y), unturn=lambda x, y: (x, y), **options):
    """10 × 10 about the origin, with two centres, a wall and no symmetry. `turn` moves all of it, and `unturn` back."""
    grid = Grid.of_cells((10, 10), 0.5, corner=(-5, -5), obstacles=[Box(*turn(0, -5), *turn(0.5, 1))])
    x, y = unturn(*grid.coordinates())

    def direction(angle):
        along, across = unturn(np.cos(angle), np.sin(angle))
        return lopsided(np.arctan2(across, along))

    groups = [
        pdue.Group(Disc(*turn(-2.5, -1), 1), 120 + 8 * x, PROFILE, entry_cost=0.02 * (y + 5)),
        pdue.Group(Box(*turn(2, 2), *turn(3.5, 4)), 100 - 5 * y, [[0.2, 1], [1.2, 0.5]], initial_density=30 + 2 * x),
    ]
    defaults = {"horizon": 5.0, "speed": SPEED + 0.5 * x - 0.3 * y, "jam_density": JAM, "snapshots": 40}
    return pdue.Problem.build(grid, groups, direction=direction, **PAPERS | defaults | options)


def village(**options):
    """The town on 12 × 9 cells, for derivatives, which take many solves."""
    return town(**{"spacing": 1.0, "snapshots": 10} | options)


def corridor(narrowing, **options):
    """8 × 3, with the centre at the west end. In the middle it has half of its capacity.

    It has the cells and the steps of the hall in `test_crowds.py`, and so the same kernels.
    """
    is_bridge = narrowing == "a bridge"
    grid = Grid.of_cells((8, 3), 0.25, obstacles=[Box(3, 1.5, 4, 3)] if is_bridge else [])
    x, _ = grid.coordinates()
    group = pdue.Group(Box(0, 0, 0.5, 3), np.where(x > 5, 1200.0, 0), PROFILE)
    speed = np.where((x > 3) & (x < 4) & (not is_bridge), SPEED / 2, SPEED)
    return pdue.Problem.build(grid, [group], horizon=3.5, speed=speed, jam_density=JAM, snapshots=84, **options)


@cache
def solved_town(scheme="lax-friedrichs"):
    return pdue.solve(town(scheme=scheme), tolerance=1e-9)


def discretised(problem, devices=None):
    level = layout_of(problem).finest
    return discretise_level(without_layout(problem), level, level.is_open, Hardware.of(devices))


def free_flow_cost(problem):
    """Return the first group's cost from each open cell of the empty city."""
    discrete = discretised(problem)
    return np.asarray(discrete.grid.unflatten(np.asarray(discrete.terminal_potential)))[0, problem.is_open] * float(
        discrete.cost_unit
    )
