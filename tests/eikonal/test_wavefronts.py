import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import eikonal
from jaxtraffic.eikonal.wavefronts import Wavefronts
from tests.eikonal.terrain import MASK, SOURCES, SPACING, rough_metric


def with_tangent_and_adjoint(metric, stencil, wide):
    def maps(metric):
        found = eikonal.distance(metric, SOURCES, SPACING, stencil=stencil, mask=MASK, wide=wide)
        return jnp.where(found < np.inf, found, 0)

    found, tangent = jax.jvp(maps, (metric,), (jnp.cos(7 * metric),))
    return found, tangent, jax.vjp(maps, metric)[1](jnp.sin(found))[0]


@pytest.mark.parametrize(
    ("stencil", "dtype"),
    [
        ("osher-sethian", "float64"),
        pytest.param("rouy-tourin", "float32", marks=pytest.mark.slow),
        pytest.param("factored", "float64", marks=pytest.mark.slow),
    ],
)
def test_they_give_the_maps_the_tangents_and_the_adjoints_of_the_sweeps(stencil, dtype):
    metric = rough_metric(0).astype(dtype)
    expected, found = (
        jax.jit(with_tangent_and_adjoint, static_argnums=(1, 2))(metric, stencil, own) for own in (False, True)
    )
    for own, reference, roundings in zip(found, expected, (32, 1000, 1000), strict=True):
        assert own.dtype == dtype
        np.testing.assert_allclose(own, reference, atol=roundings * np.finfo(dtype).eps * np.abs(reference).max())


@pytest.mark.parametrize("schedule", [Wavefronts(5, 11, 3, 4), Wavefronts(9, 3, 1, 4), Wavefronts.of(20, 70, 1)])
def test_a_step_writes_no_slot_twice_and_each_ordering_visits_every_node_in_a_period(schedule):
    slots, is_repeated = map(np.asarray, jax.vmap(schedule.slots)(jnp.arange(schedule.period, dtype="int32")))
    for named, repeated in zip(slots, is_repeated, strict=True):
        assert sorted(named[~repeated]) == sorted(set(named))
    nodes = np.flatnonzero(schedule.flatten(np.ones((schedule.nx, schedule.ny, 1)), 0))
    for ordering in np.split(slots, 4, axis=1):
        assert set(nodes) <= set(ordering.ravel())


def test_the_work_of_a_step_does_not_grow_with_the_grid():
    for nodes, maps in (2048, 1), (8192, 1), (2048, 16):
        schedule = Wavefronts.of(nodes, nodes, maps)
        assert 4 * nodes * schedule.fronts * maps == 2**17


@pytest.mark.slow
def test_a_batch_of_metrics_each_with_several_sources_and_one_of_them_invalid():
    metrics = np.stack([rough_metric(1), -rough_metric(2), rough_metric(3)])
    found = jax.vmap(lambda metric: eikonal.distance(metric, SOURCES, SPACING, mask=MASK, wide=True))(metrics)
    assert np.isnan(found[1]).all()
    for row in 0, 2:
        np.testing.assert_allclose(found[row], eikonal.distance(metrics[row], SOURCES, SPACING, mask=MASK), rtol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(41, 30), (1, 50), (50, 1)])
def test_a_path_that_winds_through_every_row(shape):
    mask = np.ones(shape, bool)
    mask[1::4, 1:] = mask[3::4, :-1] = False
    found, expected = (eikonal.distance(np.ones(shape), [[0, 0]], mask=mask, wide=own) for own in (True, False))
    np.testing.assert_allclose(found, expected, rtol=1e-14)
