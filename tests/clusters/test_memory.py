import gc
import re

import jax
import numpy as np
import pytest

from jaxtraffic import Checkpoints, InputError, eikonal
from jaxtraffic.core import memory
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.io.models import model_named
from jaxtraffic.pdue.memory import estimate_from_sizes
from tests.clusters.cases import case, on_one_device
from tests.clusters.test_checkpoints import interrupt


def estimate(name, **options):
    own = case(name)
    return model_named(own.model.__name__.split(".")[1]).estimate_memory(own.problem, Hardware(), **options)


@pytest.mark.parametrize("name", ["origins", "pdue", "logit"])
def test_a_derivative_that_will_not_fit_is_refused_before_the_solve(name, monkeypatch):
    own, just_too_little = case(name), estimate(name, gradient=True).needed_bytes(Hardware()) - 1
    monkeypatch.setattr(memory, "host_bytes", lambda: just_too_little)
    with pytest.raises(InputError, match="and its derivative needs about"):
        jax.grad(lambda scale: own.solve(scale, progress=pytest.fail).total_cost)(1.0)


@pytest.mark.parametrize("name", ["origins", "pdue", "paths", "ctm"])
def test_the_hosts_memory_is_checked_beside_a_gpu(name, monkeypatch):
    own = case(name)
    monkeypatch.setattr(memory, "_device_bytes", lambda _: 80e9)
    monkeypatch.setattr(memory, "host_bytes", lambda: memory.GPU_HOST_BYTES + 1)
    with pytest.raises(InputError, match=r"beside its GPUs, .* needs about .*--mem"):
        own.solve()


@pytest.mark.slow
def test_pdue_holds_no_more_when_it_resumes_than_when_it_starts(tmp_path):
    own, density = case("pdue"), on_one_device("pdue").density

    def densities_held(**options):
        gc.collect()  # The arrays of the interrupted solve are held by its traceback.
        before, seen = sum(array.nbytes for array in jax.live_arrays()), []
        own.solve(progress=lambda _: seen.append(sum(array.nbytes for array in jax.live_arrays())), **options)
        return (max(seen) - before) / density.nbytes

    interrupt(own.solve, tmp_path / "checkpoint.npz", 1)
    resumed = densities_held(checkpoints=Checkpoints(tmp_path / "checkpoint.npz", resume=True))
    assert 11 < resumed <= densities_held() + 0.1 < 14


@pytest.mark.slow
def test_each_device_holds_only_its_part_of_a_solution():
    found = case("pdue").solve(devices=2)
    for field in found.density, found.potential:
        assert field.addressable_shards[0].data.size == field.size // 2
    expected = on_one_device("pdue")
    np.testing.assert_allclose(found.velocity(), expected.velocity(), atol=1e-4)
    np.testing.assert_allclose(*(own.trajectories([[10.0, 7.0]]).position for own in (found, expected)), atol=1e-5)


def test_the_estimate_counts_a_whole_solution_on_each_device_where_no_side_divides_evenly():
    even, uneven = (estimate_from_sizes((700, ny), 1, 99, np.dtype("float32")).size(1, 8) for ny in (504, 500))
    assert uneven / 501 - even / 505 == pytest.approx(7 / 8 * 3 * 100 * 700 * 4)


def largest_constant(function, argument):
    text = jax.jit(function).lower(argument).compile().as_text()
    shapes = re.findall(r"= f64\[([\d,]+)\]\S* constant\(", text)
    return max((np.prod([int(size) for size in shape.split(",")]) for shape in shapes), default=0)


def test_xla_does_not_compute_whole_arrays_from_constant_sources_while_it_compiles():
    def total(metric):
        return eikonal.distance(metric, [[3, 4]], stencil="factored", wide=True).sum()

    assert largest_constant(total, np.ones((64, 64))) < 64**2
