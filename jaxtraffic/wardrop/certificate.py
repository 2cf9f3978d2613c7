"""Bounds on the optimum, from any metric.

Below: −J(ξ) = Σ γ T − Σ h² H*(ξ), by weak duality (Benmansour et al., Theorem 4.1). Above: Σ h² H(i) of any flow that
meets the demand. The adjoint of the distance map is such a flow, so the gradient of J brings an upper bound with it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxtraffic.eikonal.maps import single_node
from jaxtraffic.eikonal.transport import throughput
from jaxtraffic.eikonal.unfactored import distance_map, upwind_shares
from jaxtraffic.grid.flux import inflows, net_flux, signed_inflows
from jaxtraffic.grid.neighbours import each
from jaxtraffic.numerics.arrays import ratio, select
from jaxtraffic.numerics.loop import Record
from jaxtraffic.numerics.outcome import Status
from jaxtraffic.numerics.rehearsal import rehearsable
from jaxtraffic.wardrop.city import City

# A flow bounds the optimum only if it meets the demand. It may miss by this many roundings of what passes the nodes.
_CONSERVATION_ROUNDINGS = 256


class Dual(NamedTuple):
    """A metric ξ = g(`intensity`), and the lower bound that it gives."""

    value: Float[Array, ""]
    intensity: Float[Array, "nx ny"]
    distance: Float[Array, "origin nx ny"]
    total_cost: Float[Array, ""]


class Primal(NamedTuple):
    """A flow that meets the demand, and the upper bound that it gives."""

    value: Float[Array, ""]
    intensity: Float[Array, "nx ny"]
    flux: Float[Array, "origin 2 nx ny"]


class Bounds(NamedTuple):
    dual: Dual
    primal: Primal

    @classmethod
    def unknown(cls, city: City) -> "Bounds":
        nothing, infinity = jnp.zeros_like(city.balance), jnp.full_like(city.spacing, jnp.inf)
        dual = Dual(-infinity, city.typical_intensity(), nothing, jnp.full_like(infinity, jnp.nan))
        return cls(dual, Primal(infinity, jnp.zeros_like(dual.intensity), jnp.stack([nothing] * 2, axis=1))).placed(
            city
        )

    def placed(self, city: City) -> "Bounds":
        """On the devices."""
        (dual, primal), whole = self, city.hardware.whole
        return Bounds(
            dual._replace(intensity=whole(dual.intensity), distance=city.by_origin(dual.distance)),
            primal._replace(intensity=whole(primal.intensity), flux=city.by_origin(primal.flux)),
        )

    @property
    def gap(self) -> Float[Array, ""]:
        """Relative to the upper bound. If rounding crosses the bounds, the overlap counts as a gap."""
        lower, upper = self.dual.value, self.primal.value
        return jnp.where(upper < jnp.inf, ratio(jnp.abs(upper - lower), upper), jnp.inf)

    def tightened(self, other: "Bounds") -> "Bounds":
        return Bounds(
            select(other.dual.value > self.dual.value, other.dual, self.dual),
            better_flow(self.primal, other.primal),
        )


def better_flow(old: Primal, new: Primal) -> Primal:
    """The lower of two upper bounds. Of two flows over capacity, the newer."""
    return select(new.value <= old.value, new, old)


def evaluate(
    city: City, intensity: Float[Array, "nx ny"], flux: Float[Array, "origin 2 nx ny"] | None = None
) -> Bounds:
    """Bounds from the metric g(intensity): by sending the demand, or what `flux` misses, along its shortest paths."""
    step_cost, is_wide = jnp.where(city.mask, city.spacing * city.cost(intensity), jnp.inf), city.hardware.is_wide

    def for_origin(shared: tuple[Array, Array], origin: Array, balance: Array, flux: Array | None) -> tuple[Array, ...]:
        step_cost, spacing = shared
        distance = distance_map(city.stencil, is_wide, step_cost, single_node(origin, balance.shape))
        shares, missing = upwind_shares(city.stencil, distance), balance / spacing
        if flux is not None:
            flux = jnp.where(distance[None] < jnp.inf, flux, 0)
            missing -= signed_inflows(flux).total()
        passing = throughput(shares, missing, is_wide)
        routed = net_flux(each(lambda share: share * passing, shares))
        return distance, travel_cost(balance, distance), routed if flux is None else flux + routed

    distance, costs, flux = city.hardware.map(for_origin, (step_cost, city.spacing), city.origins, city.balance, flux)
    return Bounds(
        Dual(costs.sum() - city.conjugate(intensity), intensity, distance, costs.sum()), flow_bound(city, flux)
    ).placed(city)


class Certified(NamedTuple):
    bounds: Bounds  # the tightest so far
    record: Record
    value: Float[Array, ""]  # the lower bound of this metric alone
    routed: Float[Array, "nx ny"]  # the intensity of its flow


@rehearsable
@jax.jit
def certified(
    city: City, bounds: Bounds, record: Record, iterations: ArrayLike, intensity: Array, flux: Array | None
) -> Certified:
    """`evaluate`, after so many more iterations."""
    found = evaluate(city, intensity, flux)
    bounds = bounds.tightened(found)
    return Certified(bounds, recorded(city, record, bounds, iterations), found.dual.value, found.primal.intensity)


def travel_cost(balance: Array, distance: Array) -> Float[Array, ""]:
    """Σ γ T."""
    return jnp.where(balance > 0, balance * distance, 0).sum()


def flow_bound(city: City, flux: Float[Array, "origin 2 nx ny"]) -> Primal:
    """The upper bound from a flux: ∞ unless it meets the demand, so that no failure upstream can give a false one."""

    def for_origin(spacing: Array, flux: Array, balance: Array) -> tuple[Array, Array]:
        defect = jnp.abs(signed_inflows(flux).total() - balance / spacing).sum()
        return city.stencil.magnitude(inflows(flux)), defect

    intensity, defect = city.hardware.sum(for_origin, city.spacing, flux, city.balance)
    conserves = defect <= _CONSERVATION_ROUNDINGS * float(jnp.finfo(flux.dtype).eps) * intensity.sum()
    return Primal(jnp.where(conserves, city.integral(intensity), jnp.inf), intensity, flux)


def empty_record(city: City, columns: tuple[str, ...] = ("objective", "lower_bound", "gap")) -> Record:
    return Record.empty(columns, city.spacing.dtype).halted_if(~city.is_valid, Status.INVALID)


def recorded(city: City, record: Record, bounds: Bounds, iterations: ArrayLike) -> Record:
    gap = bounds.gap
    record = record.extended(iterations, gap, objective=bounds.primal.value, lower_bound=bounds.dual.value, gap=gap)
    return screened(city, record, bounds.dual)


def screened(city: City, record: Record, dual: Dual) -> Record:
    """Halt if a metric proves that no flow exists: any flow has Σ h² ξ i ≥ Σ γ T, and none can exceed its limit."""
    at_most = city.spacing**2 * jnp.sum(city.cost(dual.intensity) * city.cost.limit)
    record = record.halted_if(jnp.isposinf(dual.total_cost), Status.INVALID)
    return record.halted_if((dual.total_cost > at_most) & (at_most > 0), Status.INFEASIBLE)
