"""The derivative rule: how an equilibrium changes with its data, by the linear system of `linearisation.py`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxtraffic.core.fields import layout_of, require_every_array_read, without_layout
from jaxtraffic.core.implicit import DerivativeRule, second_derivative_refusal
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.arrays import machine_epsilon
from jaxtraffic.numerics.conjugate_gradients import solve_sensitivity_system
from jaxtraffic.numerics.cost_law import CostLaw, capacity_tangent
from jaxtraffic.numerics.integral_derivatives import integral_tangent
from jaxtraffic.numerics.tangents import (
    directional_derivative,
    linear_tolerance,
    nan_derivative_if,
    nan_unless,
    sparse_jvp,
    straight_through,
)
from jaxtraffic.wardrop.discretisation import Coefficients, DiscreteProblem, coefficients_of
from jaxtraffic.wardrop.duality import Result
from jaxtraffic.wardrop.facilities import facility_volumes, tie_stiffness
from jaxtraffic.wardrop.layout import Layout
from jaxtraffic.wardrop.linearisation import linearise_at, min_intensity, with_fixed_intensity
from jaxtraffic.wardrop.problem import Problem
from jaxtraffic.wardrop.solution import Solution, arrays_by_origin

# At a full node, g is differentiated below the capacity by a share that is this power of the rounding error.
_BELOW_CAPACITY = 2 / 3
# The linear system is solved at least to this relative residual, since its error can be a hundred times as large.
_MAX_RESIDUAL = 1e-4
_FIELDS = ("total_cost", "od_cost", "metric", "intensity", "queue_delay", "distance", "flux", "facility_volume")
# The objective's tangent is a function of these fields.
_ENVELOPE_READS = ("lower_bound", "total_cost", "od_cost", "intensity", "queue_delay", "facility_volume")


def linearise(solution: Solution, discrete: DiscreteProblem, result: Result) -> DerivativeRule:
    """Return the rule that takes a tangent of the problem to those of the solution's fields."""
    if solution.stencil != "osher-sethian":
        raise InputError(
            f"an equilibrium in the {solution.stencil} stencil lies on a kink, and has no derivative. Use the stencil "
            "'osher-sethian', with any method but 'adjoint-state'."
        )
    # The fields are accurate to about the square root of the gap.
    accuracy = jnp.minimum(jnp.sqrt(jnp.minimum(solution.criterion_value, solution.tolerance)), _MAX_RESIDUAL)
    point = discrete, result.bounds.dual.intensity, jnp.asarray(solution.converged)

    def envelope(problem: Problem, solution: Solution) -> Partial:
        return Partial(objective_tangents, *point, problem, {name: getattr(solution, name) for name in _ENVELOPE_READS})

    problem = solution.problem
    return DerivativeRule(
        tangents=Partial(
            solution_tangents,
            *point,
            result.bounds.dual.distance,
            None if discrete.surcharge is None else result.bounds.primal.flux,
            accuracy,
            layout_of(problem),
            without_layout(problem),
        ),
        fields=_FIELDS,
        refusal=second_derivative_refusal(of_objective=True),
        envelope=envelope,
        envelope_fields=("objective", "lower_bound"),
        may_fill=dict.fromkeys(["intensity", "flux", "metric"], discrete.mask),
    )


