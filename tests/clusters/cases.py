"""Small problems of every model and method, each with the devices among which the tests divide it.

Every further choice of devices or of the variant is compiled anew, so the tests keep to the one that is given here.
"""

from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import NamedTuple

from jaxtraffic import assignment, ctm, pdue, wardrop
from tests.assignment import towns as networks
from tests.own_code import towns as tiny
from tests.pdue import towns as cities


class Case(NamedTuple):
    model: ModuleType
    problem: object
    options: dict
    field: str  # to compare
    devices: int
    wide: bool = False

    @property
    def sharded(self):
        return {"devices": self.devices, "wide": self.wide}

    def solve(self, scale=1.0, **options):
        return self.model.solve(replace(self.problem, demand=scale * self.problem.demand), **self.options | options)


def city(snapshots=20, **options):
    grid = cities.Grid.of_cells((11.5, 9), 0.5, obstacles=[cities.Box(7, 0, 7.5, 4)])
    groups = [pdue.Group(cities.Disc(4, 4, 1), 400.0, cities.PROFILE)]
    return pdue.Problem.build(
        grid, groups, horizon=4.0, speed=cities.SPEED, jam_density=cities.JAM, snapshots=snapshots, **options
    )


_MAKERS = {
    "origins": lambda: Case(wardrop, tiny.city(), {"tolerance": 1e-8}, "od_cost", 2),
    "strips": lambda: case("origins")._replace(devices=4),  # These are more than the origins.
    "pdue": lambda: Case(pdue, city(scheme="lax-friedrichs"), {}, "density", 2),
    "upwind": lambda: Case(pdue, tiny.rush_hour(), {"tolerance": 1e-8}, "density", 3, wide=True),
    "paths": lambda: Case(assignment, networks.town(3.0), {"by_destination": True}, "flow", 4),
    "frank-wolfe": lambda: Case(
        assignment, networks.town(), {"method": "frank-wolfe", "by_destination": True}, "flow", 3, wide=True
    ),
    "logit": lambda: Case(assignment, networks.town(choice=assignment.Logit(2.0)), {}, "flow", 3),
    "probit": lambda: Case(
        assignment, networks.town(choice=assignment.Probit(0.5)), {"method": "msa-newton"}, "flow", 2
    ),
    "ctm": lambda: Case(ctm, tiny.freeway(), {"starts": 5, "bound": "lp"}, "advice", 2),
}


@cache
def case(name):
    return _MAKERS[name]()


@cache
def on_one_device(name):
    return case(name).solve()
