"""`check_gradient`, and its four checks."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxtraffic.checking.differences import Differences
from jaxtraffic.checking.report import Check, GradientReport
from jaxtraffic.checking.rules import custom_rules, is_ours
from jaxtraffic.checking.trial import Trial, entry_sizes
from jaxtraffic.errors import InputError

# The error in a leaf that hardly matters is measured against this share of the effect of all.
_NEGLIGIBLE = 1e-3
# JAX raises these for a function that it cannot trace, or cannot differentiate in the mode that is asked for.
_NOT_FOR_JAX = (TypeError, ValueError, NotImplementedError)


def check_gradient(
    function: Callable[[Any], Any],
    point: Any,
    adjoint: Callable[[Any, Any], Any] | None = None,
    *,
    reference: Callable[[Any], Any] | None = None,
    tolerance: float | None = None,
    step: float | None = None,
    seed: int = 0,
) -> GradientReport:
    """Compare an adjoint with `jax.grad` and with finite differences, and take the dot-product and Taylor tests.

    Args:
        function: From a pytree to a number, or to any pytree. Infinite results are left out.
        point: Where to check. Leaves that are not floats, and infinite entries, stay as they are.
        adjoint: Takes the point and a cotangent like the function's result (1 for a number), and gives the gradient,
            as a pytree like the point. By default `jax.vjp` of the function, which tests any rule that it has.
        reference: The same function in plain JAX, for the `jax.grad` side; by default the function itself. That check
            is skipped if it could pass through the adjoint under test.
        tolerance: On relative errors: by default 1e-6 in float64, and 1e-2 in float32.
        step: The first of three for the differences, each a tenth of the last, relative to each entry's size: by
            default 1e-4 in float64, and 3e-2 in float32.
        seed: The seed of the random cotangent and directions.
    """
    trial = Trial(function, point, adjoint, np.random.default_rng(seed))
    is_double = all(leaf.dtype.itemsize > 4 for leaf in trial.values + trial.weights)
    tolerance = (1e-6 if is_double else 1e-2) if tolerance is None else tolerance
    step = (1e-4 if is_double else 3e-2) if step is None else step
    if not (tolerance > 0 and 0 < step < 1):
        raise InputError(f"the tolerance is {tolerance} and the step {step}. Give positive numbers below 1.")

    whole = Differences.of(lambda h: trial.change(trial.direction, h), step)
    scale = max(abs(trial.slope(trial.direction)), trial.effect(trial.direction), *np.nan_to_num(whole.jumps[:1]))
    differences = _differences(trial, whole, scale, tolerance)
    is_smooth, order = whole.order(trial.slope(trial.direction), tolerance * scale)
    failure = "wrong" if differences.verdict == "ok" else differences.verdict
    note = "the function is linear here" if order is None else "of the remainder; 2 for a right gradient"
    taylor = Check("Taylor order", "ok" if is_smooth else failure, order, note)
    exact = [
        _autodiff(trial, reference, adjoint is not None, tolerance),
        _dot_product(trial, reference, scale, tolerance),
    ]
    if differences.verdict == "kink":  # Two correct rules may take different sides of a kink.
        exact = [replace(check, verdict="kink") if check.verdict == "wrong" else check for check in exact]
    return GradientReport((*exact, differences, taylor))


def _autodiff(trial: Trial, reference: Callable | None, has_adjoint: bool, tolerance: float) -> Check:
    """Compare the adjoint's gradient with `jax.grad` of the plain function, entry by entry."""

    def skipped(reason: str) -> Check:
        return Check("jax.grad", "skipped", None, reason)

    if reference is None and not has_adjoint:
        return skipped("there is no plain reference")
    plain = reference or trial.function
    try:
        rules = custom_rules(lambda values: trial.outputs(plain, values), trial.values)
        tested = (
            set()
            if has_adjoint or not rules
            else custom_rules(lambda values: trial.outputs(trial.function, values), trial.values)
        )
        if suspects := sorted(rule for rule in rules if not is_ours(rule) or rule in tested):
            return skipped(f"it would pass through the rule of {suspects[0].split(' at ')[0]}; give a plain reference")
        expected = trial.gradient_of(plain)
    except _NOT_FOR_JAX as error:
        if reference is not None:
            raise
        return skipped(f"JAX cannot differentiate the function ({type(error).__name__}); give a plain reference")

    sizes = [entry_sizes(leaf) for leaf in trial.values]
    errors = [np.where(size > 0, np.abs(a - b), 0) for a, b, size in zip(trial.gradient, expected, sizes, strict=True)]
    peaks = [np.nan_to_num(np.abs(leaf)).max() for leaf in expected]
    least = _NEGLIGIBLE * max(peak * size.mean() for peak, size in zip(peaks, sizes, strict=True))
    shares = [
        np.nan_to_num(error, nan=np.inf).max() / (max(peak, least / (size.mean() or 1)) or 1)
        for error, peak, size in zip(errors, peaks, sizes, strict=True)
    ]
    leaf = int(np.argmax(shares))
    entry = int(errors[leaf].argmax())
    values = f"{trial.gradient[leaf].flat[entry]:.9g} against {expected[leaf].flat[entry]:.9g}"
    is_right = shares[leaf] <= tolerance
    note = f"largest at {trial.place(leaf, entry)}" + ("" if is_right else f": {values}")
    return Check("jax.grad", "ok" if is_right else "wrong", float(shares[leaf]), note)


