"""Traffic that a user gives any model: a volume for each trip, or an earlier solution's to start from."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import is_traced


def checked_demand(
    demand: ArrayLike, name: Callable[[int], str] = lambda k: f"trip {k + 1}"
) -> Float[np.ndarray, " trip"]:
    try:
        volumes = np.asarray(demand, float)
    except (TypeError, ValueError):
        raise InputError("the demand holds something other than numbers. Give a volume for each trip.") from None
    if volumes.ndim != 1 or volumes.size == 0:
        raise InputError(f"the demand has the shape {volumes.shape}. Give a list of volumes, one for each trip.")
    wrong = np.flatnonzero(~(np.isfinite(volumes) & (volumes >= 0)))
    if wrong.size:
        raise InputError(
            f"{name(wrong[0])}: the volume is {volumes[wrong[0]]}. Demand must be finite and not negative."
        )
    return volumes


def checked_start(start: Any, axes: str, dtype: np.dtype) -> Array:
    """The traffic of an earlier solution, to start from. The answer does not depend on it, so it has no derivative."""
    try:
        values = lax.stop_gradient(jnp.asarray(start if is_traced(start) else np.asarray(start), dtype))
    except (TypeError, ValueError):
        raise InputError(
            f"start is a {type(start).__name__}. Give an array: a solution's intensity or density."
        ) from None
    if values.ndim != len(axes.split()) or not values.size:
        raise InputError(f"start has the shape {values.shape}. Give an array [{', '.join(axes.split())}].")
    if not is_traced(values) and not np.isfinite(np.asarray(values)).all():
        raise InputError("start holds numbers that are not finite. Give the traffic of a solution.")
    return jnp.maximum(values, 0)
