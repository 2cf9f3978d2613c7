"""What a solve must share with a checkpoint to go on from it. The entries are part of the checkpoint format."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtraffic.pdue.numbers import law_of
from jaxtraffic.pdue.problem import Problem


def identity_of(problem: Problem, method: str) -> dict[str, Any]:
    layout, law = problem._layout, law_of(problem)
    densities, angles = (jnp.linspace(0, end, 17, dtype=problem.demand.dtype) for end in (1, 6))
    gains = layout.meshes[-1].steering.gain(jnp.cos(angles), jnp.sin(angles), None)
    fields = ("demand", "speed", "entry_cost", "initial_density", "jam_density", "value_of_time")
    return {
        "model": "pdue",
        "method": "msa" if method == "msa" else "anderson",
        "precision": problem.demand.dtype.name,
        "grid": (problem.grid.spacing, problem.grid.mask),
        "destination": layout.districts.centres,
        "horizon or snapshots": problem.times,
        "time step or profile": np.asarray(layout.meshes[-1].profile, np.float32),
        "direction": np.asarray(gains, np.float32),
        "congestion or discomfort": (law.factor(densities), law.toll(densities)),
        **{name: getattr(problem, name) for name in fields},
        "parameters": problem.parameters,
    }
