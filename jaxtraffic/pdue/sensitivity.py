"""How a dynamic equilibrium changes with its data.

The density is the fixed point of a sweep, x = F(x), and so dx = F′ dx + the sweep's own change. That, or its transpose,
is solved as x was, by Anderson acceleration. The transposed sweep is `adjoint`'s, and the rest is JAX's.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtraffic.numerics.anderson import Anderson
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.derivatives import linear_tolerance, only_if, restricted
from jaxtraffic.numerics.hardware import Hardware
from jaxtraffic.pdue import assessment
from jaxtraffic.pdue.adjoint import sweep_transposed
from jaxtraffic.pdue.city import City, city_of
from jaxtraffic.pdue.layout import Mesh
from jaxtraffic.pdue.marching import Snapshots, potential_of, relaxed, with_start
from jaxtraffic.pdue.numbers import Numbers
from jaxtraffic.pdue.relaxation import MEMORY, sweep
from jaxtraffic.pdue.scheme import conditions, potential_step

_MOST_SWEEPS = 300
# The linear system is solved to this multiple of the solver's tolerance. Its residual is mostly fine waves, which
# hardly move a derivative.
_LOOSER = 100.0


@jax.jit
def changes(
    mesh: Mesh,
    hardware: Hardware,
    terminal: Array,
    density: Snapshots,
    tolerance: Array,
    converged: Array,
    numbers: Numbers,
    change: Any,
) -> dict[str, Array]:
    """Those of a solution's fields. `density` is at the snapshots after the first."""
    city = replace(city_of(numbers, mesh, mesh.is_open, hardware), terminal=terminal)
    city_with, values, tangents = restricted(
        lambda numbers: city_of(numbers, mesh, mesh.is_open, hardware), numbers, change
    )

    def at_rest(city: City, potential: Array) -> Array:
        return potential_step(city, potential, conditions(city, 0 * city.initial)) * city.reaches

    def relax(operator: Callable[[Array], Array], right: Array) -> Array:
        return relaxed(lambda change: change + (right - operator(change)), right)

    def accelerate(operator: Callable[[Array], Array], right: Array) -> Array:
        return _accelerated(city, operator, right, _LOOSER * linear_tolerance(tolerance))

    def accelerate_back(_: Callable[[Array], Array], right: Array) -> Array:
        whole = with_start(city, density)
        potential = potential_of(city, whole)
        return accelerate(lambda bar: bar - sweep_transposed(city, whole, potential, bar), right)

    d_rest = jax.jvp(lambda values: at_rest(city_with(values), terminal), (values,), (tangents,))[1]
    d_terminal = _fixed_point_change(lambda potential: at_rest(city, potential), terminal, d_rest, relax, relax)

    def outcome(values: list[Array], terminal: Array, density: Snapshots) -> tuple[Snapshots, dict[str, Array]]:
        city = replace(city_with(values), terminal=terminal)
        potential = potential_of(city, with_start(city, density))
        later, tally = sweep(city, density, potential)
        return later, assessment.figures(city, potential, with_start(city, later), tally)

    _, linear = jax.linearize(outcome, values, terminal, density)
    direct, _ = linear(tangents, d_terminal, jnp.zeros_like(density))
    d_density = _fixed_point_change(
        lambda density: outcome(values, terminal, density)[0], density, direct, accelerate, accelerate_back
    )
    return hardware.whole(only_if(converged, linear(tangents, d_terminal, d_density)[1]))


def _fixed_point_change(function: Callable[[Array], Array], point: Array, direct: Array, *solves: Callable) -> Array:
    _, linear = jax.linearize(function, point)
    return lax.custom_linear_solve(lambda change: change - linear(change), direct, *solves)


def _accelerated(city: City, operator: Callable[[Array], Array], right: Array, tolerance: Array) -> Array:
    """Solve operator(x) = right, for an operator that is the identity less a sweep's derivative. NaN if that fails."""
    size = jnp.abs(right).max()
    right = ratio(right, size)
    goal = tolerance * jnp.linalg.norm(right)

    def step(state: tuple[Array, Anderson, Array]) -> tuple[Array, Anderson, Array]:
        point, anderson, _ = state
        residual = right - operator(point)
        return *anderson.stepped(point, point + residual, city.mesh.damping), jnp.linalg.norm(residual)

    start = right, Anderson.empty(right, MEMORY, city.hardware), jnp.linalg.norm(right)
    point, _, error = lax.while_loop(lambda state: (state[2] > goal) & (state[1].steps < _MOST_SWEEPS), step, start)
    return jnp.where(error <= goal, size * point, jnp.nan)
