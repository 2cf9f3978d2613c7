"""Problems that share their shapes and cost function, so that the tests share one compilation."""

import warnings

import jax.numpy as jnp
import numpy as np

from jaxtraffic import InputWarning, wardrop
from jaxtraffic.grid import Box, Grid

CELLS = 20


def law(intensity, p):
    """Any of a power law, BPR, a saturating cost and one with a kink, by its parameters."""
    return (
        p["free"] / (1 - intensity / p["capacity"])
        + p["weight"] * intensity ** p["power"]
        + p["toll"] * jnp.maximum(intensity - 1, 0)
    )


def antiderivative(intensity, p):
    saturating = intensity if p["capacity"] == np.inf else -p["capacity"] * np.log1p(-intensity / p["capacity"])
    power = intensity ** (p["power"] + 1) / (p["power"] + 1)
    return p["free"] * saturating + p["weight"] * power + p["toll"] * np.maximum(intensity - 1, 0) ** 2 / 2


def parameters(free=0.0, weight=1.0, power=0.5, capacity=np.inf, toll=0.0):
    scalars = {"free": free, "power": power, "capacity": capacity, "toll": toll}
    return {name: np.float64(value) for name, value in scalars.items()} | {"weight": weight * np.ones((CELLS + 1,) * 2)}


def build(grid, origins, destinations, demand, **changes):
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        return wardrop.Problem.build(grid, origins, destinations, demand, cost=law, parameters=parameters(**changes))


def river(bridge=(0.4, 0.6), destinations=None, demand=(4 / 9, 2 / 9, 1 / 9, 2 / 9), **changes):
    grid = Grid.build((1, 1), 1 / CELLS, obstacles=[Box(0, 0.45, bridge[0], 0.55), Box(bridge[1], 0.45, 1, 0.55)])
    origins = [(0.2, 0.2), (0.2, 0.2), (0.8, 0.2), (0.8, 0.2)]
    return build(grid, origins, destinations or [(0.2, 0.8), (0.8, 0.8)] * 2, demand, **changes)


def random_town(seed, length=1.0, volume=1.0, cost=1.0):
    """The same town in units that are smaller by these factors. A wall shuts in one corner, which no trip visits."""
    random = np.random.default_rng(seed)
    mask = np.ones((CELLS + 1,) * 2, bool)
    mask[3, :4] = mask[:4, 3] = False
    mask[10, random.integers(3, 8) : random.integers(12, 18)] = False
    grid = Grid.build((length, length), length / CELLS, mask=mask)
    origins = np.repeat([[0.25, random.uniform()], [0.35, random.uniform()]], 2, axis=0)
    power = random.choice([0.3, 0.5, 1.0, 2.0, 4.0])
    return build(
        grid,
        length * origins,
        length * random.uniform([0.6, 0], 1, (4, 2)),
        volume * random.uniform(0.05, 0.3, 4),
        free=random.choice([0.0, 1.0]) * cost / length,
        weight=random.uniform(0.5, 2, mask.shape) * cost / length / (volume / length) ** power,
        power=power,
    )
