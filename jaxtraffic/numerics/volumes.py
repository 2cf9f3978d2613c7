"""The demand of any model: a volume for each trip."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxtraffic.errors import InputError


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