def _dot_product(trial: Trial, reference: Callable | None, scale: float, tolerance: float) -> Check:
    """Compare w · (J v), which forward mode gives, with (Jᵀ w) · v, which the adjoint gives."""
    tangents = [jnp.asarray(part, leaf.dtype) for part, leaf in zip(trial.direction, trial.values, strict=True)]
    for name, function in ("function", trial.function), ("reference", reference or trial.function):
        try:
            _, change = jax.jvp(partial(trial.outputs, function), (trial.values,), (tangents,))
        except _NOT_FOR_JAX:
            continue
        error = abs(float(trial.weighted_sum(change)) - trial.slope(trial.direction)) / (scale or 1)
        return Check("dot product", "ok" if error <= tolerance else "wrong", error, f"with the {name}'s forward mode")
    return Check("dot product", "skipped", None, "the function has no forward mode; give a plain reference")


def _differences(trial: Trial, whole: Differences, scale: float, tolerance: float) -> Check:
    """Compare the adjoint with finite differences, leaf by leaf. Trace a failure to one entry by bisection."""
    found = []
    for leaf in range(len(trial.values)):
        direction = trial.direction_within(leaf)
        quotients = (
            whole if len(trial.values) == 1 else Differences.of(partial(trial.change, direction), whole.steps[0])
        )
        slope = trial.slope(direction)
        jump = np.nan_to_num(quotients.jumps[0])
        size = max(abs(np.nan_to_num(slope)), trial.effect(direction), _NEGLIGIBLE * scale, jump) or 1
        verdict = quotients.verdict(slope, tolerance * size)
        severity = ("ok", "kink", "noisy", "wrong").index(verdict)
        misses = quotients.misses(slope)
        found.append((severity, misses.min() / size, leaf, verdict, quotients.steps[misses.argmin()]))
    _, error, leaf, verdict, step = max(found)
    if verdict == "ok":
        return Check("finite differences", verdict, float(error), f"largest in {trial.names[leaf]}")

    def probe(entries: NDArray) -> tuple[float, Differences]:
        direction = trial.direction_within(leaf, entries)
        quotients = Differences.of(lambda h: trial.change(direction, h), step, count=1)
        return (quotients.misses(trial.slope(direction)) if verdict == "wrong" else quotients.jumps)[0], quotients

    entries = np.arange(trial.values[leaf].size)
    while len(entries) > 1:
        entries = max(np.array_split(entries, 2), key=lambda half: probe(half)[0])
    quotients = probe(entries)[1]
    unit = trial.direction[leaf].flat[entries[0]] or 1
    slopes = np.array([quotients.backward[0], quotients.forward[0]]) / unit + 0.0  # Adding 0 turns −0 into 0.
    left, right = slopes if unit > 0 else slopes[::-1]
    claimed = trial.gradient[leaf].flat[entries[0]]
    note = f"at {trial.place(leaf, entries[0])}: {claimed:.7g}, but the slopes are {left:.7g} and {right:.7g}"
    return Check("finite differences", verdict, float(error), note)
