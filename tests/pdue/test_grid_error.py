"""What a run says of its grid's error."""

import re

import pytest

from jaxtraffic import InputWarning, pdue
from tests.pdue.towns import JAM, SPEED, corridor, town


@pytest.mark.slow
@pytest.mark.parametrize("narrowing", ["a slow stretch", "a bridge"])
def test_a_flow_over_the_capacity_is_warned_of_with_its_place_and_the_remedy(narrowing):
    with pytest.warns(InputWarning, match='over its capacity.*scheme = "upwind"') as caught:
        solution = pdue.solve(corridor(narrowing, scheme="lax-friedrichs"))
    pattern = r"passes ([\d,.]+) .* from \(([\d.]+), [\d.]+\) to .* capacity of ([\d,]+)"
    flow, x, capacity = (float(text.replace(",", "")) for text in re.search(pattern, str(caught[0].message)).groups())
    assert 3 < x < 4
    assert capacity == 1.5 * SPEED * JAM / 4
    assert flow == pytest.approx(float(solution.arrivals.max()), rel=0.05)


@pytest.mark.slow
def test_the_grid_change_is_that_from_a_solve_at_twice_the_spacing_and_a_large_one_is_warned_of():
    problem = town(demand=100.0, spacing=0.25)
    coarse = pdue.solve(town(demand=100.0, spacing=0.5))
    with pytest.warns(InputWarning, match="changed by .* `jaxtraffic refine`"):
        fine = pdue.solve(problem)
    assert coarse.grid_change is None
    assert fine.grid_change == pytest.approx(abs(float(coarse.objective / fine.objective) - 1), rel=0.05)
    assert pdue.solve(problem, start=coarse.density).grid_change is None
