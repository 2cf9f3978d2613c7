"""`check_scheme`, which tries one step of a scheme in random traffic.

With the conditions and the drivers' choice held fixed, a scheme moves a share of each cell's vehicles across each of
its faces. The checks read those *rates* off the flux, with vehicles only on the cells of one colour of a chessboard.
"""

from collections import OrderedDict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtraffic.checking.report import Check, GradientReport
from jaxtraffic.core.fields import check_fields, layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.grid import Box, Grid
from jaxtraffic.grid.neighbours import Neighbours, per_direction
from jaxtraffic.pdue.discretisation import discretise
from jaxtraffic.pdue.groups import Group
from jaxtraffic.pdue.layout import GridLevel
from jaxtraffic.pdue.problem import Problem
from jaxtraffic.pdue.scheme.differences import one_sided_differences
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.halos import Field
from jaxtraffic.pdue.scheme.interface import (
    GridScheme,
    conditions_and_choice,
    conditions_of,
    cost_rate,
    on_inner_cells,
    scheme_of,
)
from jaxtraffic.pdue.scheme.plain import PlainScheme, Scheme, flux_arguments, hamiltonian_arguments

# Two results agree if they differ by no more than this many rounding errors of the larger.
_ROUNDINGS = 1000
# The city's spacing and top speed are far from 1, so that a time step which leaves out either is far too long.
_SPACING = 1 / 64
_SPEED = 64.0
_NOT_LINEAR = "the flux is not linear in the densities; congestion must enter by the cells, as by supply_share"
_TRANSPOSES = {"flux": "flux adjoint", "hamiltonian": "Hamiltonian adjoint"}
_ARGUMENTS = {"flux": ("left", "right", "densities"), "hamiltonian": ("cell", "neighbours", "differences")}

# For each fault that is sought, what the scheme gives and what it should give.
Comparisons = dict[str, tuple[Array, Array]]


def check_scheme(scheme: str | Scheme | GridScheme, *, seed: int = 0) -> GradientReport:
    """Check a scheme's positivity, its consistency, its pairing, and any transposes that were written by hand.

    The checks take one step in random traffic, in a small city with two groups, a wall, a discomfort, and speeds that
    vary with the place and the direction. They are far sharper if JAX has float64 turned on.

    Args:
        scheme: As in `Problem.build`.
        seed: The seed of the random traffic.

    Returns:
        A report that is true if all checks hold. It prints as a table, which says what is wrong with any that does not.
    """
    random = np.random.default_rng(seed)
    problem = check_fields(_city(scheme, random))
    own = layout_of(problem).setup.scheme
    samples = random.uniform(size=(4, *problem.demand.shape)).astype(problem.demand.dtype)
    rates, found = jax.device_get(_one_step(without_layout(problem), layout_of(problem).finest, samples))
    tolerance = _ROUNDINGS * np.finfo(samples.dtype).eps
    linearity = _agreement("linearity", found["linearity"], tolerance)
    if linearity.verdict == "wrong":  # Such a flux has no rates, on which the other checks rest.
        return GradientReport((linearity,))
    checks = [_positivity(rates, tolerance)]
    checks += [_agreement(name, found[name], tolerance) for name in ("consistency", "pairing") if name in found]
    for method, name in _TRANSPOSES.items():
        transposed = f"{method}_transposed"
        if getattr(getattr(own.source, transposed, None), "__func__", None) is getattr(Scheme, transposed):
            checks.append(Check(name, "skipped", None, f"there is no `{transposed}`, so JAX finds it"))
        else:
            checks.append(_agreement(name, found[method], tolerance))
    return GradientReport(tuple(checks))


