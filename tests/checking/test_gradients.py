import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import InputError, check_gradient

POINT = {"x": jnp.linspace(0.5, 2, 12).reshape(3, 4), "rest": (3.0, 7, jnp.array([1e6, jnp.inf]))}


def function(point):
    scale, count, (capacity, endless) = point["rest"]
    return {"waves": scale * jnp.sin(point["x"]), "load": count / capacity, "never": endless}


def adjoint_with(error):
    def adjoint(point, bar):
        scale, count, limits = point["rest"]
        by_x = (bar["waves"] * scale * jnp.cos(point["x"])).at[1, 2].multiply(1 + error)
        by_limits = jnp.array([-bar["load"] * count / limits[0] ** 2, 0])
        return {"x": by_x, "rest": ((bar["waves"] * jnp.sin(point["x"])).sum(), None, by_limits)}

    return adjoint


def verdicts(report):
    return [check.verdict for check in report.checks]


def test_a_right_adjoint_passes_all_four():
    report = check_gradient(function, POINT, adjoint_with(0))
    assert report
    assert verdicts(report) == ["ok"] * 4
    assert report.checks[3].value == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("error", [1e-3, -1.0, np.nan])
@pytest.mark.parametrize("seed", range(3))
def test_one_wrong_entry_is_found_and_named(error, seed):
    report = check_gradient(function, POINT, adjoint_with(error), seed=seed)
    assert not report
    assert report.verdict == "wrong"
    assert verdicts(report)[:3] == ["wrong"] * 3
    assert repr(report).count("point['x'][1, 2]") == 2


def test_the_remainder_of_a_wrong_gradient_is_of_the_first_order():
    taylor = check_gradient(jnp.exp, 1.0, lambda x, bar: 1.1 * bar * jnp.exp(x)).checks[3]
    assert (taylor.verdict, round(taylor.value, 1)) == ("wrong", 1)


@pytest.mark.parametrize(("slope", "verdict"), [(0.0, "kink"), (0.5, "kink"), (1.0, "kink"), (9.0, "wrong")])
def test_a_kink_is_told_from_a_bug(slope, verdict):
    def adjoint(x, bar):
        return bar * jnp.array([0, slope, 1])

    report = check_gradient(lambda x: jnp.maximum(x, 2).sum(), jnp.array([1.0, 2, 3]), adjoint)
    assert report.verdict == verdict
    assert "at point[1]" in report.checks[2].note
    assert report.checks[2].note.endswith("the slopes are 0 and 1")


def test_a_function_that_is_solved_loosely_is_called_noisy():
    assert (
        check_gradient(lambda x: x**2 + 1e-7 * np.sin(1e9 * float(x)), 1.0, lambda x, bar: 2 * x * bar).verdict
        == "noisy"
    )


def test_autodiff_never_passes_through_the_rule_under_test():
    def cube(x):
        return x**3

    def wrong(x, bar):
        return 3.1 * x**2 * bar

    ruled = jax.custom_vjp(cube)
    ruled.defvjp(lambda x: (cube(x), x), lambda x, bar: (wrong(x, bar),))
    hidden = jax.jit(lambda x: jax.lax.map(ruled, x))
    for options in {}, {"reference": hidden}, {"adjoint": wrong}:
        report = check_gradient(hidden, jnp.ones(2), **options)
        assert verdicts(report) == ["skipped", "skipped", "wrong", "wrong"]
    assert verdicts(check_gradient(hidden, jnp.ones(2), reference=cube)) == ["wrong"] * 4
    assert check_gradient(jax.nn.softplus, 1.0, lambda x, bar: bar * jax.nn.sigmoid(x)).checks[0].verdict == "ok"


@pytest.mark.parametrize("factor", [3.0, 3.1])
def test_nor_through_a_forward_rule_though_one_that_both_functions_only_use_does_no_harm(factor):
    ruled = jax.custom_jvp(lambda x: x**3)
    ruled.defjvps(lambda dx, _, x: factor * x**2 * dx)

    def first_verdict(**options):
        return check_gradient(lambda x: jax.nn.softplus(ruled(x)), 1.0, **options).checks[0].verdict

    def adjoint(x, bar):
        return factor * x**2 * jax.nn.sigmoid(x**3) * bar

    assert first_verdict(reference=lambda x: jax.nn.softplus(ruled(x))) == "skipped"
    assert first_verdict(reference=lambda x: jax.nn.softplus(x**3)) == ("ok" if factor == 3 else "wrong")
    assert first_verdict(adjoint=adjoint) == ("ok" if factor == 3 else "skipped")


def test_numpy_float32_a_minimum_and_a_line():
    assert verdicts(check_gradient(np.sin, np.ones(3), lambda x, bar: bar * np.cos(x))) == ["skipped"] * 2 + ["ok"] * 2
    assert check_gradient(jnp.tanh, jnp.linspace(0, 1, 5, dtype="float32"))
    assert check_gradient(lambda x: jnp.cosh(x - 1).sum(), jnp.ones(3))
    assert check_gradient(lambda x: 2 * x, jnp.zeros(3)).checks[3].value is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jnp.sin, 1), "no floats"),
        ((jnp.log, -1.0), "gives NaN"),
        ((function, POINT, lambda *_: 1.0), "not a pytree like the point"),
        ((jnp.sin, jnp.ones(3), lambda *_: jnp.ones(2)), r"shape \(2,\) for point"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(InputError, match=message):
        check_gradient(*arguments)
