"""A problem in the form that the kernels work on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxtraffic.eikonal.maps import single_node
from jaxtraffic.eikonal.stencils import Stencil
from jaxtraffic.grid.neighbours import Neighbours, each, neighbours
from jaxtraffic.grid.poisson import Poisson
from jaxtraffic.numerics.arrays import ratio
from jaxtraffic.numerics.hardware import Hardware, padded_to
from jaxtraffic.numerics.indexing import rounded_up
from jaxtraffic.numerics.laws import CostLaw, examined
from jaxtraffic.numerics.outcome import STATIC
from jaxtraffic.numerics.rehearsal import rehearsable

if TYPE_CHECKING:
    from jaxtraffic.wardrop.problem import Problem

Tree = TypeVar("Tree")

# H is integrated to this share of the solver's tolerance.
_QUADRATURE_SHARE = 1e-2
# Times the usual cost.
_PROHIBITIVE = 10.0
# Of a node's capacity.
_FULLEST_START = 0.9
# Times the origins. Up to here a solve on a CPU takes less time than its compilation.
_FEW_NODES = 50_000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class City:
    """All that stays fixed during a solve.

    Attributes:
        origins: Where the devices share them, they end with copies of the last, which have no trips.
        balance: The volume from each origin that ends at each node, and minus their sum at the origin itself.
        open_edges: Whether a node and that neighbour are both open.
        origin_scale: The size of each origin's flow relative to the metric: ‖iₛ‖ / ‖ξ‖.
        intensity_scale, metric_scale: Typical values on busy nodes. With them no method depends on the units.
    """

    stencil: Stencil = field(metadata=STATIC)
    hardware: Hardware
    spacing: Float[Array, ""]
    origins: Int[Array, "origin 2"]
    balance: Float[Array, "origin nx ny"]
    cost: CostLaw
    open_edges: Neighbours
    poisson: Poisson
    origin_scale: Float[Array, " origin"]
    intensity_scale: Float[Array, ""]
    metric_scale: Float[Array, ""]
    quadrature_tolerance: Float[Array, ""]
    is_valid: Bool[Array, ""]

    @property
    def mask(self) -> Bool[Array, "nx ny"]:
        return self.cost.mask

    @property
    def shares_grid(self) -> bool:
        """Whether there are too few origins for the devices, which then take strips of the grid in ADMM."""
        return len(self.origins) < self.hardware.count

    @property
    def is_small(self) -> bool:
        return is_small(self.balance.size, self.hardware)

    def by_origin(self, arrays: Tree) -> Tree:
        return self.hardware.whole(arrays) if self.shares_grid else self.hardware.split(arrays)

    @jax.jit(inline=True)  # traced once for both bounds
    def integral(self, intensity: Float[Array, "nx ny"]) -> Float[Array, ""]:
        """Σ h² H(i), the primal objective (2.4) of Luo et al."""
        return self.spacing**2 * self.cost.integral(intensity, self.quadrature_tolerance).sum()

    def conjugate(self, intensity: Float[Array, "nx ny"]) -> Float[Array, ""]:
        """Σ h² H*(ξ) at ξ = g(i), where H*(ξ) = i ξ − H(i)."""
        return self.spacing**2 * jnp.sum(intensity * self.cost(intensity)) - self.integral(intensity)

    def typical_intensity(self) -> Float[Array, "nx ny"]:
        return _typical(self.intensity_scale, self.cost)


def is_small(nodes_times_origins: int, hardware: Hardware) -> bool:
    """Whether ADMM and L-BFGS are run in pieces, which share the certificate and can be compiled side by side."""
    return hardware == Hardware() and nodes_times_origins <= _FEW_NODES


def ceiling(problem: "Problem") -> Float[Array, ""]:
    """An intensity out of any equilibrium's reach: twice that of all trips through one node."""
    return 2 * problem.demand.sum() / jnp.asarray(problem.grid.spacing, problem.demand.dtype)


@rehearsable
@jax.jit
def cost_law(problem: "Problem") -> tuple[CostLaw, Bool[Array, "nx ny"]]:
    """The problem's law, and where it falls."""
    return examined(problem.cost, problem.parameters, jnp.asarray(problem.grid.mask), ceiling(problem))


def prepare(problem: "Problem", stencil: Stencil, tolerance: ArrayLike, hardware: Hardware) -> City:
    return _prepare(problem, *cost_law(problem), stencil, tolerance, hardware)


