"""Derivatives of a solve. A rule is compiled for each choice of inputs and outputs, so the tests always take all."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jaxtraffic import assignment

NUMBERS = [
    "demand",
    "parameters",
    "fixed_cost",
    "choice",
    "share_parameters",
    "pce",
    "class_fixed_cost",
    "turn_penalty",
]
FIELDS = [
    "objective",
    "total_cost",
    "total_travel_time",
    "flow",
    "cost",
    "marginal_toll",
    "od_cost",
    "od_flow",
    "class_flow",
    "turn_flow",
]
STEP = 1e-4


def numbers_of(problem):
    return {name: getattr(problem, name) for name in NUMBERS}


def fields_of(problem, numbers, by_destination=False, **options):
    solution = assignment.solve(replace(problem, **numbers), tolerance=1e-13, by_destination=by_destination, **options)
    return {name: getattr(solution, name) for name in [*FIELDS, "destination_flow"]}


def linearised(problem, **options):
    """Return the solution's fields, and the function from the cotangents of some of them to the numbers' gradients."""
    fields, pullback = jax.vjp(lambda numbers: fields_of(problem, numbers, **options), numbers_of(problem))
    fields = jax.device_get(fields)

    def gradient(**cotangents):
        return jax.device_get(pullback(jax.tree.map(np.zeros_like, fields) | jax.tree.map(np.asarray, cotangents))[0])

    return fields, gradient


def assert_gradient_equals_differences(problem, **options):
    """Compare the gradient of a random sum of all fields with central differences, for each leaf of the numbers.

    Each leaf takes two solves, where `check_gradient` would take dozens. Its entries all move uphill, so none cancel.
    """
    random = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(jax.device_get(numbers_of(problem)))
    leaves = [leaf * random.uniform(0.99, 1.01, np.shape(leaf)) for leaf in leaves]
    fields, gradient = linearised(replace(problem, **structure.unflatten(leaves)), **options)
    weights = jax.tree.map(lambda field: random.normal(size=field.shape) / np.linalg.norm(field), fields)

    def weighted_sum(index, change):
        moved = [leaf + change if number == index else leaf for number, leaf in enumerate(leaves)]
        fields = fields_of(problem, structure.unflatten(moved), **options)
        return sum(jax.tree.leaves(jax.tree.map(np.vdot, weights, fields)))

    for index, (name, slopes) in enumerate(jax.tree.leaves_with_path(gradient(**weights))):
        size = np.nan_to_num(np.abs(leaves[index]), posinf=0) * random.uniform(0.5, 1, slopes.shape)
        change = STEP * np.copysign(size, slopes)
        difference = (weighted_sum(index, change) - weighted_sum(index, -change)) / 2
        assert difference > 0, name
        assert np.vdot(slopes, change) == pytest.approx(difference, rel=1e-6, abs=0), name
