import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import beta

from jaxtraffic import InputError, InputWarning, wardrop
from jaxtraffic.core import memory
from jaxtraffic.grid import Box, Disc, Grid
from jaxtraffic.numerics.extrapolation import extrapolate
from jaxtraffic.wardrop.validation import error_orders

GRID = Grid.build((1, 1), 0.05, obstacles=[Box(0.4, 0.6, 0.7, 1), Box(0.4, 0.6, 1, 0.7)])


def build(**changes):
    return wardrop.Problem.build(
        **{"grid": GRID, "origins": [(0.1, 0.1)], "destinations": [(0.9, 0.1)], "demand": [1]} | changes
    )


def test_origins_are_merged_in_the_order_of_their_first_trips():
    problem = build(origins=[(0.9, 0.3), (0.1, 0.1), (0.91, 0.3)], destinations=[(0.5, 0.2)] * 3, demand=[1, 2, 3])
    assert problem.origins.tolist() == [[18, 6], [2, 2]]
    assert problem.trip_origin.tolist() == [0, 1, 0]
    assert problem.demand.dtype == np.float64


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"demand": [-1]}, "trip 1: the volume is -1.0.*not negative"),
        ({"demand": [np.nan]}, "nan"),
        ({"demand": [0]}, "no trip goes anywhere"),
        ({"demand": [1, 2]}, "one volume, one origin"),
        ({"destinations": [(0.11, 0.1)]}, "no trip goes anywhere"),
        ({"origins": [(0.55, 0.85)]}, "trip 1: the origin .* obstacle"),
        ({"destinations": [(0.9, 0.9)]}, r"cannot reach the destination \(0.9, 0.9\)"),
        ({"destinations": [Box(0, 0, 1, 1)]}, "cannot reach"),
        ({"destinations": [Disc(0.55, 0.85, 0.05)]}, "covers no open node"),
        ({"destinations": [-np.ones(GRID.shape)]}, "density -1.0"),
        ({"destinations": [np.ones((3, 3))]}, r"density \(21, 21\)"),
        ({"cost": lambda i, _: 1 / (1 + i)}, "cost falls"),
        ({"cost": lambda i, _: 2 + jnp.sin(i)}, "cost falls"),
        ({"cost": lambda i, _: 1 + i - 0.1 * i**2 + 0.003 * i**3}, "cost falls"),
        ({"cost": lambda i, _: 1 + i * (8 - i)}, "falls as the intensity grows past 4 "),
        ({"cost": lambda i: i}, "two arguments"),
        ({"cost": "sqrt(intensity)"}, "two arguments"),
        ({"origins": Disc(0, 0, 1)}, "a single shape"),
        ({"destinations": Disc(0, 0, 1)}, "Give a list"),
        ({"cost": lambda i, _: i - 1}, "cost is -1.0"),
        ({"cost": lambda i, _: jnp.log(i)}, "cost is -inf"),
        ({"cost": lambda i, _: i[0]}, "one value for each node"),
    ],
)
def test_refuses_a_problem_with_no_equilibrium(changes, words):
    with pytest.raises(InputError, match=words):
        build(**changes)


def test_parameters_may_be_anything_inside_walls():
    problem = build(cost=lambda i, weight: weight * jnp.sqrt(i), parameters=np.where(GRID.mask, 1.0, np.nan))
    assert error_orders(problem) == (0.5, 1.0)


def test_refuses_what_will_not_fit(monkeypatch):
    monkeypatch.setattr(memory, "host_bytes", lambda: 1e5)
    with pytest.raises(InputError, match=r"21 × 21 nodes needs .* memory.*larger spacing"):
        build()


def test_refuses_to_be_built_under_a_trace():
    with pytest.raises(InputError, match=r"dataclasses\.replace"):
        jax.jit(lambda demand: build(demand=demand))(np.ones(1))


@pytest.mark.parametrize(
    "cost",
    [
        lambda i, _: 1 + i,
        lambda i, _: 1 + i**4,
        lambda i, _: 1 / (1 - i / 30) ** 2,
        lambda i, _: 2 / (1 + jnp.sqrt(1 - i / 30)),
        lambda i, _: jnp.sqrt(i) + i * (GRID.coordinates()[0] > 0.5),
    ],
    ids=["linear", "BPR", "a pole", "Greenshields", "linear at the destination alone"],
)
def test_warns_if_there_is_no_continuum_limit(cost):
    with pytest.warns(InputWarning, match="diverges"):
        assert error_orders(build(cost=cost)) is None


@pytest.mark.slow
def test_a_disc_with_a_central_origin_converges_to_its_closed_form_as_the_root_of_the_spacing():
    objectives = []
    for cells in 32, 64, 128:
        outside = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, cells + 1)] * 2)) > 1
        grid = Grid.build((2, 2), 2 / cells, mask=~outside, corner=(-1, -1))
        problem = wardrop.Problem.build(grid, [(0, 0)], [Disc(0, 0, 1)], [1.0])
        objectives.append(float(wardrop.solve(problem, method="admm", tolerance=1e-5).objective))
    exact = np.sqrt(1 / (2 * np.pi)) * beta(1 / 4, 5 / 2) / 3
    assert np.log2((exact - objectives[1]) / (exact - objectives[2])) == pytest.approx(0.5, abs=0.1)
    assert extrapolate(objectives, error_orders(problem)).value == pytest.approx(exact, rel=5e-3)