@jax.jit
def solution_tangents(
    discrete: DiscreteProblem,
    extended: Array,
    converged: Array,
    distance: Array,
    flux: Array | None,
    accuracy: Array,
    layout: Layout,
    problem: Problem,
    tangent: Any,
) -> dict[str, Array]:
    """Return the tangents of the solution's fields for a given tangent of the problem, or NaN unless it converged.

    `extended` is the extended intensity of the equilibrium's metric, and `distance` holds the maps in that metric.
    The equilibrium's `flux` is needed only if there is a choice of facilities.
    """
    loading, jvp, hessian, scale, has_ties = linearise_at(discrete, extended, distance, flux)
    extended, intensity, is_full = _point_of_law(discrete, extended)
    require_every_array_read(coefficients_of, problem)
    coefficients = coefficients_of(problem)
    d_coefficients = sparse_jvp(coefficients_of, problem, tangent)

    def at_fixed_intensity(coefficients: Coefficients) -> tuple[Any, ...]:
        # If `Coefficients` gains an attribute, this unpacking raises: add that attribute's terms to both rules.
        spacing, demand, cost, entry_cost = coefficients
        metric = jnp.where(is_full, discrete.law(extended), cost.with_finite_derivatives()(intensity))
        on_nodes = layout.facilities and layout.facilities.on_nodes(entry_cost, distance.shape, 0)
        return spacing, demand, metric, spacing * metric, layout.arrivals(demand, len(distance)) / spacing, on_nodes

    d_inputs = directional_derivative(at_fixed_intensity, coefficients, d_coefficients)
    d_spacing, d_demand, d_metric, d_step_cost, d_load, d_entry_cost = d_inputs
    direct = jvp(d_step_cost, d_load, d_entry_cost)
    excess = direct.intensity
    d_capacity = jnp.zeros_like(intensity)
    if discrete.can_queue is not None:
        d_capacity = capacity_tangent(discrete.cost, is_full, d_coefficients.cost.parameters)
        excess -= d_capacity
        hessian = with_fixed_intensity(hessian, scale, is_full)
    accuracy /= jnp.where(has_ties, tie_stiffness(accuracy), 1)  # The right-hand side is that much larger.
    induced = scale * solve_sensitivity_system(
        hessian, scale, scale * excess, linear_tolerance(accuracy), discrete.hardware.agree
    )
    if d_coefficients.demand is not None:
        # A trip of no demand may bring traffic to an empty node. Its metric then rises, which affects no other traffic.
        slope = discrete.law.slope_at(jnp.full_like(intensity, min_intensity(discrete)))
        new_traffic = jvp(jnp.zeros_like(d_step_cost), d_load).intensity
        induced += jnp.where(discrete.mask & (loading.intensity == 0) & (slope > 0), slope, 0) * new_traffic
    d_loading = jax.tree.map(jnp.add, direct, jvp(discrete.spacing * induced, jnp.zeros_like(d_load)))

    od_cost = layout.od_costs(discrete.with_least_entry(loading.distance))
    d_od_cost = layout.od_costs(d_loading.distance)
    tangents = {
        "total_cost": (od_cost * d_demand + coefficients.demand * d_od_cost).sum(),
        "od_cost": d_od_cost,
        "metric": jnp.where(discrete.mask, d_metric + induced, 0),
        "intensity": d_loading.intensity,
        "queue_delay": jnp.zeros_like(induced),
    }
    if discrete.can_queue is not None:
        d_full_cost = _cost_tangent(coefficients.cost, d_coefficients.cost, intensity, d_capacity)
        tangents["queue_delay"] = jnp.where(is_full, induced - d_full_cost, 0)
    if layout.facilities is not None and flux is not None:
        arrivals = layout.arrivals(coefficients.demand, len(distance))
        unmet = facility_volumes(layout.facilities, discrete.spacing, arrivals, flux) / discrete.spacing
        d_unmet = facility_volumes(layout.facilities, 1, d_load, d_loading.flux)
        tangents["facility_volume"] = unmet * d_spacing + discrete.spacing * d_unmet
    by_origin = arrays_by_origin(layout, discrete, *nan_unless(converged, (d_loading.distance, d_loading.flux)))
    return discrete.hardware.replicate(nan_unless(converged, tangents)) | by_origin


@jax.jit
def objective_tangents(
    discrete: DiscreteProblem,
    extended: Array,
    converged: Array,
    problem: Problem,
    fields: dict[str, Array],
    tangent: Any,
) -> dict[str, Array]:
    """Return the optimum's tangent. By the envelope theorem it is that of Σ γ T − Σ h² H*(ξ) at a fixed metric.

    JAX can differentiate this by the problem and by the solution's `fields`, which gives the second derivative.
    """
    _, intensity, is_full = _point_of_law(discrete, extended)
    intensity = straight_through(intensity, fields["intensity"])
    require_every_array_read(coefficients_of, problem)
    spacing, _, cost, entry_cost = coefficients_of(problem)
    d_spacing, d_demand, d_cost, d_entry_cost = sparse_jvp(coefficients_of, problem, tangent)
    # The second derivative with respect to the law would need that of a full node's capacity, which is not known.
    cost = cost.with_parameters(nan_derivative_if(is_full.any(), cost.parameters))

    d_objective = spacing**2 * integral_tangent(_finite_cost, intensity, cost, replace(d_cost, limit=None))
    if d_demand is not None:
        d_objective += (fields["od_cost"] * d_demand).sum()
    if d_entry_cost is not None:
        d_objective += (fields["facility_volume"] * d_entry_cost).sum()
    if d_spacing is not None:
        # But for the entry costs, Σ γ T grows as h. Σ h² H*(ξ) is its excess over the lower bound.
        paid = 0 if entry_cost is None else (fields["facility_volume"] * entry_cost).sum()
        d_objective += (2 * fields["lower_bound"] - fields["total_cost"] - paid) / spacing * d_spacing
    if discrete.can_queue is not None:
        d_capacity = capacity_tangent(discrete.cost, is_full, d_cost.parameters)
        d_objective -= spacing**2 * jnp.sum(fields["queue_delay"] * d_capacity)
    return dict.fromkeys(["objective", "lower_bound"], discrete.hardware.replicate(nan_unless(converged, d_objective)))


def _point_of_law(discrete: DiscreteProblem, extended: Array) -> tuple[Array, Array, Array]:
    """Return the extended intensity and the intensity at which g is differentiated, and the nodes that are full."""
    extended = jnp.maximum(extended, min_intensity(discrete))
    is_full = discrete.law.is_full(extended)
    intensity = discrete.law.intensity(extended)
    if discrete.can_queue is not None:  # The derivatives of g may be infinite at the capacity itself.
        intensity = jnp.where(is_full, (1 - machine_epsilon(intensity) ** _BELOW_CAPACITY) * intensity, intensity)
    return extended, intensity, is_full


def _finite_cost(intensity: Array, law: CostLaw) -> Array:
    return law.with_finite_derivatives()(intensity)


def _cost_tangent(law: CostLaw, d_law: CostLaw, intensity: Array, d_intensity: Array) -> Array:
    """Return the tangent of g(intensity), when both the parameters and the intensity change."""
    return directional_derivative(lambda point: _finite_cost(*point), (intensity, law), (d_intensity, d_law))
