"""The fields that a `Problem`, which documents them, shares with the kernels' `Model`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from jax import Array
from jaxtyping import Float

from jaxtraffic.numerics.outcome import STATIC

Cost = Callable[[Any, Any], Float[Array, ""]]


@dataclass(frozen=True, eq=False)
class Numbers:
    demand: Float[Array, "step trip"]
    shares: Float[Array, "step trip path"]
    controlled_share: Float[Array, " trip"]
    background: Float[Array, "step origin"]
    splits: Float[Array, "step turn"]
    capacity: Float[Array, "step link"]
    speed: Float[Array, " link"]
    wave_speed: Float[Array, " link"]
    jam_density: Float[Array, " link"]
    priority: Float[Array, " link"]
    initial_density: Float[Array, " link"]
    origin_capacity: Float[Array, " origin"]
    origin_priority: Float[Array, " origin"]
    running_cost: Cost | None = field(metadata=STATIC)
    terminal_cost: Cost | None = field(metadata=STATIC)
    parameters: Any
