import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxtraffic import InputError
from jaxtraffic.io.scenarios.formulas import FUNCTIONS, Formula
from tests.io.properties import seeded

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


TOKENS = [
    "x",
    "2",
    "0.5",
    "1e999",
    "True",
    *"+-/%()<,.'~&|\0",
    "**",
    " and ",
    " not ",
    "sqrt(",
    "where(",
    "1j",
    "\ud800",
]


@seeded(300)
@given(st.lists(st.sampled_from(TOKENS), max_size=7).map("".join))
def test_any_text_is_refused_or_has_real_values(text):
    try:
        formula = Formula.parse(text, ["x"])
    except InputError:
        return
    with np.errstate(all="ignore"):
        values = np.asarray(formula.evaluate(np, {"x": X}))
    assert (values.dtype, values.shape) == (float, X.shape if formula.names else ())


# Each form is given as a formula, and as NumPy. Without brackets, the two must agree on the order of the operations.
FORMS = [
    *((form, form) for form in ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "({}) % ({})", "-{} * ({})"]),
    *((form, form) for form in ["({})**2 - {}", "({})**-3 + {}", "abs({})**0.5 * {}", "abs({})**({})"]),
    *((form, form) for form in ["maximum({}, {})", "hypot({}, {})", "where({} > 1, {}, x)", "clip({}, 0, {})"]),
    ("({} < {})", "where({} < {}, 1.0, 0.0)"),
    ("({} <= x < {})", "where(({} <= x) & (x < {}), 1.0, 0.0)"),
    ("({} or not {})", "where(({} != 0) | ({} == 0), 1.0, 0.0)"),
]
ATOMS = [("x", "x"), ("pi", "float64(pi)"), *((text, f"float64({text})") for text in ["0", "2", ".5", "1e-2"])]


def combined(form, left, right):
    return tuple(own.format(*operands) for own, *operands in zip(form, left, right, strict=True))


EXPRESSIONS = st.recursive(
    st.sampled_from(ATOMS), lambda inner: st.builds(combined, st.sampled_from(FORMS), inner, inner), max_leaves=6
)


@seeded(200)
@given(EXPRESSIONS)
def test_a_formula_has_the_value_that_python_gives_it_however_it_is_spaced(expression):
    text, twin = expression
    formula = Formula.parse(text, ["x"])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(formula.evaluate(np, {"x": X}), eval(twin, vars(np) | {"x": X}), rtol=1e-12)
    assert Formula.parse(" " + text.replace(" ", "\n\t"), ["x"]) == formula
