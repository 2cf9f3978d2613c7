from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import InputError, eikonal
from jaxtraffic.eikonal import linearised
from jaxtraffic.eikonal.continuous_adjoint import solve_adjoint_state
from tests.eikonal.terrain import MASK, SHAPE, SOURCES, SPACING, STENCILS, rough_metric

WEIGHTS = np.random.default_rng(7).normal(size=(len(SOURCES), *SHAPE))


def weighted(distances):
    return jnp.sum(WEIGHTS * jnp.where(MASK[None], distances, 0))


def cost(stencil):
    return lambda metric, spacing: weighted(eikonal.distance(metric, SOURCES, spacing, stencil=stencil, mask=MASK))


@cache
def gradient(stencil):
    return jax.jit(jax.grad(cost(stencil), (0, 1)))


@cache
def plain_gradient(stencil):
    def plain_cost(metric, spacing):
        return weighted(eikonal.plain_distance(metric, SOURCES, spacing, stencil=stencil, mask=MASK, steps=2500))

    return jax.jit(jax.grad(plain_cost, (0, 1)))


def check_against_autodiff(adjoint, stencil, metric):
    for found, expected in zip(adjoint(metric, SPACING), plain_gradient(stencil)(metric, SPACING), strict=True):
        assert np.abs(found - expected).max() <= 1e-12 * np.abs(expected).max()


@pytest.mark.parametrize("stencil", STENCILS)
@pytest.mark.parametrize("seed", range(3))
def test_adjoint_equals_autodiff_of_the_plain_solver(stencil, seed):
    check_against_autodiff(gradient(stencil), stencil, rough_metric(seed))


def test_a_wrong_adjoint_fails_that_check(monkeypatch):
    right = linearised.solve_discrete_adjoint
    monkeypatch.setattr(
        linearised,
        "solve_discrete_adjoint",
        lambda shares, *rest: right(shares._replace(west=shares.west * (1 + 1e-9)), *rest),
    )

    def wrong_cost(metric, spacing):  # No other test has five sources, so no kernel is shared with the fault.
        return weighted(eikonal.distance(metric, SOURCES[[0, 1, 1, 1, 1]], spacing, mask=MASK)[:2])

    with pytest.raises(AssertionError):
        check_against_autodiff(jax.jit(jax.grad(wrong_cost, (0, 1))), "osher-sethian", rough_metric(0))


def test_at_a_kink_the_subgradient_is_the_symmetric_one():
    mask, source = np.ones((9, 9), bool), np.array([0, 4])
    mask[4, 2:7] = False
    ours = jax.grad(lambda metric: eikonal.distance(metric, source[None], stencil="rouy-tourin", mask=mask)[0, 8, 4])
    plain = jax.grad(
        lambda metric: eikonal.plain_distance(metric, source[None], stencil="rouy-tourin", mask=mask)[0, 8, 4]
    )
    found = ours(np.ones(mask.shape))
    np.testing.assert_allclose(found, plain(np.ones(mask.shape)), atol=1e-12)
    np.testing.assert_allclose(found, found[:, ::-1], atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("stencil", STENCILS)
def test_forward_mode_is_the_transpose(stencil):
    metric, direction = rough_metric(0), rough_metric(1)
    _, change = jax.jvp(lambda metric: cost(stencil)(metric, SPACING), (metric,), (direction,))
    np.testing.assert_allclose(change, np.sum(gradient(stencil)(metric, SPACING)[0] * direction), rtol=1e-12)


@pytest.mark.slow
def test_second_derivatives_match_differences_of_the_first():
    metric, direction, step = rough_metric(0), rough_metric(1), 1e-6

    def first(metric):
        return gradient("osher-sethian")(metric, SPACING)[0]

    differences = (first(metric + step * direction) - first(metric - step * direction)) / (2 * step)
    np.testing.assert_allclose(jax.jvp(first, (metric,), (direction,))[1], differences, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("stencil", STENCILS)
def test_no_nan_where_the_metric_is_zero_infinite_or_cut_off(stencil):
    metric = rough_metric(0)
    metric[3:6] = 0
    metric[0, 1] = metric[1, 0] = np.inf

    def reached(metric):
        distances = eikonal.distance(metric, SOURCES, SPACING, stencil=stencil, mask=MASK)
        return jnp.where(distances < jnp.inf, distances, 0).sum()

    value, found = jax.value_and_grad(reached)(metric)
    assert np.isfinite(found).all()
    np.testing.assert_allclose(
        np.sum(found * np.where(metric < np.inf, metric, 0)), value, rtol=1e-10
    )  # Euler's identity


@pytest.mark.parametrize("seed", range(3))
def test_subgradient_marching_agrees(seed):
    metric = rough_metric(seed)
    distances, jacobians = zip(
        *(eikonal.subgradient_marching(metric, s, SPACING, mask=MASK) for s in SOURCES), strict=True
    )
    swept = eikonal.distance(metric, SOURCES, SPACING, stencil="rouy-tourin", mask=MASK)
    np.testing.assert_allclose(distances, swept, rtol=1e-13)
    expected = gradient("rouy-tourin")(metric, SPACING)[0]
    np.testing.assert_allclose(np.einsum("sij,sijkl->kl", WEIGHTS, jacobians), expected, rtol=0, atol=1e-12)


@pytest.mark.slow
def test_subgradient_marching_states_its_limit():
    with pytest.raises(InputError, match="at most 16,384 nodes"):
        eikonal.subgradient_marching(np.ones((129, 128)), (0, 0))


@pytest.mark.slow
def test_the_continuous_adjoint_converges_weakly_to_the_discrete_gradient():
    def error(cells):
        x, y = np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2, indexing="ij")
        metric, source = 1 + 0.5 * np.sin(3 * x) * np.cos(2 * y), np.array([cells // 4, cells // 2])
        arrivals, smooth = np.exp(-((x - 0.75) ** 2 + (y - 0.5) ** 2) / 0.02), 1 + x * np.sin(4 * y)
        distance, change = jax.jvp(
            lambda metric: eikonal.distance(metric, source[None], 1 / cells, stencil="factored")[0],
            (metric,),
            (smooth,),
        )
        continuous = (
            np.sum(jax.jit(solve_adjoint_state, static_argnums=3)(distance, source, arrivals, False) * metric * smooth)
            / cells**2
        )
        return abs(continuous / np.sum(arrivals * change) - 1)

    coarse, fine = error(50), error(200)
    assert fine < 0.02
    assert np.log2(coarse / fine) / 2 > 0.7  # h log(1/h), from the cone at the source
