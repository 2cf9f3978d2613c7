"""Peak resident memory of a whole `jaxtraffic run`, figures included, beside the estimate that guards it."""

import numpy as np

from bench.measuring import cold_run, print_header, print_row
from jaxtraffic.wardrop.checks import peak_bytes

# The first is too small to need any memory of its own, and so shows what Python, JAX and the compiler take.
CASES = [("river-bridge", 41), ("one-pair", 1001), ("many-pairs", 501)]


def main() -> None:
    print_header("example", "nodes", "origins", "solve with compilation, s", "peak, GB", "estimate, GB")
    for example, nodes in CASES:
        summary, peak, _ = cold_run(example, f"grid.spacing={1 / (nodes - 1)}")
        estimate = peak_bytes((nodes, nodes), summary["origins"], np.dtype(float))
        figures = [f"{summary['seconds']:.0f}", f"{peak / 1e9:.2f}", f"{estimate / 1e9:.2f}"]
        print_row([example, f"{nodes}²", summary["origins"], *figures])
