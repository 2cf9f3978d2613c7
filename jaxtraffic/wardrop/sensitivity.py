"""How an equilibrium changes with its data, in the Osher–Sethian scheme; and Newton's method, which is the same system.

Shortest paths in a metric ξ carry the intensity j(ξ), and the equilibrium is i = j(g(i)). M = −∂j/∂ξ is symmetric, and
a product with it is a tangent sweep and an adjoint sweep. With s = √g′, a change of the data that would alter j by r at
fixed i alters the metric by a further s y, where (I + s M s) y = s r.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxtraffic.eikonal.maps import single_node
from jaxtraffic.eikonal.stencils import OSHER_SETHIAN
from jaxtraffic.eikonal.transport import throughput
from jaxtraffic.eikonal.unfactored import distance_map, upwind_shares
from jaxtraffic.grid.flux import net_flux
from jaxtraffic.grid.neighbours import each
from jaxtraffic.numerics.arrays import ratio, select
from jaxtraffic.numerics.derivatives import linear_tolerance, only_if, pushed
from jaxtraffic.numerics.krylov import conjugate_gradients, solved_or_nan
from jaxtraffic.numerics.laws import integral_change, varied_cost
from jaxtraffic.wardrop.city import City
from jaxtraffic.wardrop.problem import Problem

_NEWTON_STEPS, _NEWTON_PRODUCTS, _NEWTON_TOLERANCE = 40, 500, 1e-3
# Of the typical intensity: Newton's method has settled at this difference between i and j, in the root mean square.
_SETTLED = 1e-13
# In rounding errors of the total cost: a rise of J below this is noise.
_NOISE = 64


class Routing(NamedTuple):
    distance: Float[Array, "origin nx ny"]  # 0 where the origin cannot reach
    intensity: Float[Array, "nx ny"]  # j
    flux: Float[Array, "origin 2 nx ny"]


def routing(city: City, step_cost: Float[Array, "nx ny"], load: Float[Array, "origin nx ny"]) -> Routing:
    """All trips on shortest paths. `step_cost` is hξ, and `load` the volume that ends at a node, over h."""
    step_cost, is_wide = jnp.where(city.mask, step_cost, jnp.inf), city.hardware.is_wide

    def for_origin(step_cost: Array, origin: Array, load: Array) -> Routing:
        distance = distance_map(OSHER_SETHIAN, is_wide, step_cost, single_node(origin, load.shape))
        shares = upwind_shares(OSHER_SETHIAN, distance)
        passing = throughput(shares, load, is_wide)
        flux = net_flux(each(lambda share: share * passing, shares))
        return Routing(jnp.where(distance < jnp.inf, distance, 0), OSHER_SETHIAN.magnitude(shares) * passing, flux)

    found = city.hardware.map(for_origin, step_cost, city.origins, load)
    return found._replace(intensity=found.intensity.sum(axis=0))


class _Linearised(NamedTuple):
    routing: Routing
    response: Callable[[Array, Array], Routing]  # to changes of the step cost and the load
    hessian: Callable[[Array], Array]  # M
    scale: Float[Array, "nx ny"]  # s


def _linearised(city: City, intensity: Array) -> _Linearised:
    load = jnp.maximum(city.balance, 0) / city.spacing
    found, response = jax.linearize(lambda *given: routing(city, *given), city.spacing * city.cost(intensity), load)
    busiest = jnp.minimum(jnp.maximum(intensity, found.intensity), jnp.maximum(intensity, city.cost.limit / 2))
    slope = city.cost.with_slope(jnp.maximum(busiest, _trickle(city)))[1]
    scale = jnp.where((found.intensity > 0) & (slope > 0), jnp.sqrt(slope), 0)
    return _Linearised(found, response, lambda change: -response(city.spacing * change, 0 * load).intensity, scale)


def _trickle(city: City) -> Array:
    """Slopes are taken at no less than this intensity, since that of √i is infinite at 0."""
    return float(jnp.finfo(city.spacing.dtype).eps) ** 2 * city.intensity_scale


@jax.jit
def changes(city: City, intensity: Array, accuracy: Array, converged: Array, problem: Problem, change: Any) -> dict:
    """Those of a solution's fields. `accuracy` is that of the fields themselves."""
    found, response, hessian, scale = _linearised(city, intensity)
    intensity, dtype = jnp.maximum(intensity, _trickle(city)), intensity.dtype
    cost = varied_cost(city.cost.function, city.mask)

    def spacing(problem: Problem) -> Array:
        return jnp.asarray(problem.grid.spacing, dtype)

    def inputs(problem: Problem) -> tuple[Array, ...]:
        metric, arrivals = (
            cost(intensity, problem.parameters),
            problem._trips.arrivals(problem.demand, city.balance.shape),
        )
        return metric, spacing(problem) * metric, arrivals / spacing(problem), spacing(problem)

    d_metric, d_step_cost, d_load, d_spacing = pushed(inputs, problem, change)
    direct = response(d_step_cost, d_load)
    induced = scale * solved_or_nan(hessian, scale, scale * direct.intensity, linear_tolerance(accuracy))
    total = jax.tree.map(jnp.add, direct, response(city.spacing * induced, jnp.zeros_like(d_load)))

    od_cost, d_od_cost = problem._trips.costs(found.distance), problem._trips.costs(total.distance)
    by_demand = (od_cost * pushed(lambda problem: problem.demand, problem, change)).sum()
    # The optimum's own change needs no y: it is that of Σ γ T − Σ h² H*(ξ) at a fixed metric.
    d_integral = city.spacing**2 * integral_change(cost, intensity, problem.parameters, change.parameters)
    by_spacing = ((problem.demand * od_cost).sum() - 2 * city.conjugate(intensity)) / city.spacing * d_spacing
    d_objective = by_demand + d_integral + by_spacing
    fields = {
        "objective": d_objective,
        "lower_bound": d_objective,
        "total_cost": by_demand + (problem.demand * d_od_cost).sum(),
        "od_cost": d_od_cost,
        "metric": d_metric + induced,
        "intensity": total.intensity,
        "distance": total.distance[: len(problem.origins)],
        "flux": total.flux[: len(problem.origins)],
    }
    return city.hardware.whole(only_if(converged, fields))


