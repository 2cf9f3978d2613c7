"""The building of a `pdue.Problem` from a scenario's settings."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from jaxtraffic import pdue
from jaxtraffic.errors import InputError, located
from jaxtraffic.grid.lattice import node_counts
from jaxtraffic.io.pdue.settings import GroupSection, PdueSettings
from jaxtraffic.io.scenarios.fields import Fields
from jaxtraffic.io.scenarios.formulas import Formula, FormulaFunction
from jaxtraffic.io.scenarios.geometry import build_grid, locate_city
from jaxtraffic.io.scenarios.places import Places
from jaxtraffic.pdue.memory import estimate_from_sizes

# These keys of [speed] are functions of these variables.
_VARIABLES = {"direction": "angle", "congestion": "rho", "discomfort": "rho"}


def build_problem(settings: PdueSettings, folder: Path, dtype: np.dtype) -> pdue.Problem:
    """Return the problem that the settings describe. Their paths are relative to the folder."""
    places = locate_city(settings, folder, of_cells=True)
    with located(places.describe_grid()):
        cells = [count - 1 for count in node_counts(places.frame.size, places.frame.spacing)]
        estimate_from_sizes(cells, max(len(settings.groups), 1), settings.snapshots or 1, dtype).require_anywhere()
    if taken := sorted(settings.fields.keys() & _VARIABLES.values()):
        raise InputError(f"fields: {taken[0]!r} is the variable of a formula under [speed]. Choose another name.")
    named_fields = {"jam_density": settings.speed.jam_density, **settings.fields}
    grid, fields = build_grid(settings, places, named_fields, folder, of_cells=True)
    with located("speed.free"):
        speed = fields.evaluate(settings.speed.free)
    formulas = {}
    for key, variable in _VARIABLES.items():
        if (text := getattr(settings.speed, key)) is not None:
            with located(f"speed.{key}"):
                formulas[key] = _of_one_variable(text, variable, fields)
    direction = formulas.pop("direction")
    constants = {name: fields[name] for name in direction.names - {"angle"}}
    groups = []
    for number, group in enumerate(settings.groups, start=1):
        with located(f"group {number}"):
            groups.append(_group(group, fields, places))
    laws = {key: FormulaFunction(formula, "rho") for key, formula in formulas.items()}
    named = {name for formula in formulas.values() for name in formula.names} - {"rho"}
    fields.require_data(grid.mask)
    return pdue.Problem.build(
        grid,
        groups,
        horizon=settings.horizon,
        speed=speed,
        jam_density=settings.speed.jam_density,
        direction=lambda angle: direction.evaluate(np, constants | {"angle": angle}),
        congestion=laws.get("congestion"),
        discomfort=laws.get("discomfort"),
        parameters={name: jnp.asarray(fields[name].astype(dtype)) for name in named},
        value_of_time=settings.value_of_time,
        snapshots=settings.snapshots,
        top_speed=settings.speed.top,
        angle_table=settings.speed.angle_table,
        scheme=settings.scheme,
        information=settings.information,
        dtype=dtype,
    )


def _of_one_variable(text: str | float, variable: str, fields: Fields) -> Formula:
    formula = Formula.parse(text, [variable, *fields.names])
    if varying := sorted(name for name in formula.names - {variable} if fields[name].ndim):
        raise InputError(
            f"{varying[0]} varies over the city, and this formula must be the same everywhere. Use {variable} and "
            "numbers; speed.free may vary."
        )
    return formula


def _group(section: GroupSection, fields: Fields, places: Places) -> pdue.Group:
    if section.profile is None and section.demand != 0:
        raise InputError("the demand has no profile. Say when it sets out: profile = [[0, 1], [2, 1]] lasts until 2.")
    values = {}
    for name in "demand", "entry_cost", "initial_density":
        with located(name):
            values[name] = fields.evaluate(getattr(section, name))
    with located("destination"):
        centre = places.shape(section.destination)
    return pdue.Group(centre, profile=[[0, 0], [0, 0]] if section.profile is None else section.profile, **values)
