"""The speed factor G and the discomfort π, as functions of the total density over the cell's jam density."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.numerics.cost_law import CostFunction
from jaxtraffic.numerics.pytrees import FUNCTION, Tree, register_with_functions, without_derivatives
from jaxtraffic.numerics.xla import fast_maximum, fast_minimum

# The functions are sampled at this many densities, to check them and to find the critical density.
_SAMPLES = 1024
# This is added to a density, so that a root of it has a finite slope.
_TINY_DENSITY = 1e-20
# G may rise by this many rounding errors from one sample to the next.
_ROUNDINGS = 16
# A wave that is slower than this share of the free-flow speed is taken to stand still.
_SLOWEST_WAVE = 1e-3
# Demand sets out only below this share of the jam density, and while the flow is above this share of the capacity. If
# it filled a district to a standstill, the drivers there would have no best direction, and no iteration would settle.
_ENTRY_DENSITY = 0.95
_ENTRY_FLOW = 0.05
# A law that varies over the city is sampled in this many cells at a time.
_CELL_BATCH = 64


class LawProperties(NamedTuple):
    """What sampling shows of a congestion law. Each is a field if the law varies over the city.

    Attributes:
        free_factor: G(0).
        max_wave_factor: The highest speed of vehicles and of waves, as a multiple of u_f.
        counter_wave_factor: The highest such speed of the waves that go backwards below the critical density, or
            forwards above it. It is 0 unless the flow has several maxima.
        is_factor_valid: Whether G starts positive, is finite and does not rise.
        is_discomfort_valid: Whether π is finite and not negative.
    """

    free_factor: Float[Array, ""]
    max_wave_factor: Float[Array, ""]
    counter_wave_factor: Float[Array, ""]
    is_factor_valid: Bool[Array, ""]
    is_discomfort_valid: Bool[Array, ""]


@register_with_functions
@dataclass(frozen=True)
class CongestionLaw:
    """The user's G and π, each traced for a single density. Its methods take the density as a share of the jam density.

    Attributes:
        factor_function: G(density, parameters), or None for Greenshields' 1 − ρ / ρ_jam.
        discomfort_function: π(density, parameters), or None.
        parameters: The second argument of both, in which a single number takes the place of each field.
        fields: Those fields, by their places among the leaves of the parameters.
        jam_density: In the user's units. This and the next three are single numbers or fields.
        critical_density: The density at which the flow ρ G is largest.
        capacity: That flow.
        entry_limit: The density up to which vehicles can set out. Beyond it they wait at their origin.
    """

    factor_function: CostFunction | None = field(metadata=FUNCTION)
    discomfort_function: CostFunction | None = field(metadata=FUNCTION)
    parameters: Any
    fields: dict[int, Float[Array, "*cell"]]
    jam_density: Float[Array, "*cell"]
    critical_density: Float[Array, "*cell"]
    capacity: Float[Array, "*cell"]
    entry_limit: Float[Array, "*cell"]

    @classmethod
    def of(
        cls,
        factor: CostFunction | None,
        discomfort: CostFunction | None,
        parameters: Any,
        jam_density: Array,
        shape: tuple[int, ...],
        arrange: Callable[[Array], Array],
    ) -> "CongestionLaw":
        """Return the law. An array of that shape is a field, and `arrange` brings it into the form of the densities."""
        leaves = jax.tree.leaves(parameters)
        fields = {number: arrange(leaf) for number, leaf in enumerate(leaves) if jnp.shape(leaf) == shape}
        jam_density = arrange(jam_density) if jam_density.ndim else jam_density
        zero = jnp.zeros((), jam_density.dtype)
        law = cls(factor, discomfort, in_one_cell(parameters, shape), fields, jam_density, zero, zero, zero)
        # The flow is flat at its maximum, so the capacity's derivative does not need that of the critical density.
        critical, below = without_derivatives(law)._for_each_cell(CongestionLaw._search, factor is not None)
        capacity = critical * law.speed_factor(critical)
        # The entry limit lies between the sample `below` and the next one.
        step = _ENTRY_DENSITY / (_SAMPLES - 1)
        here, above = (own * law.speed_factor(own) - _ENTRY_FLOW * capacity for own in (below, below + step))
        entry_limit = below + jnp.where(below < _ENTRY_DENSITY - step / 2, step * safe_divide(here, here - above), 0)
        return replace(law, critical_density=critical, capacity=capacity, entry_limit=entry_limit)

    def _search(self) -> tuple[Array, Array]:
        """Return the critical density, and the last sample up to `_ENTRY_DENSITY` with `_ENTRY_FLOW` of the capacity.

        The first is found by sampling, and then by sampling again around the best.
        """
        dtype = self.jam_density.dtype
        critical = jnp.full((), 0.5, dtype)
        for width in 0.5, 1 / _SAMPLES:
            samples = critical + width * jnp.linspace(-1, 1, _SAMPLES, dtype=dtype)
            critical = samples[(samples * self.speed_factor(samples)).argmax()]
        samples = jnp.linspace(_ENTRY_DENSITY, 0, _SAMPLES, dtype=dtype)
        is_enough = samples * self.speed_factor(samples) >= _ENTRY_FLOW * critical * self.speed_factor(critical)
        return critical, samples[is_enough.argmax()]

    def _for_each_cell(self, function: Callable[["CongestionLaw"], Tree], may_vary: bool) -> Tree:
        """Apply a function to the law of each cell, or only once if the law is the same in all of them."""
        cells = jax.tree.leaves((self.fields, self.jam_density))
        shape = jnp.broadcast_shapes(*map(jnp.shape, cells))
        if not (shape and may_vary):
            return function(self.in_first_cell())
        varying = jax.tree.map(lambda own: jnp.broadcast_to(own, shape).ravel(), (self.fields, self.jam_density))
        found = lax.map(
            lambda own: function(replace(self, fields=own[0], jam_density=own[1])), varying, batch_size=_CELL_BATCH
        )
        return jax.tree.map(lambda values: values.reshape(shape), found)

    def in_first_cell(self) -> "CongestionLaw":
        """Return the law that has everywhere the parameters and the jam density of the first cell."""
        fields, jam_density = jax.tree.map(lambda values: values.ravel()[0], (self.fields, self.jam_density))
        return replace(self, fields=fields, jam_density=jam_density)

    def speed_factor(self, density: Array) -> Array:
        """Return G, which is 0 from the jam density on."""
        clipped = _clip(density)
        factor = 1 - clipped if self.factor_function is None else self._call(self.factor_function, clipped)
        return jnp.where((density < 1) & (factor > 0), factor, 0)

    def exit_factor(self, density: Array, factor: Array) -> Array:
        """Return what takes the place of G into a centre, which has room for all: a queue enters at the capacity."""
        queued = self.capacity / fast_maximum(density, self.critical_density)
        return jnp.where(density < self.critical_density, factor, queued)

    def supply(self, density: Array, factor: Array) -> Array:
        """Return the flow that a cell can take in, as a share of the capacity. `factor` is G at that density."""
        return jnp.where(density < self.critical_density, 1, density * factor * (1 / self.capacity))

    def demand(self, density: Array, factor: Array) -> Array:
        """Return the flow that a cell can send, as a share of the capacity. `factor` is G at that density."""
        return jnp.where(density < self.critical_density, fast_maximum(density, 0) * factor * (1 / self.capacity), 1)

    def wave_factor(self, density: Array, factor: Array) -> Array:
        """Return the higher of G and the slope |(ρ G)′| of the flow, which is taken from within at 0 and at the jam."""
        within = jnp.clip(density, 1 / _SAMPLES, 1 - 1 / _SAMPLES)
        _, slope = jax.jvp(lambda density: density * self.speed_factor(density), (within,), (jnp.ones_like(within),))
        return fast_maximum(jnp.abs(slope), factor)

    def discomfort(self, density: Array) -> Array | None:
        """Return π, a time per length in the user's units, or None if there is no discomfort."""
        return None if self.discomfort_function is None else self._call(self.discomfort_function, _clip(density))

    def properties(self) -> LawProperties:
        """Sample both functions from 0 up to the jam density."""
        has_functions = self.factor_function is not None or self.discomfort_function is not None
        return self._for_each_cell(CongestionLaw._sampled_properties, has_functions)

    def _sampled_properties(self) -> LawProperties:
        samples = jnp.arange(_SAMPLES, dtype=self.jam_density.dtype) / _SAMPLES
        factor = self.speed_factor(samples)
        unclipped = factor if self.factor_function is None else self._call(self.factor_function, samples)
        never_rises = (jnp.diff(factor) <= _ROUNDINGS * machine_epsilon(factor) * factor[0]).all()
        discomfort = jnp.zeros(()) if self.discomfort_function is None else self.discomfort(samples)
        assert discomfort is not None
        waves = _SAMPLES * jnp.diff(samples * factor)
        counter_wave = jnp.where(jnp.arange(_SAMPLES - 1) < (samples * factor).argmax(), -waves, waves).max()
        return LawProperties(
            free_factor=factor[0],
            max_wave_factor=jnp.maximum(factor[0], jnp.abs(waves).max()),
            counter_wave_factor=jnp.where(counter_wave > _SLOWEST_WAVE * factor[0], counter_wave, 0),
            is_factor_valid=jnp.isfinite(unclipped).all() & (factor[0] > 0) & never_rises,
            is_discomfort_valid=((discomfort >= 0) & (discomfort < jnp.inf)).all(),
        )

    def _call(self, function: CostFunction, density: Array) -> Array:
        structure: Any
        leaves, structure = jax.tree.flatten(self.parameters)

        def at_one(density: Array, *fields: Array) -> Array:
            own = dict(enumerate(leaves)) | dict(zip(self.fields, fields, strict=True))
            value = jnp.asarray(function(density, structure.unflatten(own.values())), density.dtype)
            if value.shape:
                raise InputError(
                    f"a function of the density gives the shape {value.shape}. Return one value for each it is given, "
                    "and pass it any field as an array [nx, ny] in `parameters`."
                )
            return value

        return jnp.vectorize(at_one)(*jnp.broadcast_arrays(density * self.jam_density, *self.fields.values()))


def in_one_cell(parameters: Any, shape: tuple[int, ...]) -> Any:
    """Return the parameters with a single number in place of each field, which is an array of that shape."""
    return jax.tree.map(lambda leaf: np.zeros((), leaf.dtype) if jnp.shape(leaf) == shape else leaf, parameters)


def filled(values: Array, is_open: Array) -> Array:
    """Return a field with the first open cell's value in all closed ones, where a law is then harmless."""
    return jnp.where(is_open, values, values.ravel()[is_open.argmax()])


@jax.jit
def law_properties(
    factor: CostFunction | None, discomfort: CostFunction | None, parameters: Any, jam_density: Array, is_open: Array
) -> LawProperties:
    """Return the properties of the law with these functions."""
    arrange = partial(filled, is_open=is_open)
    return CongestionLaw.of(factor, discomfort, parameters, jam_density, is_open.shape, arrange).properties()


def _clip(density: Array) -> Array:
    return fast_minimum(fast_maximum(0, density) + _TINY_DENSITY, 1)
