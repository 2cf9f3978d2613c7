"""The primal and the dual objective, and the bounds on the optimum that any metric gives.

The lower bound is −J(ξ) = Σ γ T − Σ h² H*(ξ), by weak duality (Benmansour et al., Theorem 4.1). The upper bound is
Σ h² H(i) of any flow that meets the demand. The adjoint of the distance map is such a flow, so the gradient of J brings
an upper bound with it. The two together are a *certificate*.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.core.outcome import Status
from jaxtraffic.core.record import Record
from jaxtraffic.eikonal.linearised import solve_discrete_adjoint
from jaxtraffic.eikonal.unfactored import solve_eikonal, upwind_shares
from jaxtraffic.grid.flux import inflows, net_flux, signed_inflows
from jaxtraffic.grid.neighbours import per_direction
from jaxtraffic.numerics.arrays import machine_epsilon, safe_divide
from jaxtraffic.numerics.pytrees import tree_where
from jaxtraffic.wardrop.discretisation import DiscreteProblem, source_nodes
from jaxtraffic.wardrop.facilities import NEAR_TIE

# A flow bounds the optimum only if it meets the demand. It may miss by this many roundings of what passes the nodes.
_CONSERVATION_ROUNDINGS = 256
# H is integrated to this share of the solver's tolerance.
_QUADRATURE_SHARE = 1e-2
# What `surplus_share` adds to a gap is this many times less than the gap.
_SURPLUS_SAFETY = 2.0
# The queues' share of the objective counts as at least this, since a surplus may itself make them longer.
_MIN_DELAY_SHARE = 0.1


class Dual(NamedTuple):
    """The metric ξ = g(`intensity`), with its lower bound −J(ξ) as `value`, its distances T, and Σ γ T.

    Where there is a queue, `intensity` is the extended one of `queues.py`. So is any argument that stands for ξ.
    """

    value: Float[Array, ""]
    intensity: Float[Array, "nx ny"]
    distance: Float[Array, "origin nx ny"]
    total_cost: Float[Array, ""]


class Primal(NamedTuple):
    """A flow that meets the demand, with its upper bound as `value`: Σ h² H(i), plus any entry costs."""

    value: Float[Array, ""]
    intensity: Float[Array, "nx ny"]
    flux: Float[Array, "origin 2 nx ny"]


class Bounds(NamedTuple):
    """A metric and a flow, between whose values the optimum lies."""

    dual: Dual
    primal: Primal

    @classmethod
    def unbounded(cls, discrete: DiscreteProblem) -> "Bounds":
        """Return the bounds −∞ and ∞, with a typical intensity and no flow."""
        zero = jnp.zeros_like(discrete.net_demand)
        infinity = jnp.full_like(discrete.spacing, jnp.inf)
        dual = Dual(-infinity, discrete.typical_intensity(), zero, jnp.full_like(infinity, jnp.nan))
        primal = Primal(infinity, jnp.zeros_like(dual.intensity), jnp.stack([zero] * 2, axis=1))
        return cls(dual, primal).shard(discrete)

    def shard(self, discrete: DiscreteProblem) -> "Bounds":
        """Place the arrays on the devices."""
        dual, primal = self
        replicate = discrete.hardware.replicate
        return Bounds(
            dual._replace(intensity=replicate(dual.intensity), distance=discrete.shard_by_origin(dual.distance)),
            primal._replace(intensity=replicate(primal.intensity), flux=discrete.shard_by_origin(primal.flux)),
        )

    @property
    def gap(self) -> Float[Array, ""]:
        """The duality gap, relative to the upper bound. If rounding crosses the bounds, the overlap counts as a gap."""
        upper = self.primal.value
        return jnp.where(upper < jnp.inf, safe_divide(jnp.abs(upper - self.dual.value), upper), jnp.inf)

    def tighten(self, other: "Bounds") -> "Bounds":
        """Return the higher of the two lower bounds with the lower of the two upper bounds."""
        dual = tree_where(other.dual.value > self.dual.value, other.dual, self.dual)
        return Bounds(dual, _better_flow(self.primal, other.primal))


class Evaluation(NamedTuple):
    """What a descent needs of a metric's bounds: −J, Σ γ T, and the intensity j of trips on their shortest paths."""

    lower_bound: Float[Array, ""]
    total_cost: Float[Array, ""]
    routed: Float[Array, "nx ny"]

    @classmethod
    def of(cls, bounds: Bounds) -> "Evaluation":
        """Return those parts of the bounds."""
        return cls(bounds.dual.value, bounds.dual.total_cost, bounds.primal.intensity)


