"""Peak resident memory of a whole `jaxtraffic run`, figures included, beside the estimate that guards it."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.measuring import print_header, print_row
from jaxtraffic.wardrop.checks import peak_bytes

# The first is too small to need any memory of its own, and so shows what Python, JAX and the compiler take.
CASES = [("river-bridge", 41), ("one-pair", 1001), ("many-pairs", 501)]
# A child's peak starts at its parent's, so the run is started by a small process in between.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run(example: str, nodes: int) -> tuple[dict, float]:
    """The summary and the peak in bytes, from a cold start."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["run", example, "--set", f"grid.spacing={1 / (nodes - 1)}", "--out", folder, "--quiet"]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        command = [sys.executable, "-c", LAUNCHER, sys.executable, "-m", "jaxtraffic", *arguments]
        peak = int(subprocess.check_output(command, env=environment))
        unit = 1 if sys.platform == "darwin" else 1024
        return json.loads((Path(folder) / "summary.json").read_text()), peak * unit


def main() -> None:
    print_header("example", "nodes", "origins", "solve with compilation, s", "peak, GB", "estimate, GB")
    for example, nodes in CASES:
        summary, peak = run(example, nodes)
        estimate = peak_bytes((nodes, nodes), summary["origins"], np.dtype(float))
        figures = [f"{summary['seconds']:.0f}", f"{peak / 1e9:.2f}", f"{estimate / 1e9:.2f}"]
        print_row([example, f"{nodes}²", summary["origins"], *figures])
