import dataclasses

import jax
import numpy as np
import pytest

from jaxtraffic import ConvergenceWarning, InputError, Status, wardrop
from jaxtraffic.grid import Box, Disc, Grid
from jaxtraffic.wardrop.methods import auto
from tests.wardrop.audit import audit
from tests.wardrop.towns import CELLS, parameters, random_town, river


@pytest.mark.parametrize(
    ("seed", "stencil"),
    [
        *((seed, "osher-sethian") for seed in range(8)),
        *(pytest.param(seed, "rouy-tourin", marks=pytest.mark.slow) for seed in range(8)),
    ],
)
def test_random_towns_converge_with_a_true_certificate(seed, stencil):
    solution = wardrop.solve(random_town(seed), stencil=stencil)
    assert solution.converged is True
    assert solution.gap <= 1e-6
    assert np.all(solution.history["lower_bound"] <= solution.history["objective"])
    audit(solution)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_the_answer_and_the_work_are_the_same_in_other_units(seed):
    usual = wardrop.solve(random_town(seed), tolerance=1e-9)
    other = wardrop.solve(random_town(seed, length=3e4, volume=7e5, cost=2e-3), tolerance=1e-9)
    assert float(other.objective) == pytest.approx(float(usual.objective) * 7e5 * 2e-3, rel=2e-9)
    np.testing.assert_allclose(other.od_cost, usual.od_cost * 2e-3, rtol=1e-3)
    np.testing.assert_allclose(other.history["gap"][:2], usual.history["gap"][:2], rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"free": 1, "weight": 0, "capacity": 7},
        {"free": 1, "weight": 0, "toll": 1},
        {"free": 1, "weight": 0},
        {"weight": np.where((np.arange(21) == 6)[None, :] & (np.arange(21) < 15)[:, None], 1e9, 1)},
        {"demand": (0.5, 0.5, 0, 0)},
        {"destinations": [Disc(0.5, 0.8, 0.15), Box(0, 0, 1, 1), np.arange(441.0).reshape(21, 21), (0.8, 0.2)]},
    ],
    ids=["saturating", "kink", "uncongested", "a prohibitive zone", "an idle origin", "areas"],
)
def test_other_costs_and_destinations(changes):
    solution = wardrop.solve(river(**changes))
    assert solution.converged
    audit(solution)


def test_an_area_shares_its_volume_among_its_open_nodes():
    area = Box(0.3, 0.4, 0.7, 0.6)
    solution = wardrop.solve(river(destinations=[area] * 4))
    nodes = solution.problem.grid.covered_by(area) & solution.problem.grid.mask
    np.testing.assert_allclose(solution.od_cost[::2], np.asarray(solution.distance)[:, nodes].mean(axis=1), rtol=1e-13)


def test_wardrops_principle_holds_every_route_in_use_is_a_shortest_one():
    solution = wardrop.solve(river(), tolerance=1e-11)
    mask = solution.problem.grid.mask
    np.testing.assert_allclose(solution.metric[mask] ** 2, solution.intensity[mask], atol=1e-4)
    paid = np.sum(np.sqrt(solution.intensity) * solution.intensity) / CELLS**2
    assert float(paid) == pytest.approx(float(solution.total_cost), rel=1e-5)
    path = np.asarray(solution.geodesics([(0.2, 0.8)], origin=1)[0])
    np.testing.assert_allclose(path[-1], (0.8, 0.2))
    assert np.all(np.abs(path[np.abs(path[:, 1] - 0.5) < 0.05, 0] - 0.5) < 0.1)


def test_auto_hands_over_to_lbfgs_and_takes_the_work_back_when_that_stalls(monkeypatch):
    def stages(problem, **options):
        seen = []
        assert wardrop.solve(problem, progress=lambda progress: seen.append(progress.method), **options).converged
        return [method for k, method in enumerate(seen) if seen[k - 1 : k] != [method]]

    assert stages(river(), tolerance=1e-9) == ["admm", "lbfgs"]
    monkeypatch.setattr(auto, "_PATIENCE", 1)
    monkeypatch.setattr(auto, "_lbfgs_halving_cost", lambda _: 0)
    assert stages(river(), tolerance=1e-9)[:4] == ["admm", "lbfgs", "admm", "lbfgs"]


def test_stopping_short_warns_and_keeps_true_bounds():
    with pytest.warns(ConvergenceWarning, match="iteration limit.*max_iterations"):
        solution = wardrop.solve(river(), max_iterations=7)
    assert (solution.converged, solution.status, solution.iterations) == (False, Status.ITERATION_LIMIT, 7)
    assert solution.lower_bound < wardrop.solve(river()).objective < solution.objective
    audit(solution)


@pytest.mark.usefixtures("lasting_kernels")
def test_new_numbers_do_not_recompile(caplog):
    wardrop.solve(river(), tolerance=1e-9)
    problem = random_town(3)
    with jax.log_compiles():
        wardrop.solve(problem, tolerance=1e-10, max_iterations=5000)
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_float32_has_its_own_tolerances():
    single = jax.tree.map(
        lambda leaf: np.asarray(leaf, np.float32) if np.asarray(leaf).dtype == float else leaf, river()
    )
    solution = wardrop.solve(single)
    assert solution.converged
    assert solution.tolerance == np.float32(1e-3)
    assert solution.gap <= 1e-6
    assert solution.metric.dtype == solution.objective.dtype == np.float32
    assert float(solution.objective) == pytest.approx(float(wardrop.solve(river()).objective), rel=2e-6)
    with pytest.raises(InputError, match="jax_enable_x64"):
        wardrop.solve(single, tolerance=1e-6)


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (lambda: river(free=1, capacity=5), {}, r"0.555556 ends at \(0.2, 0.8\).* less than 0.5\b"),
        (lambda: river(free=1, capacity=7), {"stencil": "rouy-tourin"}, "less than 0.494975"),
        (lambda: river(free=1, capacity=7, destinations=[Box(0, 0, 1, 1)] * 4, demand=[1] * 4), {}, "starts at"),
        (lambda: river(bridge=(0.45, 0.55), free=1, capacity=15), {}, "capacity of some passage"),
        (lambda: dataclasses.replace(river(), demand=np.array([1, -1, 1, 1])), {}, "trip 2.*negative"),
        (lambda: dataclasses.replace(river(), demand=np.ones(3)), {}, "each of the 4 trips"),
        (lambda: dataclasses.replace(river(), parameters=parameters(free=9, weight=-0.1)), {}, "cost falls"),
        (
            lambda: dataclasses.replace(river(), grid=river(bridge=(0.5, 0.5), destinations=[(0, 0)] * 4).grid),
            {},
            "reach",
        ),
        (lambda: dataclasses.replace(river(), grid=Grid.build((1, 1), 0.1)), {}, "Make a new problem"),
        (river, {"method": "lbgfs"}, "Did you mean 'lbfgs'"),
        (river, {"stencil": "factored"}, "adjoint-state"),
        (river, {"tolerance": 1e-20}, "cannot reach"),
        (river, {"max_iterations": 0}, "1 or more"),
    ],
)
def test_refusals(problem, options, words):
    with pytest.raises(InputError, match=words):
        wardrop.solve(problem(), **options)
