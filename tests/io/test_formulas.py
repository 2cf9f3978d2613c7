import jax.numpy as jnp
import numpy as np
import pytest

from jaxtraffic import InputError
from jaxtraffic.io.scenarios.formulas import FUNCTIONS, Formula

X = np.array([0.2, 0.5, 0.9])


@pytest.mark.parametrize("library", [np, jnp])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 0.15 * (x / 2)**4", 1 + 0.15 * (X / 2) ** 4),
        ("-x**2 + 2**-1 + x**0.5", -(X**2) + 0.5 + np.sqrt(X)),
        ("  hypot(x, pi)\n - e % 2", np.hypot(X, np.pi) - np.e % 2),
        ("where(0.3 < x <= 0.5, 7, -(x > 0.6))", [0, 7, -1]),
        ("(x < 0.3) + (x < 0.6) + 10 * (x > 0.3 and not x > 0.6)", [2, 11, 0]),
        ("x + 9**9**9", np.inf),
        (3, 3),
    ],
)
def test_evaluates_arithmetic(library, text, expected):
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(Formula.parse(text, ["x"]).evaluate(library, {"x": X}), expected, rtol=1e-15)


def test_every_listed_function_is_the_same_in_numpy_and_jax():
    for name, count in FUNCTIONS.items():
        formula = Formula.parse(f"{name}({', '.join(['x', '0.4', '0.6'][:count])})", ["x"])
        np.testing.assert_allclose(formula.evaluate(jnp, {"x": X}), formula.evaluate(np, {"x": X}), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x.__class__", "attribute"),
        ("__import__('os')", "unknown function"),
        ("np.sqrt(x)", "bare name"),
        ("[x for x in x]", "arithmetic"),
        ("'a'", "text"),
        ("x ^ 2", r"\*\*"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("intensty", "Did you mean 'intensity'"),
        ("hypot(x)", "Give it 2"),
        ("2x", "product"),
        ("0,5 * x", "decimals take a point"),
        ("-" * 300 + "x", "nests"),
        ("-" * 9000 + "x", "nests"),
        ("x+" * 4900 + "x", "nests"),
        ("(" * 3000 + "x" + ")" * 3000, "nests"),
        ("(x", "Check its brackets"),
        ("x+" * 6000 + "x", "longer"),
    ],
    ids=lambda value: value[:20],
)
def test_refuses_anything_else(text, words):
    with pytest.raises(InputError, match=words):
        Formula.parse(text, ["x", "intensity"])


def test_random_token_strings_give_a_value_or_a_clean_error():
    tokens = ["x", "2", "0.5", "+", "-", "**", "/", "(", ")", "<", " and ", "sqrt(", ",", ".", "'", "1j", "~", "\0"]
    random, accepted = np.random.default_rng(0), 0
    for _ in range(3000):
        try:
            formula = Formula.parse("".join(random.choice(tokens, random.integers(1, 6))), ["x"])
        except InputError:
            continue
        with np.errstate(all="ignore"):
            assert np.asarray(formula.evaluate(np, {"x": X})).dtype == float
        accepted += 1
    assert accepted > 100


def test_random_expressions_have_the_value_that_python_gives_them():
    random = np.random.default_rng(1)

    def expression(depth):
        if depth == 0:
            return str(random.choice(["x", "2.0", "0.5", "3.0", "1e-2"]))
        forms = [
            "{} + {}",
            "{} - {}",
            "{} * {}",
            "{} / (1 + abs({}))",
            "-({} + {})",
            "abs({}) ** -0.5 * {}",
            "({})**2 - {}",
        ]
        return str(random.choice([*forms, "maximum({}, {})"])).format(
            *(expression(random.integers(depth)) for _ in "ab")
        )

    for _ in range(300):
        text = expression(4)
        with np.errstate(all="ignore"):
            expected = eval(text, {"x": X, "maximum": np.maximum, "abs": np.abs})
            np.testing.assert_allclose(
                Formula.parse(text, ["x"]).evaluate(np, {"x": X}), expected, rtol=1e-12, err_msg=text
            )
