"""The entries of a checkpoint's fingerprint that do not follow from the declarations of the problem's fields."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtraffic.core.fields import layout_of
from jaxtraffic.core.method import Method
from jaxtraffic.pdue.discretisation import Options, congestion_law
from jaxtraffic.pdue.problem import Problem

# The direction profile is compared at this many angles, and in older checkpoints the laws at this many densities.
_SAMPLES = 17


def fingerprint(problem: Problem, method: Method, options: Options) -> dict[str, Any]:
    """Return the entries for the layout. Their keys are part of the file format."""
    layout = layout_of(problem)
    weights = jax.device_get(layout.finest.profile_weights)
    angles = jnp.linspace(0, 6, _SAMPLES, dtype=problem.demand.dtype)
    choices = layout.setup.scheme.fingerprint()
    # Predictive information has no entry, as in the checkpoints of format 1.
    choices |= {"information": layout.setup.information} if layout.setup.information != "predictive" else {}
    return choices | {
        "grid": (problem.grid.spacing, problem.grid.mask),
        "destination": layout.domain.centres,
        "horizon or snapshots": problem.times,
        "time step or profile": weights.means(np.asarray(problem.profile, float)).astype(np.float32),
        "direction": np.asarray(layout.finest.directions.support(jnp.cos(angles), jnp.sin(angles), None), np.float32),
    }


def sample_functions(problem: Problem) -> dict[str, Any]:
    """Return the entry by which checkpoints of the formats 1 to 3 know G and π."""
    law = congestion_law(problem)
    densities = jnp.linspace(0, 1, _SAMPLES, dtype=problem.demand.dtype)
    return {"congestion or discomfort": (law.speed_factor(densities), law.discomfort(densities))}
