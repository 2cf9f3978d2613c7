"""The work of `Problem.build` on the host: placing the groups, and choosing the time step and the coarser grids."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from jaxtraffic.errors import InputError, located, require_choice, require_count, require_kind, warn
from jaxtraffic.grid import Grid
from jaxtraffic.grid.shapes import AnyOf, Shape
from jaxtraffic.grid.strays import clear_strays
from jaxtraffic.numerics.pytrees import is_traced
from jaxtraffic.pdue.congestion import LawProperties
from jaxtraffic.pdue.direction_profile import FittedProfile
from jaxtraffic.pdue.domain import Domain, Doors, build_domain, without_strays
from jaxtraffic.pdue.groups import Charge, Entrance, Group, ProfileWeights, check_profile, stack_padded
from jaxtraffic.pdue.layout import GridLevel, Layout, Setup
from jaxtraffic.pdue.scheme.interface import GridScheme
from jaxtraffic.pdue.scheme.lax_friedrichs import LaxFriedrichs
from jaxtraffic.pdue.scheme.plain import PlainScheme, Scheme
from jaxtraffic.pdue.scheme.upwind import Upwind

SCHEMES: dict[str, Scheme | GridScheme] = {own.name: own for own in (LaxFriedrichs("lax-friedrichs"), Upwind("upwind"))}
"""The schemes by name. Enter your own here, and that name is valid in `Problem.build` and in `jaxtraffic.load`."""

INFORMATION = ("predictive", "reactive")

# The speeds may be raised by this factor after a problem is built, as finite differences need.
_HEADROOM = 1.002
# The waves between two maxima of a law's flow may be made faster by this factor.
_COUNTER_HEADROOM = 1.1
# The user is warned if the time step must allow for speeds this many times the usual one.
_MAX_CONTRAST = 2.5
# A grid with more open cells than this starts from the solution on a coarser one.
_COARSEST_CELLS = 1500
# The smoothing filter is as wide as this share of the square root of the city's area.
_SMOOTHING_WIDTH = 0.05
# By default there are `_SNAPSHOTS` snapshots for every `_CROSSINGS` crossings of the city that fit in the horizon.
_SNAPSHOTS = 84
_CROSSINGS = 12
# A problem that needs more time steps is refused, since its units are probably mixed.
_MAX_STEPS = 10**7
# A charge that varies in time is sampled this many times around each snapshot.
_CHARGE_SAMPLES = 16


def check_arguments(grid: Any, groups: Any, horizon: float, snapshots: Any, top_speed: float | None) -> None:
    """Raise an `InputError` unless these arguments of `Problem.build` are of the right kind and in range."""
    require_kind("grid", grid, Grid, "of_cells")
    if not (isinstance(groups, Sequence) and groups and all(isinstance(group, Group) for group in groups)):
        raise InputError("the groups are not a list of `Group`. Give one for each centre.")
    for number, group in enumerate(groups, start=1):
        exits = group.destination.places if isinstance(group.destination, AnyOf) else [group.destination]
        for own in exits:
            if not isinstance(own, Shape):
                raise InputError(f"group {number}: the destination is {own!r}. Give a Box, Disc, Polygon or Line.")
        entrances = group.entrances if isinstance(group.entrances, Sequence) else [None]
        if not all(isinstance(own, Entrance) and isinstance(own.place, Shape) for own in entrances):
            raise InputError(
                f"group {number}: the entrances are not a list of `Entrance`, each with a shape. Give one."
            )
        if group.profile is None and np.any(np.asarray(group.demand) != 0):
            raise InputError(
                f"group {number}: the demand has no profile. Say when it sets out: profile = [[0, 1], [2, 1]] lasts "
                "until 2."
            )
    for name, value in ("horizon", horizon), ("top_speed", 1 if top_speed is None else top_speed):
        if not 0 < value < math.inf:
            raise InputError(f"{name} is {value}. Give a positive number.")
    if snapshots is not None:
        require_count("snapshots", snapshots)


def grid_scheme(scheme: str | Scheme | GridScheme, dtype: np.dtype) -> GridScheme:
    """Return the argument `scheme` of `Problem.build` as the marches take it, or raise an `InputError`."""
    if isinstance(scheme, str):
        require_choice("scheme", scheme, SCHEMES)
        return replace(grid_scheme(SCHEMES[scheme], dtype), name=scheme)
    if not isinstance(scheme, Scheme | GridScheme):
        raise InputError(
            f"the scheme is {scheme!r}. Give {' or '.join(map(repr, SCHEMES))}, or an instance of a subclass of "
            "`pdue.Scheme`."
        )
    own = PlainScheme.of(scheme, dtype) if isinstance(scheme, Scheme) else scheme
    if is_traced(own):
        raise InputError("a scheme's parameters have no derivative or batch. Build a problem for each of their values.")
    return own


def place_groups(
    grid: Grid,
    groups: Sequence[Group],
    direction_profile: FittedProfile,
    horizon: float,
    scheme: GridScheme,
    information: str,
) -> tuple[Layout, dict[str, NDArray]]:
    """Return a layout that has no time steps yet, and the groups' fields as arrays by name."""
    doors = Doors.of(groups)
    domain = build_domain(grid, doors, direction_profile, grid.mask)
    fields: dict[str, list[NDArray]] = {"demand": [], "initial_density": []}
    profiles, flows = [], []
    for number, group in enumerate(groups, start=1):
        with located(f"group {number}"):
            profiles.append(check_profile(np.zeros((2, 2)) if group.profile is None else group.profile, horizon))
            for name, arrays in fields.items():
                arrays.append(on_open_cells(getattr(group, name), name, domain))
        for own, entrance in enumerate(group.entrances, start=1):
            with located(f"group {number}: the flow of entrance {own}"):
                flows.append(check_profile(entrance.flow, horizon))
    has_traffic = (np.stack(fields["demand"]) > 0) | (np.stack(fields["initial_density"]) > 0)
    domain = without_strays(domain, doors, has_traffic)
    stacked = {
        name: np.stack(
            [clear_strays(grid, own, domain.is_open, f"group {k + 1}: the {name}") for k, own in enumerate(arrays)]
        )
        for name, arrays in fields.items()
    }
    stacked["profile"] = stack_padded([points[:, 1] for points in profiles])
    if flows:
        stacked["entrance_flow"] = stack_padded([points[:, 1] for points in flows])
    setup = Setup(
        doors, profiles + flows, direction_profile, scheme, information, float(horizon), 1, math.inf, math.inf
    )
    return Layout(setup, domain, ()), stacked


