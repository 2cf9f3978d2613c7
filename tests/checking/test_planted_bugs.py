"""`check_gradient` on adjoints that are wrong in many ways, and on awkward ones that are right."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import check_gradient

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0.5, 2, 40)
SIGNED = RANDOM.normal(size=40)
MATRIX = RANDOM.normal(size=(40, 40))
DEFINITE = MATRIX @ MATRIX.T / 40 + np.eye(40)
Z = X[:6] + 1j * SIGNED[:6]
WIDE = np.geomspace(1e-8, 1, 40)
FIRST = np.arange(40) == 0
SINGLE = X.astype("float32")
MAP = 5e6 + 20 * X


def opaque(function):
    """The function as code that JAX cannot trace, so that only the differences can judge its adjoint."""
    return lambda point: jax.tree.map(np.asarray, function(jax.tree.map(np.asarray, point)))


def sines(x):
    return jnp.sin(x).sum()


def two_scales(point):
    return 1e6 * (point["a"] ** 2).sum() + 1e-3 * jnp.sin(point["b"]).sum()


def bump(x):
    return jnp.exp(-(((x - 5e6) / 50) ** 2)).sum()


def bump_slope(x):
    return -2 * (x - 5e6) / 2500 * np.exp(-(((x - 5e6) / 50) ** 2))


def march(x):
    for _ in range(5):
        x = x + 0.1 * jnp.sin(x)
    return x


def march_adjoint(x, bar, steps=5, lag=0):
    states = [x]
    for _ in range(5):
        states.append(states[-1] + 0.1 * np.sin(states[-1]))
    for state in states[lag : steps + lag]:
        bar = bar * (1 + 0.1 * np.cos(state))
    return bar


def iterated(right, iterations):
    solution = 0 * right
    for _ in range(iterations):
        solution = solution + 0.3 * (right - DEFINITE @ solution)
    return solution


def scattered(index, values):
    total = np.zeros(40)
    total[index] = values
    return total


def in_place(x):
    x *= 2
    x[0] = 0
    return np.sin(x)


def with_rule(slope):
    function = jax.custom_vjp(jnp.tanh)
    function.defvjp(lambda x: (jnp.tanh(x), x), lambda x, bar: (bar * slope(x),))
    return function


BUGS = {
    "forgets its cotangent": (sines, X, lambda x, _: np.cos(x)),
    "squares its cotangent": (sines, X, lambda x, bar: bar**2 * np.cos(x)),
    "loses its cotangent's sign": (sines, X, lambda x, bar: abs(bar) * np.cos(x)),
    "clips its cotangent": (sines, X, lambda x, bar: np.clip(bar, -5, 5) * np.cos(x)),
    "takes its cotangent's mean": (jnp.sin, X, lambda x, bar: bar.mean() * np.cos(x)),
    "has the wrong sign": (jnp.cos, X, lambda x, bar: bar * np.sin(x)),
    "is a little too large": (sines, X, lambda x, bar: 1.0001 * bar * np.cos(x)),
    "adds a constant": (sines, X, lambda x, bar: bar * np.cos(x) + 1e-3),
    "is not transposed": (lambda x: MATRIX @ x, X, lambda x, bar: MATRIX @ bar),
    "shifts the wrong way": (lambda x: jnp.roll(x, 1) * 2, X, lambda x, bar: 2 * np.roll(bar, 1)),
    "sums the wrong way": (jnp.cumsum, X, lambda x, bar: np.cumsum(bar)),
    "drops a boundary": (jnp.diff, X, lambda x, bar: np.append(0, bar) - np.append(bar, 0) * ~FIRST),
    "overwrites in a scatter": (lambda x: x[np.array([1, 1, 2])], X, lambda x, bar: scattered([1, 1, 2], bar)),
    "drops a term of a product": (lambda x: x * x.sum(), X, lambda x, bar: bar * x.sum()),
    "skips a step": (march, X, lambda x, bar: march_adjoint(x, bar, steps=4)),
    "reads the later state": (march, X, lambda x, bar: march_adjoint(x, bar, lag=1)),
    "stops iterating early": (lambda x: np.linalg.inv(DEFINITE) @ x, X, lambda x, bar: iterated(bar, 12)),
    "ignores a limiter": (lambda x: jnp.minimum(x, 1.9), X, lambda x, bar: bar),
    "drops a small leaf": (two_scales, {"a": X, "b": X}, lambda p, bar: {"a": 2e6 * bar * p["a"], "b": 0 * X}),
    "swaps two leaves": (
        lambda p: p[0] * p[1] ** 2,
        (X, X + 1),
        lambda p, bar: (2 * bar * p[0] * p[1], bar * p[1] ** 2),
    ),
    "drops a small result": (lambda x: (1e6 * x, 1e-6 * x**2), X, lambda x, bar: 1e6 * bar[0]),
    "doubles a small entry": (lambda x: WIDE * x**2, X, lambda x, bar: 2 * bar * WIDE * x * (1 + FIRST)),
    "is wrong at a zero": (jnp.exp, X * ~FIRST, lambda x, bar: bar * np.exp(x) * (x > 0)),
    "is wrong at a tiny entry": (jnp.exp, np.where(FIRST, 1e-14, X), lambda x, bar: bar * np.exp(x) * (1 + FIRST)),
    "gives NaN": (jnp.sin, X, lambda x, bar: np.where(FIRST, np.nan, bar * np.cos(x))),
    "gives infinity": (jnp.sin, X, lambda x, bar: np.where(FIRST, np.inf, bar * np.cos(x))),
    "is wrong at its domain's edge": (lambda x: x**1.5 + x, X * ~FIRST, lambda x, bar: bar * (1.5 * x**0.5 + (x > 0))),
    "is wrong at map coordinates": (bump, MAP, lambda x, bar: 1.01 * bar * bump_slope(x)),
    "is zero at map coordinates": (bump, MAP, lambda x, bar: 0 * x),
    "conjugates": (lambda z: z**2, Z, lambda z, bar: bar * np.conj(2 * z)),
    "drops the imaginary part": (lambda z: (abs(z) ** 2).sum(), Z, lambda z, bar: 2 * bar * z.real),
    "is a tenth off in float32": (jnp.sin, SINGLE, lambda x, bar: 1.1 * bar * np.cos(x)),
}
# Only `jax.grad` is exact enough for these.
SUBTLE_BUGS = {
    "is a thousandth off in float32": (jnp.sin, SINGLE, lambda x, bar: 1.001 * bar * np.cos(x)),
    "is wrong under a large constant": (lambda x: 1e15 + sines(x), X, lambda x, bar: 2 * bar * np.cos(x)),
}
RIGHT = {
    "at its domain's edge": (lambda x: (x**1.5).sum(), X * ~FIRST, lambda x, bar: 1.5 * bar * x**0.5),
    "at both edges": (
        lambda x: (x * (1 - x)) ** 1.5,
        np.linspace(0, 1, 9),
        lambda x, bar: 1.5 * bar * (x * (1 - x)) ** 0.5 * (1 - 2 * x),
    ),
    "with an infinite slope": (jnp.sqrt, X * ~FIRST, lambda x, bar: bar / (2 * np.sqrt(x))),
    "near a pole": (lambda x: 1 / (1 - x), 1 - 1e-6 * X, lambda x, bar: bar / (1 - x) ** 2),
    "near a kink": (lambda x: abs(x - 1), 1 + 1e-7 * SIGNED, lambda x, bar: bar * np.sign(x - 1)),
    "at map coordinates": (bump, MAP, lambda x, bar: bar * bump_slope(x)),
    "of a short wavelength": (lambda x: jnp.sin(1e5 * x), X, lambda x, bar: 1e5 * bar * np.cos(1e5 * x)),
    "at tiny entries": (jnp.exp, 1e-14 * X, lambda x, bar: bar * np.exp(x)),
    "over eight decades": (jnp.log, WIDE, lambda x, bar: bar / x),
    "with leaves of two scales": (
        two_scales,
        {"a": X, "b": X},
        lambda p, bar: {"a": 2e6 * bar * p["a"], "b": 1e-3 * bar * np.cos(p["b"])},
    ),
    "under a large constant": (lambda x: 1e9 + sines(x), X, lambda x, bar: bar * np.cos(x)),
    "at a minimum": (lambda x: (jnp.exp(x - 1) - x).sum(), np.ones(5), lambda x, bar: bar * (np.exp(x - 1) - 1)),
    "at the origin": (lambda x: (x**4).sum(), np.zeros(5), lambda x, bar: 4 * bar * x**3),
    "with an unused leaf": (lambda p: sines(p[0]), (X, X), lambda p, bar: (bar * np.cos(p[0]), 0 * X)),
    "with a leaf that cancels": (
        lambda p: jnp.exp(p[0] + p[1]) / jnp.exp(p[0] + p[1]).sum(),
        (X, 0.3),
        lambda p, bar: ((s := np.exp(p[0]) / np.exp(p[0]).sum()) * (bar - bar @ s), 0.0),
    ),
    "whose reference is NaN": (
        lambda x: jnp.where(x > 0, jnp.sqrt(x), 0),
        SIGNED,
        lambda x, bar: bar * (x > 0) / (2 * np.sqrt(abs(x))),
    ),
    "that saturates": (lambda x: jnp.tanh(20 * x), SIGNED, lambda x, bar: 20 * bar / np.cosh(20 * x) ** 2),
    "that iterates": (lambda x: np.linalg.inv(DEFINITE) @ x, X, lambda x, bar: iterated(bar, 70)),
    "of many steps": (march, X, march_adjoint),
    "of a sort": (jnp.sort, X, lambda x, bar: scattered(np.argsort(x), bar)),
    "of a transform": (jnp.fft.fft, X, lambda x, bar: np.fft.fft(bar).real),
    "of complex numbers": (lambda z: z**2, Z, lambda z, bar: 2 * bar * z),
    "of a modulus": (lambda z: (abs(z) ** 2).sum(), Z, lambda z, bar: 2 * bar * np.conj(z)),
    "in float32": (jnp.sin, SINGLE, lambda x, bar: bar * np.cos(x)),
    "of a sum in float32": (
        lambda x: (jnp.cumsum(x) ** 2).sum(),
        SINGLE,
        lambda x, bar: 2 * bar * np.cumsum(np.cumsum(x)[::-1])[::-1],
    ),
    "that writes in place": (in_place, X, lambda x, bar: 2 * bar * np.cos(2 * x) * ~FIRST),
    "that raises outside its domain": (lambda x: math.acos(x), 1 - 1e-6, lambda x, bar: -bar / math.sqrt(1 - x**2)),
    "with integers and infinities": (
        lambda p: p["count"] / p["limits"],
        {"count": 3, "limits": np.array([2.0, np.inf])},
        lambda p, bar: {"count": None, "limits": -3 * bar / p["limits"] ** 2},
    ),
}


@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_is_caught_with_and_without_autodiff(name):
    function, point, adjoint = BUGS[name]
    for seed, own in enumerate([function, opaque(function)]):
        report = check_gradient(own, point, adjoint, seed=seed)
        assert report.verdict == "wrong", report


@pytest.mark.parametrize("name", SUBTLE_BUGS)
def test_autodiff_catches_what_differences_cannot(name):
    report = check_gradient(*SUBTLE_BUGS[name])
    assert (report.checks[0].verdict, report.checks[2].verdict in ("ok", "skipped")) == ("wrong", True)


@pytest.mark.parametrize("name", RIGHT)
def test_an_awkward_but_right_adjoint_passes_with_and_without_autodiff(name):
    function, point, adjoint = RIGHT[name]
    for seed, own in enumerate([function, opaque(function)]):
        report = check_gradient(own, point, adjoint, seed=seed)
        assert report.passed, report


@pytest.mark.parametrize("noise", [1e-9, 1e-7, 1e-5, 1e-3])
def test_noise_never_makes_a_right_adjoint_wrong(noise):
    random = np.random.default_rng(1)
    functions = (
        lambda x: np.sin(x).sum() + noise * random.normal(),
        lambda x: noise * np.round(np.sin(x).sum() / noise),
    )
    for seed in range(8):
        for function in functions:
            report = check_gradient(opaque(function), X, lambda x, bar: bar * np.cos(x), seed=seed)
            assert report.verdict != "wrong", report


def test_an_adjoint_that_iterates_may_leave_a_small_error_but_no_large_one():
    point = {"used": X, "idle": X}

    def verdict(error, residue):
        def adjoint(point, bar):
            slopes = bar * np.cos(point["used"]) + error * np.abs(bar) * FIRST
            return {"used": slopes, "idle": residue * bar * np.ones_like(X)}

        return check_gradient(opaque(lambda point: np.sin(point["used"]).sum()), point, adjoint).verdict

    assert verdict(2e-6, 0) == verdict(0, 1e-11) == "ok"
    assert verdict(1e-2, 0) == verdict(0, 1e-7) == "wrong"


def test_a_custom_rule_is_judged_by_the_differences():
    assert check_gradient(with_rule(lambda x: 1 - jnp.tanh(x) ** 2), X).passed
    assert check_gradient(with_rule(lambda x: 1 - jnp.tanh(x)), X).verdict == "wrong"


def test_nothing_passes_if_no_check_could_be_made():
    report = check_gradient(opaque(lambda x: 1e17 + sines(x)), X, lambda x, bar: bar * np.cos(x))
    assert (report.verdict, report.passed) == ("skipped", False)


def test_each_library_gets_its_own_arrays():
    kinds = set()

    def function(x):
        kinds.add(type(x))
        return np.sin(np.asarray(x))

    def adjoint(x, bar):
        kinds.update([type(x), type(bar)])
        return bar * np.cos(x)

    assert check_gradient(function, X, adjoint)
    assert {kind for kind in kinds if not issubclass(kind, jax.core.Tracer)} == {np.ndarray}
    assert check_gradient(lambda x: x.at[0].set(0), X, lambda x, bar: bar.at[0].set(0))
    with jax.enable_x64(False):
        assert check_gradient(function, X, lambda x, bar: 1.0001 * adjoint(x, bar)).verdict == "wrong"
