"""What a solve must share with a checkpoint to go on from it. The entries are part of the checkpoint format."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtraffic.ctm.problem import Problem


def identity_of(problem: Problem, method: str, starts: int, seed: int, objective: Array) -> dict[str, Any]:
    """A cost of the user's is known by its value without advice."""
    numbers = {name: value for name, value in vars(problem).items() if isinstance(value, jax.Array)}
    layout = problem._layout
    return {
        "model": "ctm",
        "method": "rprop" if method == "auto" else method,
        "precision": problem.demand.dtype.name,
        "starts": int(starts),
        "seed": int(seed),
        "network": (layout.network.from_node, layout.network.to_node, layout.cells),
        "set of paths": np.array([link for paths in layout.paths for path in paths for link in (*path, -1)]),
        "cost without advice": np.asarray(objective, np.float32),
        **numbers,
    }