def charges(layout: Layout, groups: Sequence[Group], toll: Charge | None) -> dict[str, NDArray]:
    """Return the entry costs and any toll by name. One that varies in time has the snapshots as its first axis."""
    domain, setup = layout.domain, layout.setup
    times = np.linspace(0, setup.horizon, setup.snapshots + 1)
    entry_costs = []
    for number, group in enumerate(groups):
        with located(f"group {number + 1}"):
            cost = _at_snapshots(group.entry_cost, "entry_cost", domain, times, domain.is_open | domain.centres[number])
            has_cost: Any = (cost > 0).reshape(-1, *domain.grid.shape).any(axis=0)
            if has_cost[domain.centres[number]].any() and not has_cost[domain.sink[:, number].any(axis=0)].any():
                raise InputError(
                    "the entry_cost is given within the centre, but is read in the cells beside it, where it is 0. "
                    "Give it as one number, or extend it by a cell."
                )
        # Each cell gets the cost of its nearest exit, since a coarser grid reads it further away.
        widths = domain.exit_widths[np.equal(setup.doors.exit_groups, number)]
        nearest = ndimage.distance_transform_edt(~widths.any(axis=0), return_distances=False, return_indices=True)
        own = np.array(group.exits.entry_costs)[widths.argmax(axis=0)[tuple(nearest)]]
        entry_costs.append(np.where(domain.is_open, cost + own, 0))
    arrays = {"entry_cost": np.stack(np.broadcast_arrays(*entry_costs), axis=-3)}
    return arrays if toll is None else arrays | {"toll": _at_snapshots(toll, "toll", domain, times, domain.is_open)}


