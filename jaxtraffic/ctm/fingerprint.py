"""The entries of a checkpoint's fingerprint that do not follow from the declarations of the problem's fields."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxtraffic.core.fields import check_fields, layout_of
from jaxtraffic.core.method import Method
from jaxtraffic.ctm.discretisation import Options, discretise
from jaxtraffic.ctm.problem import Problem
from jaxtraffic.ctm.simulation import evaluate, unadvised_shares


def fingerprint(problem: Problem, method: Method, options: Options) -> dict[str, Any]:
    """Return the entries for the options and the layout. Their keys are part of the file format."""
    layout = layout_of(problem)
    return {
        "starts": int(options.starts),
        "seed": int(options.seed),
        "network": (layout.network.from_node, layout.network.to_node, layout.cell_counts),
        "set of paths": np.array([link for paths in layout.paths for path in paths for link in (*path, -1)]),
        "set of origins or turns": (layout.origins, np.array(layout.turns, int)),
        "time_step": discretise(problem).time_step,
        "fifo_buffers": layout.cells.topology.buffers,
        "add_paths": "true" if layout.takes_new_paths.any() else (),
    }


def sample_functions(problem: Problem) -> dict[str, Any]:
    """Return the entry by which checkpoints of the formats 1 to 3 know the costs.

    It holds the objective without advice, and with equal shares on all paths.
    """
    discrete = discretise(check_fields(problem))
    is_path = layout_of(problem).cells.is_path.T
    unadvised = unadvised_shares(discrete)
    equal = jnp.broadcast_to((is_path / is_path.sum(axis=0, keepdims=True)).astype(discrete.dtype), unadvised.shape)
    return {"cost": np.asarray([evaluate(discrete, advice).objective for advice in (unadvised, equal)], np.float32)}