@rehearsable
@partial(jax.jit, static_argnames="stencil")
def _prepare(
    problem: "Problem", law: CostLaw, falls: Array, stencil: Stencil, tolerance: Array, hardware: Hardware
) -> City:
    demand, shape = problem.demand, problem.grid.shape
    spacing = jnp.asarray(problem.grid.spacing, demand.dtype)
    poisson = Poisson.of(*shape)

    def for_origin(shared: tuple[Poisson, Array, Array], origin: Array, arrivals: Array) -> tuple[Array, Array]:
        """The balance, and the intensity of the potential flow that meets it, which sets the scales."""
        poisson, spacing, mask = shared
        elsewhere = jnp.where(single_node(origin, shape), 0, arrivals)
        balance = jnp.where(single_node(origin, shape), -elsewhere.sum(), elsewhere)
        flow = each(lambda rise: jnp.maximum(rise, 0), differences(poisson.solve(balance / spacing)))
        return balance, jnp.where(mask, stencil.magnitude(flow), 0)

    count = padded_origins(len(problem.origins), hardware.count)
    origins = padded_to(jnp.asarray(problem.origins), count, mode="edge")
    arrivals = problem._trips.arrivals(demand, (count, *shape))
    balance, intensities = hardware.map(for_origin, (poisson, spacing, law.mask), origins, arrivals)
    intensity = hardware.whole(intensities.sum(axis=0))
    intensity_scale = ratio(jnp.sum(intensity**2), intensity.sum())
    metric = law(jnp.minimum(intensity, _typical(intensity_scale, law)))
    # Traffic will avoid a zone of prohibitive cost, which must not set the scales. A geometric mean hardly sees it.
    usual = jnp.exp(ratio(jnp.sum(intensity * jnp.log(jnp.where(metric > 0, metric, 1))), intensity.sum()))
    metric = jnp.minimum(metric, _PROHIBITIVE * usual)
    free_flow = law.free_flow()
    city = City(
        stencil=stencil,
        hardware=hardware,
        spacing=spacing,
        origins=origins,
        balance=balance,
        cost=law,
        open_edges=each(lambda is_open: law.mask & is_open, neighbours(law.mask, False)),
        poisson=poisson,
        origin_scale=_positive(jnp.sqrt(ratio(jnp.sum(intensities**2, axis=(1, 2)), jnp.sum(metric**2)))),
        intensity_scale=_positive(intensity_scale),
        metric_scale=_positive(ratio(jnp.sum(intensity * metric), intensity.sum())),
        quadrature_tolerance=_QUADRATURE_SHARE * tolerance,
        is_valid=jnp.all(jnp.isfinite(demand) & (demand >= 0))
        & jnp.all(law.mask[tuple(problem.origins.T)])
        & jnp.all(jnp.isfinite(free_flow) & (free_flow >= 0) & ~falls),
    )
    return replace(hardware.whole(replace(city, balance=None)), balance=city.by_origin(balance))  # type: ignore[arg-type]


def padded_origins(origins: int, devices: int) -> int:
    return origins if origins < devices else rounded_up(origins, devices)


def differences(
    potential: Float[Array, "nx ny"], stored: Callable[[Array], Array] = lambda values: values
) -> Neighbours:
    """u − uₖ on each edge of the rectangle, obstacles or not, and 0 where there is no neighbour."""
    ringed = stored(jnp.pad(potential, 1, mode="edge"))
    others = Neighbours(ringed[:-2, 1:-1], ringed[2:, 1:-1], ringed[1:-1, :-2], ringed[1:-1, 2:])
    return each(lambda other: potential - other, others)


def _typical(intensity_scale: Array, law: CostLaw) -> Array:
    return jnp.where(law.mask, jnp.minimum(intensity_scale, law.limit / 2), 0)


def _positive(scale: Array) -> Array:
    """Where there is nothing to scale, any positive number serves."""
    return jnp.where(scale > 0, scale, jnp.where(scale.max() > 0, scale.max(), 1))


@jax.jit
def interpolated(city: City, intensity: Array) -> Array:
    """An intensity from any grid: bilinearly, between the nodes that have traffic."""
    places = [
        jnp.linspace(0, old - 1, new, dtype=intensity.dtype)
        for old, new in zip(intensity.shape, city.mask.shape, strict=True)
    ]
    total, weight = (
        map_coordinates(field, jnp.meshgrid(*places, indexing="ij"), order=1, mode="nearest")
        for field in (intensity, (intensity > 0).astype(intensity.dtype))
    )
    return jnp.where(city.mask, jnp.minimum(ratio(total, weight), _FULLEST_START * city.cost.limit), 0)
