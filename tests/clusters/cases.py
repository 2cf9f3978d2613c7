"""Small problems of every model and method, in sizes that neither two devices nor three divide."""

from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import NamedTuple

import jaxtraffic
from jaxtraffic import assignment, ctm, pdue, wardrop
from tests.assignment import towns as networks
from tests.pdue import towns as cities
from tests.wardrop import towns as continua


class Case(NamedTuple):
    model: ModuleType
    problem: object
    options: dict
    field: str  # to compare

    def solve(self, scale=1.0, **options):
        return self.model.solve(replace(self.problem, demand=scale * self.problem.demand), **self.options | options)


def _continuum(origins):
    grid = continua.Grid.build((1.1, 1), 1 / continua.CELLS, obstacles=[continua.Box(0, 0.45, 0.6, 0.55)])
    starts = [(0.1 + 0.2 * origin, 0.2) for origin in range(origins)]
    return wardrop.Problem.build(grid, starts, [(0.3, 0.85)] * origins, [1 / origins] * origins)


def city(snapshots=20, **options):
    grid = cities.Grid.of_cells((11.5, 9), 0.5, obstacles=[cities.Box(7, 0, 7.5, 4)])
    groups = [pdue.Group(cities.Disc(4, 4, 1), 400.0, cities.PROFILE)]
    return pdue.Problem.build(
        grid, groups, horizon=4.0, speed=cities.SPEED, jam_density=cities.JAM, snapshots=snapshots, **options
    )


_MAKERS = {
    "origins": lambda: Case(wardrop, _continuum(5), {"tolerance": 1e-8}, "od_cost"),
    "strips": lambda: Case(wardrop, _continuum(1), {"tolerance": 1e-8}, "od_cost"),
    "pdue": lambda: Case(pdue, city(scheme="lax-friedrichs"), {}, "density"),
    "upwind": lambda: Case(pdue, city(scheme="upwind"), {"tolerance": 1e-8}, "density"),
    "paths": lambda: Case(assignment, networks.town(3.0), {"by_destination": True}, "flow"),
    "frank-wolfe": lambda: Case(assignment, networks.town(), {"method": "frank-wolfe", "by_destination": True}, "flow"),
    "logit": lambda: Case(assignment, networks.town(choice=assignment.Logit(2.0)), {}, "flow"),
    "probit": lambda: Case(assignment, networks.town(choice=assignment.Probit(0.5)), {"method": "msa-newton"}, "flow"),
    "ctm": lambda: Case(ctm, jaxtraffic.load("ten-cell-incident").problem, {"starts": 5, "bound": "lp"}, "advice"),
}
NAMES = list(_MAKERS)


@cache
def case(name):
    return _MAKERS[name]()


@cache
def on_one_device(name):
    return case(name).solve()
