"""The fields of a `Problem`, which documents them, without its layout: problems of the same sizes share kernels."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array
from jaxtyping import Float

from jaxtraffic.assignment.choice import Choice
from jaxtraffic.assignment.demand import ShareFunction
from jaxtraffic.numerics.laws import CostFunction
from jaxtraffic.numerics.outcome import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Numbers:
    demand: Float[Array, " trip"]
    cost: CostFunction = field(metadata=STATIC)
    parameters: Any
    fixed_cost: Float[Array, " link"]
    choice: Choice | None
    travel_share: ShareFunction | None = field(metadata=STATIC)
    share_parameters: Any
    principle: str = field(metadata=STATIC)