def _at_snapshots(charge: Charge, name: str, domain: Domain, times: NDArray, cells: NDArray) -> NDArray:
    """Return a charge on some cells. A function of time is averaged around each snapshot, which places a jump."""
    domain = domain._replace(is_open=cells)
    if not callable(charge):
        return on_open_cells(charge, name, domain)
    offsets = times[1] * ((np.arange(_CHARGE_SAMPLES) + 0.5) / _CHARGE_SAMPLES - 0.5)
    samples = [times[:1], *(time + offsets for time in times[1:-1]), times[-1:]]
    return np.stack([np.mean([on_open_cells(charge(float(t)), name, domain) for t in own], axis=0) for own in samples])


def on_open_cells(values: ArrayLike, name: str, domain: Domain) -> NDArray:
    """Return a user's field as an array [nx, ny] that is 0 on the closed cells, or raise an `InputError`."""
    try:
        array = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a number or an array of them. Give one, or a value for each cell.") from None
    shape = domain.grid.shape
    if array.shape not in ((), shape):
        raise InputError(f"{name} has the shape {array.shape}. Give one number, or one for each cell: {shape}.")
    return np.where(domain.is_open, array, 0)


def warn_of_dissipation(domain: Domain, speed: NDArray, top_speed: float, law: LawProperties) -> None:
    """Warn if the numerical dissipation, which is everywhere that of the fastest wave, is far above the usual speed."""
    effect = "The scheme's error grows with that in the whole city, and may overstate the costs greatly."
    if (steepness := float((law.max_wave_factor / law.free_factor).max())) > _MAX_CONTRAST:
        warn(
            f"the congestion law has waves {steepness:.3g} times as fast as free flow, where it drops steeply. "
            f"{effect} Give a law that falls more gently, and to 0 by the jam_density."
        )
    if (contrast := top_speed / np.median(speed[domain.is_open])) > _MAX_CONTRAST:
        warn(
            f'the top speed is {contrast:.3g} times the median. {effect} Use scheme = "upwind", or measure '
            "the error with `jaxtraffic refine` and compare only runs of the same top speed."
        )


def with_time_scales(layout: Layout, law: LawProperties, top_speed: float, snapshots: int | None) -> Layout:
    """Return the layout with the speed that its time step must allow for, and with its number of snapshots."""
    counter_wave_factor = float(law.counter_wave_factor.max()) if layout.setup.scheme.covers_counter_waves else 0
    setup = layout.setup._replace(
        max_wave_speed=_HEADROOM * float(law.max_wave_factor.max()) * top_speed,
        counter_wave_speed=_COUNTER_HEADROOM * counter_wave_factor * top_speed,
    )
    default = min(_usual_snapshots(layout.domain, setup), math.ceil(cfl_steps(layout.domain, setup)))
    return Layout(setup._replace(snapshots=snapshots or default), layout.domain, ())


def with_grid_levels(layout: Layout) -> Layout:
    """Return the layout with a level for its own grid and for each coarser one."""
    domains = [layout.domain]
    while domains[-1].is_open.sum() > _COARSEST_CELLS and (coarser := _coarsen(domains[-1], layout.setup)):
        domains.append(coarser)
    width = _SMOOTHING_WIDTH * _city_size(layout.domain)
    usual = _usual_snapshots(layout.domain, layout.setup)
    levels = [_grid_level(domain, layout.setup, width, usual, 2**number) for number, domain in enumerate(domains)]
    return Layout(layout.setup, layout.domain, tuple(reversed(levels)))


def require_traffic(layout: Layout, demand: NDArray, initial_density: NDArray) -> None:
    """Raise an `InputError` if no vehicle is ever in the city."""
    has_departures: Any = np.asarray(layout.finest.profile).any(axis=(0, 1))
    has_departures[: len(demand)] &= demand.any(axis=(1, 2))
    if not (has_departures.any() or initial_density.any()):
        raise InputError("nobody travels: every demand or profile is 0 on the open cells. Give some demand.")


def cfl_steps(domain: Domain, setup: Setup) -> float:
    """Return the number of steps that the CFL condition needs, and in which no centre takes more than a cell holds."""
    own_rate = setup.scheme.steps_per_cell(setup.direction_profile, setup.max_wave_speed, domain.grid.spacing)
    rate = max(own_rate, domain.sink.sum(axis=0).max())
    viscous_rate = 2 * setup.counter_wave_speed * setup.direction_profile.max_axis_speeds().sum()
    steps = setup.horizon * (setup.max_wave_speed * rate + viscous_rate) / domain.grid.spacing
    if steps > _MAX_STEPS:
        raise InputError(
            f"the CFL condition needs {steps:.3g} time steps, and the limit is {_MAX_STEPS:,}. Check that the "
            "horizon, the speeds and the lengths are in consistent units."
        )
    return steps


