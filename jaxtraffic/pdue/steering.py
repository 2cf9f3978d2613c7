"""The paper's minimum value problem (§5.1): which way to drive, when the speed h depends on the direction.

Let p be the fall of the potential per length, and s the cost of a length beyond its time, κπ. The best direction e
maximises the *gain* h(e) (p · e − s). With no s, that is the support function σ(p) of the curve h e, and the velocity is
its gradient. Both see only the curve's convex hull, whose flat sides are driven by tacking.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.numerics.indexing import take
from jaxtraffic.numerics.outcome import STATIC

# The square of a slope, in steps per cell, below which traffic slows to a halt; a real one is at least 1.
_LEVEL = 1e-7


class Velocity(NamedTuple):
    """As a share of the speed u_f G."""

    x: Array
    y: Array
    speed: Array  # h, which is more than the velocity's length when tacking


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ellipses:
    """σ(p) = Σ √(xx p_x² + 2 xy p_x p_y + yy p_y²) + drift · p, which takes no trigonometry and no gather.

    It serves a cost s only if it is a circle.
    """

    xx: Float[Array, " term"]
    yy: Float[Array, " term"]
    xy: Float[Array, " term"] | None
    drift: Float[Array, "2"] | None

    def gain(self, px: Array, py: Array, toll: Array | None) -> Array:
        gain = sum(jnp.sqrt(px * qx + py * qy + _LEVEL * size) for qx, qy, size in self._forms(px, py))
        if self.drift is not None:
            gain += self.drift[0] * px + self.drift[1] * py
        return jnp.asarray(gain) if toll is None else gain - jnp.sqrt(self.xx[0]) * toll

    def velocity(self, px: Array, py: Array, toll: Array | None) -> Velocity:
        x, y = (0, 0) if self.drift is None else self.drift
        for qx, qy, size in self._forms(px, py):
            inverse = lax.rsqrt(px * qx + py * qy + _LEVEL * size)
            x, y = x + qx * inverse, y + qy * inverse
        return Velocity(jnp.asarray(x), jnp.asarray(y), jnp.sqrt(self.xx[0]))

    def _forms(self, px: Array, py: Array) -> list[tuple[Array, Array, Array]]:
        """Each term's matrix times p, and its trace."""
        forms = [(xx * px, yy * py, xx + yy) for xx, yy in zip(self.xx, self.yy, strict=True)]
        if self.xy is None:
            return forms
        return [(qx + xy * py, qy + xy * px, size) for (qx, qy, size), xy in zip(forms, self.xy, strict=True)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AngleTable:
    """The paper's table of the best velocity by the angle of p, read with linear interpolation.

    With a cost s it has rows too, by s / (s + |p|). The angles go from −π to π, both included.
    """

    x: Float[Array, " entry"]
    y: Float[Array, " entry"]
    speed: Float[Array, " entry"]
    rows: int = field(metadata=STATIC)

    def gain(self, px: Array, py: Array, toll: Array | None) -> Array:
        best = self.velocity(px, py, toll)
        return px * best.x + py * best.y - (0 if toll is None else toll * best.speed)

    def velocity(self, px: Array, py: Array, toll: Array | None) -> Velocity:
        columns, square = len(self.x) // self.rows, px**2 + py**2
        is_level = square < _LEVEL**2
        angle = jnp.arctan2(jnp.where(is_level, 0, py), jnp.where(is_level, 1, px))
        column, across = _split((angle + np.pi) * ((columns - 1) / (2 * np.pi)), columns)
        slope = jnp.sqrt(square + _LEVEL)

        def along_row(table: Array, entry: Array) -> Array:
            return (1 - across) * take(table, entry) + across * take(table, entry + 1)

        def read(table: Array) -> Array:
            if toll is None:
                return along_row(table, column)
            row, down = _split(toll / (toll + slope) * (self.rows - 1), self.rows)
            entry = row * columns + column
            return (1 - down) * along_row(table, entry) + down * along_row(table, entry + columns)

        fading = square / (square + _LEVEL)
        return Velocity(fading * read(self.x), fading * read(self.y), read(self.speed))


Steering = Ellipses | AngleTable


def _split(place: Array, count: int) -> tuple[Array, Array]:
    """The entry before a place, and the share of the way to the next."""
    entry = jnp.clip(place.astype(jnp.int32), 0, count - 2)
    return entry, place - entry
