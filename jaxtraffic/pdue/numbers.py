"""The fields of a `Problem`, which documents them, without its layout: problems of the same sizes share kernels."""

from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array
from jaxtyping import Float

from jaxtraffic.numerics.laws import CostFunction
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.pdue.congestion import Congestion


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Numbers:
    demand: Float[Array, "group nx ny"]
    speed: Float[Array, "nx ny"]
    entry_cost: Float[Array, "group nx ny"]
    initial_density: Float[Array, "group nx ny"]
    jam_density: Float[Array, ""]
    value_of_time: Float[Array, ""]
    congestion: CostFunction | None = field(metadata=STATIC)
    discomfort: CostFunction | None = field(metadata=STATIC)
    parameters: Any


def law_of(numbers: Numbers) -> Congestion:
    return Congestion.of(numbers.congestion, numbers.discomfort, numbers.parameters, numbers.jam_density)
