"""Distance maps: time as a share of eikonalfm's first-order fast marching, which gives values only."""

import eikonalfm
import jax
import numpy as np

from bench.measuring import print_header, print_row, race
from jaxtraffic import eikonal

CASES = [(401, 1), (401, 16), (1001, 1)]


def smooth_metric(nodes: int) -> np.ndarray:
    x, y = np.meshgrid(*[np.linspace(0, 1, nodes)] * 2, indexing="ij")
    return 1 + 0.5 * np.sin(6 * x) * np.cos(5 * y)


def compare(nodes: int, count: int, stencil: str) -> list[str]:
    metric, spacing = smooth_metric(nodes), 1 / (nodes - 1)
    sources = np.vstack([(nodes // 4, nodes // 2), np.random.default_rng(0).integers(nodes, size=(count - 1, 2))])
    speed, on_device = 1 / metric, jax.device_put(metric)
    march = eikonalfm.factored_fast_marching if stencil == "factored" else eikonalfm.fast_marching

    def peer() -> list[np.ndarray]:
        return [march(speed, source, (spacing, spacing), 1) for source in sources.tolist()]

    def maps(metric: jax.Array) -> jax.Array:
        return eikonal.distance(metric, sources, spacing, stencil=stencil)

    if stencil == "rouy-tourin":  # the same scheme, so the same numbers
        np.testing.assert_allclose(maps(on_device), peer(), rtol=1e-10)
    with_gradient = jax.jit(jax.value_and_grad(lambda metric: maps(metric).sum()))
    theirs, value, both = race(peer, lambda: maps(on_device), lambda: with_gradient(on_device), rounds=11)
    return [f"{1e3 * theirs:.0f}", f"{value / theirs:.2f}", f"{both / theirs:.2f}"]


def main() -> None:
    print_header("stencil", "nodes", "sources", "eikonalfm, ms", "value", "value and gradient")
    for stencil in "osher-sethian", "rouy-tourin", "factored":
        for nodes, count in CASES[:1] if stencil == "factored" else CASES:
            print_row([stencil, f"{nodes}²", count, *compare(nodes, count, stencil)])
