"""The building of a `pdue.Problem` from a scenario's settings."""

from pathlib import Path
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np

from jaxtraffic import pdue
from jaxtraffic.city.registry import with_city
from jaxtraffic.errors import InputError, located
from jaxtraffic.grid.lattice import node_counts
from jaxtraffic.io.pdue.settings import GroupSection, PdueSettings
from jaxtraffic.io.scenarios.fields import Fields
from jaxtraffic.io.scenarios.formulas import Formula, FormulaFunction
from jaxtraffic.io.scenarios.geometry import build_grid, locate_city
from jaxtraffic.io.scenarios.places import Places
from jaxtraffic.pdue.direction_profile import DirectionProfile
from jaxtraffic.pdue.memory import estimate_from_sizes

if TYPE_CHECKING:
    from jaxtraffic.city.city import City

# The formulas under [speed] are functions of these.
_VARIABLES = {"angle", "rho"}


def build_problem(settings: PdueSettings, folder: Path, dtype: np.dtype) -> pdue.Problem:
    """Return the problem that the settings describe. Their paths are relative to the folder."""
    places, city = locate_city(settings, folder, of_cells=True)
    with located(places.describe_grid()):
        cells = [count - 1 for count in node_counts(places.frame.size, places.frame.spacing)]
        estimate_from_sizes(cells, max(len(settings.groups), 1), settings.snapshots or 1, dtype).require_anywhere()
    if taken := sorted(settings.fields.keys() & _VARIABLES):
        raise InputError(f"fields: {taken[0]!r} is the variable of a formula under [speed]. Choose another name.")
    # Formulas know the jam density by its name, unless that is a field of the user's.
    is_named = "jam_density" not in settings.fields and settings.speed.jam_density != "jam_density"
    named_fields = {**({"jam_density": settings.speed.jam_density} if is_named else {}), **settings.fields}
    grid, fields = build_grid(settings, places, named_fields, folder, city, of_cells=True)
    with located("speed.free"):
        speed = fields.evaluate(settings.speed.free)
    with located("speed.jam_density"):
        jam_density = fields["jam_density"] if is_named else fields.evaluate(settings.speed.jam_density)
    formulas = {}
    for key in "congestion", "discomfort":
        if (text := getattr(settings.speed, key)) is not None:
            with located(f"speed.{key}"):
                formulas[key] = Formula.parse(text, ["rho", *fields.names])
    with located("speed.direction"):
        direction: DirectionProfile | None = None if city is None else city.direction
        if settings.speed.direction is not None:
            direction = _direction(settings.speed.direction, fields)
    with located("toll"):
        toll = None if settings.toll is None else fields.in_time(settings.toll)
        if settings.toll is None and city is not None and fields["toll"].any():
            toll = settings.value_of_time * fields["toll"]
    groups = []
    for number, group in enumerate(settings.groups, start=1):
        with located(f"group {number}"):
            groups.append(_group(group, settings.demand_scale, fields, places, city))
    laws = {key: FormulaFunction(formula, "rho") for key, formula in formulas.items()}
    named = {name for formula in formulas.values() for name in formula.names} - {"rho"}
    fields.require_data(grid.mask)
    problem = pdue.Problem.build(
        grid,
        groups,
        horizon=settings.horizon,
        speed=speed,
        jam_density=jam_density,
        direction=direction,
        congestion=laws.get("congestion"),
        discomfort=laws.get("discomfort"),
        parameters={name: jnp.asarray(fields[name].astype(dtype)) for name in named},
        toll=toll,
        value_of_time=settings.value_of_time,
        snapshots=settings.snapshots,
        top_speed=settings.speed.top,
        angle_table=settings.speed.angle_table,
        scheme=settings.scheme,
        information=settings.information,
        dtype=dtype,
    )
    return problem if city is None else with_city(problem, city)


def _direction(text: str | float, fields: Fields) -> DirectionProfile:
    formula = Formula.parse(text, ["angle", *fields.names])
    constants = {name: fields[name] for name in sorted(formula.names - {"angle"})}
    for name in (name for name, values in constants.items() if values.ndim):
        raise InputError(
            f"{name} varies over the city, and this formula must be the same everywhere. Use angle and numbers; "
            "speed.free may vary."
        )
    return lambda angle: formula.evaluate(np, constants | {"angle": angle})


def _group(section: GroupSection, scale: float, fields: Fields, places: Places, city: "City | None") -> pdue.Group:
    """Return a group whose numbers of travellers are multiplied by the scale."""
    with located("destination"):
        given = section.destination
        destination = places.shape(given) if isinstance(given, str) or given.any is None else places.any_of(given.any)
    with located("demand"):
        if section.demand is None and section.profile is not None and city is not None:
            demand = city.demand(destination)
        else:
            demand = fields.evaluate(section.demand or 0.0)
    with located("initial_density"):
        initial_density = fields.evaluate(section.initial_density)
    with located("entry_cost"):
        entry_cost = fields.in_time(section.entry_cost)
    entrances = []
    for number, own in enumerate(section.entrances or ()):
        with located(f"entrances.{number}"):
            flow = [[time, scale * value] for time, value in own.flow]
            entrances.append(pdue.Entrance(places.shape(own.feature or own), flow))
    return pdue.Group(
        destination,
        scale * demand,
        section.profile,
        entry_cost=entry_cost,
        initial_density=scale * initial_density,
        entrances=entrances,
    )