class _Search(NamedTuple):
    intensity: Array  # the last that was accepted
    merit: Array  # J
    error: Array
    direction: Array
    length: Array
    best: tuple[Array, Array]  # the least error, and its intensity
    steps: Array


@jax.jit
def polished(city: City, intensity: Float[Array, "nx ny"]) -> Float[Array, "nx ny"]:
    """Newton's method, from near the equilibrium. A gap sees no error in the fields below the root of rounding."""

    def step(old: _Search) -> _Search:
        room = city.cost.limit - old.intensity
        trial = old.intensity + jnp.clip(old.length * old.direction, -old.intensity, room / 2)
        found, _, hessian, scale = _linearised(city, trial)
        residual, total_cost = found.intensity - trial, (city.balance * found.distance).sum()
        merit, error = city.conjugate(trial) - total_cost, jnp.sqrt(jnp.mean(residual**2)) / city.intensity_scale
        is_accepted = (merit <= old.merit + _NOISE * float(jnp.finfo(merit.dtype).eps) * total_cost) | (
            error < old.error
        )
        products = jnp.where(is_accepted & (error > _SETTLED), _NEWTON_PRODUCTS, 0)
        solved = conjugate_gradients(hessian, scale, scale * residual, _NEWTON_TOLERANCE, products)
        # The two forms agree only for an exact y. The first is noise where s is tiny.
        is_stiff = scale**2 * city.intensity_scale > _NEWTON_TOLERANCE * city.metric_scale
        direction = jnp.where(is_stiff, ratio(solved.solution, scale), residual - solved.image)
        best = select(error < old.best[0], (error, trial), old.best)
        new = _Search(trial, merit, error, direction, jnp.minimum(2 * old.length, 1), best, old.steps + 1)
        return select(is_accepted, new, old._replace(length=old.length / 4, steps=old.steps + 1))

    far = jnp.full_like(city.spacing, jnp.inf)
    start = _Search(intensity, far, far, 0 * intensity, jnp.ones_like(far), (far, intensity), jnp.int32(0))
    return lax.while_loop(lambda now: (now.error > _SETTLED) & (now.steps < _NEWTON_STEPS), step, start).best[1]
