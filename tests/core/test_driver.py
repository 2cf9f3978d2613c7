"""What holds for the models alike."""

import re

import jax
import pytest

from jaxtraffic import InputError, assignment, ctm, pdue, wardrop
from jaxtraffic.grid import Box, Grid
from jaxtraffic.network import Network
from tests.clusters.cases import case

ROAD = Network.build({"from_node_id": [1], "to_node_id": [2], "length": 1, "speed": 1, "capacity": 1})
GRID = Grid.of_cells((4, 4), 1.0)
BUILDERS = {
    "wardrop": (GRID, lambda grid, volume: wardrop.Problem.build(grid, [(1, 1)], [(3, 3)], [volume])),
    "assignment": (ROAD, lambda network, volume: assignment.Problem.build(network, [1], [2], [volume])),
    "ctm": (ROAD, lambda roads, flow: ctm.Problem.build(roads, [ctm.Trip(1, 2, [flow])], time_step=1, horizon=5)),
    "pdue": (
        GRID,
        lambda grid, demand: pdue.Problem.build(
            grid, [pdue.Group(Box(0, 0, 1, 1), demand, [[0, 1], [1, 1]])], horizon=9, speed=1, jam_density=9
        ),
    ),
}


@pytest.mark.parametrize("model", BUILDERS)
@pytest.mark.parametrize("transform", [jax.jit, jax.grad])
def test_building_under_a_trace_names_the_remedy(model, transform):
    place, build = BUILDERS[model]
    with pytest.raises(InputError, match=r"a trace hides.*dataclasses\.replace"):
        transform(lambda volume: build(place, volume).demand.sum())(1.0)


@pytest.mark.parametrize("model", BUILDERS)
def test_a_table_in_place_of_a_grid_or_network_names_the_remedy(model):
    place, build = BUILDERS[model]
    with pytest.raises(InputError, match=f"is a dict. Make one with `{type(place).__name__}"):
        build({}, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["origins", "upwind", "paths", "logit"])
def test_no_array_of_a_gradient_grows_with_the_iterations(name):
    own = case(name)

    def shapes(iterations):
        gradient = jax.grad(lambda scale: own.solve(scale, max_iterations=iterations).total_cost)
        return set(re.findall(r":\w+\[([0-9,]+)\]", str(jax.make_jaxpr(gradient)(1.0))))

    assert shapes(7) == shapes(7001) != set()
