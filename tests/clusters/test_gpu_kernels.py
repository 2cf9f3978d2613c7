"""What can be shown of a GPU run without one."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import ctm
from tests.clusters.cases import case


def require_fit_for_a_gpu(function):
    """With no callback, nothing in the program can wait for the host."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(1.0).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert all(call.startswith(("cu", "Sharding")) for call in calls), calls
    assert not re.search(r"callback|stablehlo\.(infeed|outfeed|send|recv)", re.sub(r"#loc.*", "", text))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert [line for line in products if "f32" in line and "HIGHEST, HIGHEST" not in line] == []
    assert "stablehlo.while" in text


def in_float32(own):
    single = jax.tree.map(lambda leaf: np.float32(leaf) if np.asarray(leaf).dtype == float else leaf, own.problem)
    return own._replace(
        problem=single, options={key: value for key, value in own.options.items() if key != "tolerance"}
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["origins", "pdue", "paths", "logit", "probit", "ctm"])
def test_a_solve_and_its_gradient_lower_for_cuda(name):
    own = in_float32(case(name))

    def cost(scale):
        return own.solve(scale.astype("float32"), wide=True, devices=2).total_cost

    def simulated(scale):
        return ctm.objective(replace(own.problem, demand=scale.astype("float32") * own.problem.demand))

    both = (lambda scale: (cost(scale), jax.grad(simulated)(scale))) if name == "ctm" else jax.value_and_grad(cost)
    require_fit_for_a_gpu(both)


@pytest.mark.parametrize(
    "function",
    [lambda x: jax.pure_callback(np.sin, x, x), lambda x: (one := x.astype("float32") * np.ones((2, 2), "f")) @ one],
)
def test_that_check_can_fail(function):
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        require_fit_for_a_gpu(lambda x: function(jax.lax.while_loop(lambda x: x < 3, lambda x: x + 1, x)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance", "error"),
    [
        ("origins", 1e-5, 2e-5),
        ("pdue", 1e-6, 1e-5),
        ("paths", 1e-6, 1e-5),
        ("logit", 1e-6, 1e-5),
        ("probit", 1e-5, 1e-5),
        ("ctm", 1e-6, 1e-3),
    ],
)
def test_the_wide_variant_in_float32_on_two_devices(name, tolerance, error):
    options = {"starts": 1} if name == "ctm" else {}  # random starts depend on the dtype
    found = in_float32(case(name)).solve(wide=True, devices=2, tolerance=tolerance, **options)
    assert found.objective.dtype == np.float32
    np.testing.assert_allclose(found.objective, case(name).solve(**options).objective, rtol=error)
