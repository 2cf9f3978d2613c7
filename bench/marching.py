"""Luo et al.'s comparison: one value and gradient by the adjoint and by subgradient marching. Memory is XLA's count."""

from collections.abc import Callable

import jax
import numpy as np

from bench.distance_maps import smooth_metric
from bench.measuring import print_header, print_row, race
from jaxtraffic import eikonal

SIDES = [33, 45, 65, 91, 128]


def megabytes(function: Callable, metric: jax.Array) -> float:
    memory = jax.jit(function).lower(metric).compile().memory_analysis()
    return (memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes) / 1e6


def compare(side: int) -> list[float]:
    metric, source, target = jax.device_put(smooth_metric(side)), (side // 4, side // 2), (3 * side // 4, side // 3)

    @jax.jit
    @jax.value_and_grad
    def adjoint(metric: jax.Array) -> jax.Array:
        return eikonal.distance(metric, [source], stencil="rouy-tourin")[0][target]

    @jax.jit
    def marching(metric: jax.Array) -> tuple[jax.Array, jax.Array]:
        distance, gradients = eikonal.subgradient_marching(metric, source)
        return distance[target], gradients[target]

    np.testing.assert_allclose(adjoint(metric)[1], marching(metric)[1], atol=1e-10)
    # Not by turns: freeing the marching's gigabytes would be charged to the adjoint.
    times = race(lambda: adjoint(metric), rounds=25) + race(lambda: marching(metric), rounds=5)
    return [*(1e3 * time for time in times), megabytes(adjoint, metric), megabytes(marching, metric)]


def main() -> None:
    print_header("nodes N", "adjoint, ms", "marching, ms", "adjoint, MB", "marching, MB")
    rows = []
    for side in SIDES:
        rows.append(compare(side))
        print_row([f"{side}²", *(f"{figure:.3g}" if figure < 1000 else f"{figure:.0f}" for figure in rows[-1])])
    powers = np.polyfit(2 * np.log(SIDES), np.log(rows), 1)[0]
    print_row(["fitted growth", *(f"N^{power:.1f}" for power in powers)])