def _city(scheme: str | Scheme | GridScheme, random: np.random.Generator) -> Problem:
    """Return a city in which most cells have nearly the top speed, and whose time step is all that the scheme asks."""
    wall, *centres = (Box(*own) for own in _SPACING * np.array([[14, 0, 16, 9], [0, 0, 2, 2], [30, 22, 32, 24]]))
    grid = Grid.of_cells((32 * _SPACING, 24 * _SPACING), _SPACING, obstacles=[wall])
    horizon = 500 * _SPACING / _SPEED
    groups = [Group(centre, 1.0, [[0, 1], [horizon, 1]]) for centre in centres]
    return Problem.build(
        grid,
        groups,
        horizon=horizon,
        snapshots=1,
        speed=_SPEED * (1 - 0.5 * random.uniform(size=grid.shape) ** 4),
        jam_density=1.0,
        direction=lambda angle: 1 + 0.15 * np.cos(2 * angle),
        discomfort=lambda density, _: (0.1 + density) / _SPEED,
        scheme=scheme,
    )


@jax.jit
def _one_step(problem: Problem, level: GridLevel, samples: Array) -> tuple[Neighbours, dict[str, Comparisons]]:
    """Return the rates, and the comparisons of each check. `samples` are four random fields between 0 and 1."""
    discrete = discretise(problem, level, level.is_open, Hardware())
    grid = discrete.grid
    scheme = scheme_of(discrete)
    reachable = discrete.reachable
    crowd, potential, other, cotangent = grid.flatten(samples) * reachable[None]
    crowd = (0.499 * crowd[:1] ** 3 + 0.001 * crowd) * reachable
    potential *= 20
    conditions, choice = conditions_and_choice(discrete, crowd, potential)

    def outflows(density: Field) -> Neighbours:
        west, east, south, north = scheme.face_fluxes(discrete, density * reachable, conditions, choice)
        return Neighbours(-west, east, -south, north)

    x, y = grid.flatten(jnp.indices((grid.nx, grid.ny), samples.dtype)[:, None])
    is_black = (x + y) % 2
    from_black, from_white = map(outflows, (is_black, 1 - is_black))
    rates = per_direction(
        lambda black, white: jnp.where(grid.inner(is_black) > 0, black, white), from_black, from_white
    )
    leaving = per_direction(lambda rate: grid.pad(rate * grid.inner(other)), rates)
    net = grid.inner(leaving.total()) - grid.facing(leaving).total()

    def hamiltonian(values: Field) -> Array:
        return scheme.hamiltonian(discrete, values, conditions, choice) * grid.inner(reachable)

    def paired(values: Field) -> tuple[Array, Array]:
        falls = per_direction(lambda beyond: grid.inner(values) - beyond, grid.neighbours(values))
        return hamiltonian(values) - on_level, per_direction(jnp.multiply, rates, falls).total()

    on_level = hamiltonian(0 * other)
    cost = cost_rate(on_inner_cells(discrete, conditions), scheme.direction_factor(discrete, choice))
    pairing = {
        "where the potential is level, the Hamiltonian is not −cost_rate": (on_level, -cost * grid.inner(reachable)),
        "the Hamiltonian's terms along x are not those of the flux": paired(jnp.sin(x) * reachable),
        "the Hamiltonian's terms along y are not those of the flux": paired(jnp.sin(y) * reachable),
        "the Hamiltonian is not linear in the differences": paired(other),
    }
    compare = _compare_formulas if isinstance(scheme, PlainScheme) else _compare_stencils
    found = {"linearity": {_NOT_LINEAR: (outflows(other).total(), net)}, "pairing": OrderedDict(pairing)}
    return rates, found | compare(discrete, crowd, potential, cotangent)


def _compare_formulas(discrete: DiscreteProblem, density: Field, potential: Field, cotangent: Field) -> dict[str, Any]:
    """Compare a user's flux between equal cells with the physical one, and the user's transposes with JAX's."""
    scheme: Any = scheme_of(discrete)
    inner = discrete.grid.inner
    conditions, choice = conditions_and_choice(discrete, density, potential)
    arguments = {
        "flux": flux_arguments(discrete, density, choice.cells)[0],
        "hamiltonian": hamiltonian_arguments(discrete, potential, choice.cells),
    }
    cell, _, (own, _) = arguments["flux"]
    uniform = scheme.apply("flux", cell, cell, (own, own)) * inner(discrete.reachable)
    physical = own * inner(conditions.speed * choice.direction.x)
    fault = "between two equal cells, the flux is not the density times velocity_x"
    found: dict[str, Any] = {"consistency": {fault: (uniform, physical)}}
    # Across a closed face two cells tie, and a maximum of them has no single derivative.
    bar = inner(cotangent) * (discrete.open_faces.total() == 4)
    for method, given in arguments.items():
        expected = jax.vjp(partial(scheme.apply, method), *given)[1](bar)
        found[method] = _by_argument(
            method, _ARGUMENTS[method], scheme.apply(f"{method}_transposed", *given, bar), expected
        )
    return found