def max_wave_speeds(setup: Setup) -> NDArray:
    """Return α^x and α^y of (63), the largest speeds of vehicles and waves along the two axes, in the user's units."""
    return setup.max_wave_speed * setup.direction_profile.max_axis_speeds()


def _usual_snapshots(domain: Domain, setup: Setup) -> int:
    crossings = setup.horizon * setup.max_wave_speed / _city_size(domain)
    return _SNAPSHOTS * math.ceil(crossings / _CROSSINGS)


def _city_size(domain: Domain) -> float:
    return math.sqrt(domain.is_open.sum()) * domain.grid.spacing


def _coarsen(fine: Domain, setup: Setup) -> Domain | None:
    """Return the domain at twice the spacing, or None if an exit would be lost. No passage is closed."""

    def any_of_four(cells: NDArray) -> NDArray:
        padded = np.pad(cells, [(0, count % 2) for count in cells.shape])
        return padded[::2, ::2] | padded[1::2, ::2] | padded[::2, 1::2] | padded[1::2, 1::2]

    grid = Grid(2 * fine.grid.spacing, any_of_four(fine.grid.mask), fine.grid.corner + fine.grid.spacing / 2)
    try:
        return build_domain(grid, setup.doors, setup.direction_profile, any_of_four(fine.is_open), is_coarse=True)
    except InputError:
        return None


def _grid_level(
    domain: Domain, setup: Setup, smoothing_width: float, usual_snapshots: int, coarsening: int
) -> GridLevel:
    spacing = domain.grid.spacing
    steps = math.ceil(cfl_steps(domain, setup) / setup.snapshots)
    times = np.linspace(0, setup.horizon, steps * setup.snapshots + 1)
    time_step = times[1]
    weights = ProfileWeights.of(setup.demand_profiles, times, setup.snapshots)
    nearest = ndimage.distance_transform_edt(~domain.is_open, return_distances=False, return_indices=True)
    counter_speeds = setup.counter_wave_speed * setup.direction_profile.max_axis_speeds()
    viscous_speeds = counter_speeds if setup.scheme.covers_counter_waves else max_wave_speeds(setup)
    exit_groups = setup.doors.exit_groups
    exit_shares = domain.exit_widths / np.maximum(domain.sink.sum(axis=0)[list(exit_groups)], np.finfo(float).tiny)
    arrays: dict[str, Any] = {
        "is_open": domain.is_open,
        "reachable": domain.reachable,
        "sink": domain.sink,
        "exit_shares": exit_shares if len(exit_groups) > len(domain.centres) else None,
        "entrance_shares": domain.entrance_shares,
        "nearest_open": np.ravel_multi_index(tuple(nearest), domain.grid.shape).astype(np.int32),
        "profile": weights.means(stack_padded([points[:, 1] for points in setup.demand_profiles])),
        "profile_weights": weights,
        "alpha": viscous_speeds * time_step / spacing if viscous_speeds.any() else None,
        "spacing": np.array(spacing),
        "time_step": time_step,
        # The largest eigenvalue of the fixed-point map grows as 1 / spacing, even after the smoothing.
        "damping": np.array(min(0.25, 0.8 * spacing / smoothing_width)),
        "directions": setup.direction_profile.directions,
        "profile_data": setup.scheme.profile_data(setup.direction_profile),
    }
    variance = (smoothing_width / spacing) ** 2
    if setup.scheme.tuning.narrows_smoothing:
        variance *= min(1, usual_snapshots / setup.snapshots)
    # A filter of n stages has a variance of n (n + 1) / 3 square cells.
    stages = max(1, round(math.sqrt(3 * variance + 0.25) - 0.5))
    return GridLevel(
        **jax.device_put(arrays),
        scheme=setup.scheme,
        smoothing_stages=stages,
        coarsening=coarsening,
        exit_groups=exit_groups,
        source_groups=(*range(len(domain.centres)), *setup.doors.entrance_groups),
    )