class Result(NamedTuple):
    """What every method returns: its best metric and flow, its record, and the objective on a coarser grid if any."""

    bounds: Bounds
    record: Record
    coarse_objective: Float[Array, ""] | None = None


@jax.jit(inline=True)  # It is then traced once for both bounds.
def primal_objective(discrete: DiscreteProblem, intensity: Float[Array, "nx ny"]) -> Float[Array, ""]:
    """Return Σ h² H(i), the objective of the primal problem: (2.4) of Luo et al., and (3.1) of Benmansour et al."""
    return discrete.spacing**2 * discrete.cost.integral(intensity, _QUADRATURE_SHARE * discrete.tolerance).sum()


def legendre_transform(discrete: DiscreteProblem, intensity: Float[Array, "nx ny"]) -> Float[Array, ""]:
    """Return Σ h² H*(ξ) at ξ = g(i). There the conjugate (2.9) of Luo et al. is H*(ξ) = i ξ − H(i)."""
    carried = discrete.law.intensity(intensity)
    return discrete.spacing**2 * jnp.sum(carried * discrete.law(intensity)) - primal_objective(discrete, carried)


def dual_objective(discrete: DiscreteProblem, intensity: Array, total_cost: Array) -> Float[Array, ""]:
    """Return J(ξ) = Σ h² H*(ξ) − Σ γ T at ξ = g(i): (3.1) of Luo et al., and (5.3) of Benmansour et al."""
    return legendre_transform(discrete, intensity) - total_cost


def travel_cost(net_demand: Array, distance: Array) -> Float[Array, ""]:
    """Return Σ γ T, the cost of the trips. For one origin it is −Jˣ, (3.2) of Luo et al."""
    return jnp.where(net_demand > 0, net_demand * distance, 0).sum()


def compute_bounds(
    discrete: DiscreteProblem, intensity: Float[Array, "nx ny"], flux: Float[Array, "origin 2 nx ny"] | None = None
) -> Bounds:
    """Return the bounds that the metric g(intensity) gives.

    The flow is `flux`, if there is one, plus whatever of the demand that misses, sent along the shortest paths.
    """
    step_cost = jnp.where(discrete.mask, discrete.spacing * discrete.law(intensity), jnp.inf)
    stencil = discrete.stencil
    is_wide = discrete.hardware.is_wide

    def for_origin(
        shared: tuple[Array, Array], origin: Array, area: Any, surcharge: Any, demand: Array, flux: Any
    ) -> tuple[Array, ...]:
        step_cost, spacing = shared
        distance = solve_eikonal(stencil, is_wide, step_cost, source_nodes(origin, area, demand.shape), surcharge)
        shares = upwind_shares(stencil, distance)
        if surcharge is not None:
            shares = per_direction(lambda share: jnp.where(distance < surcharge, share, 0), shares)
        missing = demand / spacing
        if flux is not None:
            flux = jnp.where(distance[None] < jnp.inf, flux, 0)
            if area is not None:  # An area's own trips neither enter it nor travel within it.
                flux = net_flux(per_direction(lambda inflow: jnp.where(area, 0, inflow), inflows(flux)))
            missing -= signed_inflows(flux).total()
            if surcharge is not None:  # Where entering ties with passing through, the flux decides how many enter.
                may_enter = (surcharge - distance < NEAR_TIE * step_cost) & flux.any()
                missing = jnp.where(may_enter, jnp.minimum(missing, 0), missing)
        adjoint = solve_discrete_adjoint(shares, missing, is_wide)
        routed = net_flux(per_direction(lambda share: share * adjoint, shares))
        return distance, travel_cost(demand, distance), routed if flux is None else flux + routed

    shared = step_cost, discrete.spacing
    by_origin = discrete.origins, discrete.areas, discrete.surcharge, discrete.net_demand, flux
    distance, costs, flux = discrete.hardware.map(for_origin, shared, *by_origin)
    total_cost = costs.sum() + discrete.least_entry_total
    dual = Dual(-dual_objective(discrete, intensity, total_cost), intensity, distance, total_cost)
    return Bounds(dual, upper_bound(discrete, flux)).shard(discrete)


