"""What a solve must share with a checkpoint to go on from it. The entries are part of the checkpoint format."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.ctm.evaluation import evaluated
from jaxtraffic.ctm.model import Model
from jaxtraffic.ctm.problem import Problem


def identity_of(problem: Problem, method: str, starts: int, seed: int) -> dict[str, Any]:
    """A cost of the user's is known by its values without advice, and with equal shares on all paths."""
    numbers = {name: value for name, value in vars(problem).items() if isinstance(value, jax.Array)}
    layout, model = problem._layout, Model.of(problem)
    equal = (model.mesh.is_path / model.mesh.is_path.sum(axis=1, keepdims=True)).astype(model.dtype)
    costs = [
        evaluated(model, jnp.swapaxes(shares, 1, 2)).objective
        for shares in (model.shares, 0 * model.shares + equal[None])
    ]
    return {
        "model": "ctm",
        "method": "rprop" if method == "auto" else method,
        "precision": problem.demand.dtype.name,
        "starts": int(starts),
        "seed": int(seed),
        "network": (layout.network.from_node, layout.network.to_node, layout.cells),
        "set of paths": np.array([link for paths in layout.paths for path in paths for link in (*path, -1)]),
        "set of origins or turns": (layout.origins, np.array(layout.turns, int)),
        "time_step": model.time_step,
        "fifo_buffers": layout.mesh.wiring.buffers,
        **numbers,
        "parameters": problem.parameters,
        "cost": np.asarray(costs, np.float32),
    }
