"""The paper's minimum value problem (§5.1): which way to drive, when the speed h depends on the direction.

Let p be the fall of the potential per length, and s the cost of a length beyond its time, κπ. The best direction e
maximises the *gain* h(e) (p · e − s). With no s, that is the support function σ(p) of the curve h e, and the velocity
is its gradient. Both see only the curve's convex hull, whose flat sides are driven by tacking.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from numpy.typing import NDArray

from jaxtraffic.numerics.arrays import smaller
from jaxtraffic.numerics.indexing import take
from jaxtraffic.numerics.outcome import STATIC

# The square of a slope, in steps per cell, below which traffic slows to a halt; a real one is at least 1.
_LEVEL = 1e-7
# With a cost s it can pay to wait for a crowd to clear. Where drivers do, p is 0 and the best direction jumps about, so
# below this slope they slow down in proportion. The gain stays exact, and the gap shows what that costs them.
_WAITING = 0.5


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
        if toll is not None:
            pace = smaller((px * x + py * y) / _WAITING, 1)
            x, y = pace * x, pace * y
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

    With a cost s it has rows too, by s / (s + |p|). Its columns are at `table_angles`.
    """

    x: Float[Array, " entry"]
    y: Float[Array, " entry"]
    speed: Float[Array, " entry"]
    rows: int = field(metadata=STATIC)

    def gain(self, px: Array, py: Array, toll: Array | None) -> Array:
        best = self._best(px, py, toll)
        return px * best.x + py * best.y - (0 if toll is None else toll * best.speed)

    def velocity(self, px: Array, py: Array, toll: Array | None) -> Velocity:
        best = self._best(px, py, toll)
        if toll is None:
            return best
        pace = smaller(jnp.sqrt(px**2 + py**2 + _LEVEL) * best.speed / _WAITING, 1)
        return Velocity(pace * best.x, pace * best.y, best.speed)

    def _best(self, px: Array, py: Array, toll: Array | None) -> Velocity:
        columns, square = len(self.x) // self.rows, px**2 + py**2
        rise = py / (jnp.abs(px) + jnp.abs(py) + _LEVEL)
        turn = jnp.where(px < 0, jnp.where(py < 0, -2, 2) - rise, rise)
        column, across = _split((turn + 2) * ((columns - 1) / 4), columns)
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


def table_angles(count: int) -> NDArray:
    """From −π to π, evenly along the square |x| + |y| = 1, so that finding a column takes no arctangent."""
    turn = np.linspace(-2, 2, count)
    x = 1 - np.abs(turn)
    return np.arctan2(np.copysign(1 - np.abs(x), turn), x)


def _split(place: Array, count: int) -> tuple[Array, Array]:
    """The entry before a place, and the share of the way to the next."""
    entry = jnp.clip(place.astype(jnp.int32), 0, count - 2)
    return entry, place - entry