def upper_bound(discrete: DiscreteProblem, flux: Float[Array, "origin 2 nx ny"]) -> Primal:
    """Return the upper bound of a flux. It is ∞ unless the flux meets the demand, so no failure gives a false one."""

    def for_origin(spacing: Array, flux: Array, net_demand: Array, area: Any, surcharge: Any) -> tuple[Any, ...]:
        unmet = net_demand / spacing - signed_inflows(flux).total()
        paid = None
        if area is not None:  # Trips may start from any of its nodes.
            unmet = jnp.where(area, 0, unmet)
        if surcharge is not None:  # Any flow that ends in a facility could be left out, and so earns no refund.
            paid = spacing * (jnp.where(surcharge < jnp.inf, surcharge, 0) * jnp.maximum(unmet, 0)).sum()
            unmet = jnp.where(surcharge < jnp.inf, 0, unmet)
        return discrete.stencil.magnitude(inflows(flux)), jnp.abs(unmet).sum(), paid

    by_origin = flux, discrete.net_demand, discrete.areas, discrete.surcharge
    intensity, defect, paid = discrete.hardware.map_sum(for_origin, discrete.spacing, *by_origin)
    conserves = defect <= _CONSERVATION_ROUNDINGS * machine_epsilon(flux) * intensity.sum()
    value = primal_objective(discrete, intensity) + (0 if paid is None else paid + discrete.least_entry_total)
    return Primal(jnp.where(conserves, value, jnp.inf), intensity, flux)


def surplus_share(discrete: DiscreteProblem, intensity: Float[Array, "nx ny"], gap: ArrayLike) -> Float[Array, ""]:
    """Return the share by which a method should overstate the demand, if its flow is to certify that gap.

    An iterate nears a full node's capacity from both sides, and a flow that is over it has no bound. But a flow for
    slightly more trips, scaled back, has room to spare. That raises its bound by the share times the queues' delay.
    """
    law = discrete.law
    carried = law.intensity(intensity)
    # The objective is taken by the midpoint rule.
    delay_share = safe_divide(jnp.sum(carried * law.delay(intensity)), jnp.sum(carried * law.cost(carried / 2)))
    surplus = gap / (_SURPLUS_SAFETY * jnp.maximum(delay_share, _MIN_DELAY_SHARE))
    return jnp.where(law.is_full(intensity).any(), surplus, 0)


def _better_flow(old: Primal, new: Primal) -> Primal:
    """Return the flow with the lower bound, or the newer of two that are both over capacity."""
    return tree_where(new.value <= old.value, new, old)


def average_flows(discrete: DiscreteProblem, mean_flux: Array, new: Bounds, count: Array) -> tuple[Array, Bounds]:
    """Add a flow to the running mean of `count` others. Return the mean, and `new` with the mean if that is better.

    Near a kink of J the shortest paths flip from step to step, and only their mean approaches the equilibrium. Flow k
    has the weight k, so the poor early ones fade.
    """
    weight = 2 / (2 + count.astype(mean_flux.dtype))
    mean_flux += weight * (new.primal.flux - mean_flux)
    return mean_flux, Bounds(new.dual, _better_flow(new.primal, upper_bound(discrete, mean_flux)))


@jax.jit
def initial_result(discrete: DiscreteProblem, intensity: Array | None) -> Result:
    """Return the bounds of an intensity to start from, or none for None, with an empty record."""
    bounds = Bounds.unbounded(discrete) if intensity is None else compute_bounds(discrete, intensity)
    return Result(bounds, Record.init(["objective", "lower_bound", "gap"], discrete.spacing.dtype, discrete.is_valid))


@jax.jit
def certify(
    discrete: DiscreteProblem, best: Result, iterations: ArrayLike, intensity: Array, flux: Array
) -> tuple[Result, Evaluation]:
    """Tighten the best bounds by those of a new intensity and flux, and add `iterations` to the record's count.

    Returns the result, and also what the new ones give on their own.
    """
    new = compute_bounds(discrete, intensity, flux)
    bounds = best.bounds.tighten(new)
    record = record_bounds(discrete, best.record, bounds, iterations)
    return Result(bounds, record), Evaluation.of(new)


def record_bounds(discrete: DiscreteProblem, record: Record, bounds: Bounds, iterations: ArrayLike) -> Record:
    """Append the bounds and their gap to the record, and add `iterations` to its count."""
    gap = bounds.gap
    record = record.append(iterations, gap, objective=bounds.primal.value, lower_bound=bounds.dual.value, gap=gap)
    return stop_if_infeasible(discrete, record, bounds.dual)


def stop_if_infeasible(discrete: DiscreteProblem, record: Record, dual: Dual) -> Record:
    """Stop if a metric proves that no flow exists: any flow has Σ h² ξ i ≥ Σ γ T, and none can exceed its capacity."""
    at_capacity = discrete.spacing**2 * jnp.sum(discrete.law(dual.intensity) * discrete.cost.limit)
    entry_total = 0 if discrete.entry_costs is None else discrete.entry_costs.most_total
    record = record.stop_if(jnp.isposinf(dual.total_cost), Status.INVALID)
    return record.stop_if((dual.total_cost - entry_total > at_capacity) & (at_capacity > 0), Status.INFEASIBLE)
