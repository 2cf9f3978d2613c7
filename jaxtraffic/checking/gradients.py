"""`check_gradient`, and its two checks that take no steps: the comparison with `jax.grad`, and the dot-product test."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxtraffic.checking.differences import check_by_differences
from jaxtraffic.checking.report import Check, GradientReport
from jaxtraffic.checking.trial import Arrays, Trial, finite_part, largest_epsilon
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.jaxprs import CustomRule, custom_rules

# By default a comparison allows this relative error in float64, and otherwise this many rounding errors.
_TOLERANCE = 1e-6
_ROUNDINGS = 1000
# An adjoint that iterates is exact only beside its leaf's largest entry. So a small entry may be off by `_SMALL_ERROR`
# of itself while that is below `_ITERATED` of the tolerance of the largest, and by anything below `_NEGLIGIBLE` of it.
_SMALL_ERROR = 1e-2
_ITERATED = 1e-3
_NEGLIGIBLE = 1e-6
# An entry may be off by this many times what it changes when the point moves by a few rounding errors.
_NOISE_SAFETY = 16
# The adjoint is tested for linearity on this combination of the two cotangents.
_COMBINATION = (-7.0, 3.0)
# JAX raises these for a function that it cannot trace, or cannot differentiate in the mode that is asked for.
_NOT_FOR_JAX = (TypeError, ValueError, NotImplementedError, AttributeError, IndexError)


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

    Each leaf is judged on its own scale, and so are small entries. Code in NumPy is given NumPy's arrays.

    Args:
        function: From a pytree to a number, or to any pytree. Infinite results are left out.
        point: Where to check. Leaves that are neither real nor complex floats, and infinite entries, stay as they are.
        adjoint: Takes the point and a random cotangent like the function's result, even if that is one number. Gives
            the gradient, as a pytree like the point. For complex numbers it is the transpose with no conjugation, as in
            `jax.vjp`. By default it is `jax.vjp` of the function, which tests any rule that the function has.
        reference: The same function in plain JAX, for the `jax.grad` side; by default the function itself. That check
            is skipped if it could pass through the adjoint under test.
        tolerance: On relative errors: by default 1e-6 in float64. In float32 it is about 1e-4, or 1e-2 for differences.
        step: The first step of the differences, relative to each entry's size: by default 1e-4 in float64, and 3e-2 in
            float32. Steps then fall or rise about tenfold, as the function's domain, length scale and noise need.
        seed: The seed of the random cotangents and directions.
    """
    if not ((tolerance is None or tolerance > 0) and (step is None or 0 < step < 1)):
        raise InputError(f"the tolerance is {tolerance} and the step {step}. Give positive numbers below 1.")
    trial = Trial(function, point, adjoint, np.random.default_rng(seed))
    nonlinear = _nonlinearity(trial, tolerance)
    autodiff = _check_against_autodiff(trial, reference, tolerance)
    is_double = trial.epsilon <= np.finfo(float).eps
    differences, taylor, scale = check_by_differences(
        trial, tolerance or (1e-6 if is_double else 1e-2), step or (1e-4 if is_double else 3e-2)
    )
    is_contradicted = autodiff.verdict == "ok" and differences.verdict == "wrong"
    if is_contradicted and (rules := _rules_of(trial, reference or function)):
        autodiff = _passing_through(rules)  # One of them shares the adjoint's fault.
    exact = [autodiff, nonlinear or _check_dot_product(trial, reference, scale, tolerance)]
    if differences.verdict == "kink" and not nonlinear:  # Two correct rules may take different sides of a kink.
        exact = [replace(check, verdict="kink") if check.verdict == "wrong" else check for check in exact]
    return GradientReport((*exact, differences, taylor))


