"""The free-flow pace and the direction profile with which a continuum has the free-flow costs of its network."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy import optimize

from jaxtraffic import eikonal
from jaxtraffic.grid import Grid

# The fit takes the trips of at most this many origins, and evaluates their maps and adjoints this many times.
_MAX_ORIGINS = 200
_EVALUATIONS = 20
# The distance maps that are held at once have at most this many nodes together.
_NODES_AT_ONCE = 2e7
# However large the grid is, the fit takes this many origins.
_LEAST_ORIGINS = 16
# This weighs the mean square of the correction's differences against that of the trips' relative errors.
_ROUGHNESS = 0.05
# The logarithm of the pace is corrected by no more than this.
_MOST_CHANGE = 2.0
# The direction profile has these harmonics, and leaves out any whose amplitude is below this.
_HARMONICS = np.array([2, 4])
_LEAST_AMPLITUDE = 0.02
# This ridge holds the amplitudes near 0 if the trips take few directions.
_RIDGE = 0.01


class Pairs(NamedTuple):
    """Trips between nodes of the grid, with their volumes and their costs in the empty network."""

    start: Int[np.ndarray, "trip 2"]
    end: Int[np.ndarray, "trip 2"]
    volume: Float[np.ndarray, " trip"]
    cost: Float[np.ndarray, " trip"]

    def sample(self, count: int) -> "Pairs":
        """Return the trips of that many origins, which are drawn in proportion to their costs."""
        _, origin = np.unique(self.start, axis=0, return_inverse=True)
        totals = np.bincount(origin.ravel(), self.volume * self.cost)
        if len(totals) <= count:
            return self
        drawn = np.random.default_rng(0).choice(len(totals), count, replace=False, p=totals / totals.sum())
        return Pairs(*(values[np.isin(origin.ravel(), drawn)] for values in self))

    def nodes(self) -> tuple[NDArray, NDArray, tuple[NDArray, NDArray]]:
        """Return the distinct starts, the distinct ends, and each trip's index among both."""
        (starts, origin), (ends, destination) = (np.unique(own, axis=0, return_inverse=True) for own in self[:2])
        return starts, ends, (origin.ravel(), destination.ravel())


def fit_pace(grid: Grid, pace: NDArray, toll: NDArray, pairs: Pairs) -> tuple[NDArray, Float[np.ndarray, " trip"]]:
    """Return the pace after a smooth correction that fits the trips' costs by least squares, and their new costs."""
    count = int(np.clip(_NODES_AT_ONCE / pace.size, _LEAST_ORIGINS, _MAX_ORIGINS))
    sample = pairs.sample(count)
    scale = np.average(sample.cost, weights=sample.volume)
    # A short trip's error is mostly that of moving its ends onto nodes, and so is not taken relative to its cost.
    weights = sample.volume / np.maximum(sample.cost, scale / 10) / (sample.volume @ sample.cost)
    sources, ends, pair = sample.nodes()
    fixed = toll, np.asarray(grid.spacing), grid.mask, ends

    def misfit(change: NDArray) -> tuple[float, NDArray]:
        value, gradient = _misfit(
            jnp.asarray(change.reshape(grid.shape)), pace, weights, sample.cost, sources, pair, fixed
        )
        return float(value), np.asarray(gradient, float).ravel()

    limits = optimize.Bounds(-_MOST_CHANGE, _MOST_CHANGE)
    options = {"maxfun": _EVALUATIONS, "gtol": 0}
    found = optimize.minimize(misfit, np.zeros(pace.size), jac=True, method="L-BFGS-B", bounds=limits, options=options)
    pace = pace * np.exp(found.x.reshape(grid.shape))
    sources, ends, pair = pairs.nodes()
    batches = np.split(sources, range(count, len(sources), count))
    return pace, np.concatenate([_costs(pace, own, *fixed[:3], ends) for own in batches], dtype=float)[pair]


def fit_direction(pairs: Pairs, costs: Float[np.ndarray, " trip"]) -> Float[np.ndarray, "harmonic 2"]:
    """Return the Fourier coefficients of log h(ξ) that explain the errors of these costs by the trips' bearings.

    What the pace has resolved of the roads' directions is in the costs already, and so is not counted twice.
    """
    weights = np.sqrt(pairs.volume * pairs.cost / (pairs.volume @ pairs.cost))
    terms = _harmonics(np.arctan2(*(pairs.end - pairs.start).T[::-1])).reshape(len(costs), -1)
    terms = np.column_stack([terms, np.ones(len(costs))]) * weights[:, None]
    normal = terms.T @ terms + _RIDGE * np.eye(terms.shape[1])
    coefficients = np.linalg.solve(normal, terms.T @ (weights * np.log(costs / pairs.cost)))[:-1].reshape(-1, 2)
    return np.where(np.abs(coefficients) < _LEAST_AMPLITUDE, 0, coefficients)


def direction_factor(coefficients: NDArray, angle: NDArray) -> NDArray:
    """Return h at those angles."""
    return np.exp((_harmonics(angle) * coefficients).sum(axis=(-2, -1)))


def _harmonics(angle: NDArray) -> NDArray:
    multiples = np.asarray(angle)[..., None] * _HARMONICS
    return np.stack([np.cos(multiples), np.sin(multiples)], axis=-1)


@jax.jit
def _costs(pace: Array, sources: Array, toll: Array, spacing: Array, mask: Array, ends: Array) -> Array:
    return eikonal.distance(pace + toll, sources, spacing, mask=mask)[:, *ends.T]


@jax.jit
@jax.value_and_grad
def _misfit(
    change: Array, pace: Array, weights: Array, wanted: Array, sources: Array, pair: tuple, fixed: tuple[Array, ...]
) -> Array:
    errors = _costs(pace * jnp.exp(change), sources, *fixed)[pair] - wanted
    roughness = sum(jnp.mean(jnp.diff(change, axis=axis) ** 2) for axis in (0, 1))
    return (weights * errors**2).sum() + _ROUGHNESS * roughness