def _compare_stencils(discrete: DiscreteProblem, density: Field, potential: Field, cotangent: Field) -> dict[str, Any]:
    """Compare the transposes of a built-in scheme with JAX's."""
    scheme = scheme_of(discrete)
    grid = discrete.grid
    conditions = conditions_of(discrete, density)
    given = density, scheme.slopes(discrete, potential), conditions

    def fluxes(density: Field, slopes: Any, conditions: Any) -> tuple[Array, Array]:
        return scheme.face_fluxes(discrete, density, conditions, scheme.choose(discrete, slopes, conditions))[1::2]

    def compare(method: str, names: tuple[str, ...], found: tuple, expected: tuple) -> Comparisons:
        pair = (grid.pad(found[0]), *found[1:]), expected
        return _by_argument(method, names, *jax.tree.map(lambda field: field * discrete.reachable, pair))

    bar = one_sided_differences(discrete, cotangent)
    of_fluxes = scheme.face_fluxes_transposed(discrete, *given, bar), jax.vjp(fluxes, *given)[1](bar[1::2])
    of_hamiltonian = (
        scheme.hamiltonian_transposed(discrete, potential, conditions, cotangent),
        jax.vjp(partial(scheme.hamiltonian, discrete), potential, conditions)[1](grid.inner(cotangent)),
    )
    return {
        "flux": compare("face_fluxes", ("density", "slopes", "conditions"), *of_fluxes),
        "hamiltonian": compare("hamiltonian", ("potential", "conditions"), *of_hamiltonian),
    }


def _by_argument(method: str, names: tuple[str, ...], found: tuple, expected: tuple) -> Comparisons:
    """Pair the leaves of two sets of cotangents, each under the expression that a user writes for it."""
    comparisons = OrderedDict()
    for name, own, right in zip(names, found, expected, strict=True):
        for (path, leaf), other in zip(jax.tree.leaves_with_path(own), jax.tree.leaves(right), strict=True):
            label = name + jax.tree_util.keystr(path).replace("['", ".").replace("']", "")
            if "max_wave_speed" not in label:
                comparisons[f"`{method}_transposed` gives another cotangent of {label} than JAX"] = leaf, other
    return comparisons


def _positivity(rates: Neighbours, tolerance: float) -> Check:
    """Check that no rate is negative, and that those of a cell add up to at most 1."""
    lowest, highest = float(np.min(rates)), float(rates.total().max())
    if not np.isfinite(rates).all():
        return Check("positivity", "wrong", None, "the flux is not finite where a density is 0")
    if lowest < -tolerance:
        return Check("positivity", "wrong", -lowest, "the flux takes vehicles out of an empty cell; add viscosity")
    note = f"a step takes up to {highest:.1%} of a cell's vehicles"
    if highest > 1 + tolerance:
        return Check("positivity", "wrong", highest - 1, f"{note}; shorten the `time_step`")
    return Check("positivity", "ok", None, note)


def _agreement(name: str, comparisons: Comparisons, tolerance: float) -> Check:
    """Report the first comparison that fails, since the later ones may fail only because of it."""
    errors = {
        fault: np.abs(own - right).max() / max(1, np.abs(right).max()) for fault, (own, right) in comparisons.items()
    }
    for fault, error in errors.items():
        if not error <= tolerance:
            return Check(name, "wrong", float(error), fault)
    return Check(name, "ok", float(max(errors.values())), "")