def _check_against_autodiff(trial: Trial, reference: Callable | None, tolerance: float | None) -> Check:
    """Compare the adjoint's gradient with `jax.grad` of the plain function. Each entry is judged on its own scale."""

    def skipped(reason: str) -> Check:
        return Check("jax.grad", "skipped", None, reason)

    if reference is None and trial.adjoint is None:
        return skipped("there is no plain reference")
    plain = trial.function if reference is None else reference
    try:
        if suspects := _rules_under_test(trial, _rules_of(trial, plain)):
            return _passing_through(suspects)
        expected = list(map(trial.autodiff(plain, trial.values), trial.cotangents))
    except _NOT_FOR_JAX as error:
        if reference is not None:
            raise
        return skipped(f"JAX cannot differentiate the function ({type(error).__name__}); give a plain reference")

    tolerance = _tolerance_for(trial, expected[0], tolerance)
    is_known = [np.isfinite(a) & np.isfinite(b) & (size > 0) for a, b, size in zip(*expected, trial.sizes, strict=True)]
    if not any(mask.any() for mask in is_known):
        return skipped("the reference's gradient is not finite; give one whose gradient is")
    allowances = [_allowances(own, tolerance) for own in zip(*expected, strict=True)]
    errors = _relative_errors(trial, expected, allowances, is_known)
    if max(error.max() for error in errors) > 1:
        allowances = list(map(np.add, allowances, _rounding_errors(trial, plain, expected)))
        errors = _relative_errors(trial, expected, allowances, is_known)

    leaf = int(np.argmax([error.max() for error in errors]))
    which, entry = np.unravel_index(errors[leaf].argmax(), errors[leaf].shape)
    is_right = errors[leaf].max() <= 1
    note = f"largest at {trial.place(leaf, int(entry))}"
    if not is_right:
        unit = 1 if trial.unit == 1 else float(trial.cotangents[which][0])
        claimed, right = (own[which][leaf].flat[entry] / unit + 0.0 for own in (trial.gradients, expected))
        note += f": {claimed:.9g} against {right:.9g}"
    if unknown := sum(int(np.sum(~mask & (size > 0))) for mask, size in zip(is_known, trial.sizes, strict=True)):
        note += f"; the reference's gradient is not finite at {unknown:,} entries, which are left out"
    return Check("jax.grad", "ok" if is_right else "wrong", float(tolerance * errors[leaf].max()), note)


def _rules_of(trial: Trial, function: Callable) -> set[CustomRule]:
    return custom_rules(jax.make_jaxpr(partial(trial.outputs, function))(trial.values).jaxpr)


def _rules_under_test(trial: Trial, rules: set[CustomRule]) -> set[CustomRule]:
    """Return those of the plain function's rules that might be the very adjoint that is being tested.

    A `jax.custom_vjp` is always a hand-written adjoint. Other rules need not be, for JAX gives them to many of its own
    functions. They are suspect if the function's own derivative is tested, and it has no rule besides them.
    """
    tested = _rules_of(trial, trial.function) if rules and trial.adjoint is None else set()
    return {rule for rule in rules if rule.primitive == "custom_vjp_call"} or (tested if tested <= rules else set())


def _passing_through(rules: set[CustomRule]) -> Check:
    note = f"it would pass through the rule of {min(rules).name}; give a plain reference"
    return Check("jax.grad", "skipped", None, note)


def _tolerance_for(trial: Trial, arrays: Arrays, tolerance: float | None) -> float:
    default = max(_TOLERANCE, _ROUNDINGS * max(trial.epsilon, largest_epsilon(arrays)))
    return default if tolerance is None else tolerance


def _allowances(expected: tuple[NDArray, ...], tolerance: float) -> NDArray:
    """Return the error that each entry of a leaf may have, [cotangent, entry], given the leaf's two gradients."""
    sizes = np.abs(finite_part(expected)).reshape(len(expected), -1)
    peaks = sizes.max(axis=1, keepdims=True)
    # An entry may be small for one cotangent by chance, so its scale is the larger of its two shares of the peak.
    sizes = peaks * (sizes / np.where(peaks > 0, peaks, 1)).max(axis=0, keepdims=True)
    return tolerance * (sizes + _NEGLIGIBLE * peaks) + np.minimum(_SMALL_ERROR * sizes, _ITERATED * tolerance * peaks)


def _relative_errors(trial: Trial, expected: list[Arrays], allowances: Arrays, is_known: Arrays) -> Arrays:
    """Return each entry's error over its allowance, [cotangent, entry] for each leaf."""
    errors = []
    for leaf, (allowance, mask) in enumerate(zip(allowances, is_known, strict=True)):
        with np.errstate(all="ignore"):
            miss = np.abs(_of_leaf(trial.gradients, leaf) - _of_leaf(expected, leaf))
            ratio = np.where(miss == 0, 0, np.nan_to_num(miss / allowance, nan=np.inf, posinf=np.inf))
        errors.append(np.where(mask.ravel()[None], ratio, 0))
    return errors


def _rounding_errors(trial: Trial, plain: Callable, expected: list[Arrays]) -> Arrays:
    """Estimate each entry's rounding error, from how it changes when the point and the cotangent move by as much.

    An entry that is the small difference of large terms is no more exact than they are.
    """
    epsilon = max(trial.epsilon, largest_epsilon(expected[0]))
    largest = np.array([[max(effect.max() for effect in trial.effects(own))] for own in expected])
    # These are rounding errors of the largest effect, as an entry of the gradient.
    units = [epsilon * largest / np.where(size > 0, size, 1).ravel()[None] for size in trial.sizes]
    noise = [np.where(_of_leaf(expected, leaf) == 0, unit, 0) for leaf, unit in enumerate(units)]
    for _ in range(2):
        values = [
            (leaf * (1 + epsilon * trial.random.integers(-2, 3, leaf.shape))).astype(leaf.dtype)
            for leaf in trial.values
        ]
        values = values if np.isfinite(trial.change(values)[0]) else trial.values
        factor = trial.random.uniform(1, 2)
        cotangents = [[(factor * leaf).astype(leaf.dtype) for leaf in cotangent] for cotangent in trial.cotangents]
        by_reference = list(map(trial.autodiff(plain, values), cotangents))
        by_adjoint = list(map(trial.pullback_at(values), cotangents))
        for leaf, unit in enumerate(units):
            with np.errstate(invalid="ignore"):
                of_reference = finite_part(_of_leaf(by_reference, leaf) / factor - _of_leaf(expected, leaf))
                of_adjoint = finite_part(_of_leaf(by_adjoint, leaf) / factor - _of_leaf(trial.gradients, leaf))
            # An adjoint is not excused by errors of its own that are beyond rounding.
            noise[leaf] = np.maximum(
                noise[leaf], np.abs(of_reference) + np.minimum(np.abs(of_adjoint), _NOISE_SAFETY * unit)
            )
    return [_NOISE_SAFETY * own for own in noise]


def _of_leaf(gradients: list[Arrays], leaf: int) -> NDArray:
    return np.array([np.asarray(gradient[leaf], float).ravel() for gradient in gradients])


def _nonlinearity(trial: Trial, tolerance: float | None) -> Check | None:
    """Return a failed dot-product test if the adjoint is not linear in its cotangent, and otherwise None.

    An adjoint that iterates, as by conjugate gradients, is linear only as far as it has converged, and single entries
    converge later than a dot product. So this allows the square root of the tolerance, and the other checks judge the
    accuracy.
    """
    a, b = _COMBINATION
    combined = trial.pullback(
        [(a * one + b * other).astype(one.dtype) for one, other in zip(*trial.cotangents, strict=True)]
    )
    tolerance = _tolerance_for(trial, trial.values, tolerance)
    terms = [(a * finite_part(one), b * finite_part(other)) for one, other in zip(*trial.gradients, strict=True)]
    misses = trial.effects([np.asarray(whole, float) - sum(own) for whole, own in zip(combined, terms, strict=True)])
    scales = [own.max() for own in trial.effects([np.abs(one) + np.abs(other) for one, other in terms])]
    floor = max(_ITERATED, _ROUNDINGS * trial.epsilon / tolerance) * max(scales)
    errors = [miss.max() / (max(scale, floor) or 1) for miss, scale in zip(misses, scales, strict=True)]
    leaf = int(np.argmax(errors))
    if errors[leaf] <= tolerance**0.5:
        return None
    note = f"the adjoint is not linear in its cotangent at {trial.place(leaf, int(misses[leaf].argmax()))}"
    return Check("dot product", "wrong", float(errors[leaf]), f"{note}; is that left out, or used twice?")


def _check_dot_product(trial: Trial, reference: Callable | None, scale: float, tolerance: float | None) -> Check:
    """Compare w · (J v), which forward mode gives, with (Jᵀ w) · v, which the adjoint gives, for a random v."""
    values = list(map(jnp.asarray, trial.values))
    direction = [
        jnp.asarray(np.where(np.isinf(slopes), 0, size) * trial.random.uniform(-1, 1, size.shape), leaf.dtype)
        for size, slopes, leaf in zip(trial.sizes, trial.gradient, values, strict=True)
    ]
    terms = np.concatenate(
        [
            (np.where(np.asarray(part) != 0, slopes, 0) * np.asarray(part, float)).ravel()
            for slopes, part in zip(trial.gradient, direction, strict=True)
        ]
    )
    reason = "the function has no forward mode; give a plain reference"
    functions = {"function": trial.function} | ({} if reference is None else {"reference": reference})
    for name, function in functions.items():
        try:
            changes = jax.device_get(jax.jvp(partial(trial.outputs, function), (values,), (direction,))[1])
        except _NOT_FOR_JAX:
            continue
        if not all(np.isfinite(change).all() for change in changes):
            reason = f"the {name}'s forward mode is not finite"
            continue
        forward = np.concatenate(
            [
                (weight * np.asarray(change, float)).ravel()
                for weight, change in zip(trial.cotangents[0], changes, strict=True)
            ]
        )
        size = max(scale, *(np.linalg.norm(finite_part(own)) for own in (terms, forward))) or 1
        error = float(np.nan_to_num(abs(forward.sum() - terms.sum()) / size, nan=np.inf, posinf=np.inf))
        is_right = error <= _tolerance_for(trial, changes, tolerance)
        return Check("dot product", "ok" if is_right else "wrong", error, f"with the {name}'s forward mode")
    return Check("dot product", "skipped", None, reason)
