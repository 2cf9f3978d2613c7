"""The figures of a static equilibrium in a continuum city."""

from functools import partial
from typing import Any

import numpy as np
import xarray
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from jaxtraffic.grid.lattice import describe_point
from jaxtraffic.plot.curves import convergence_figure
from jaxtraffic.plot.maps import add_colour_bar, draw_field, map_panels
from jaxtraffic.plot.roads import network_drawings
from jaxtraffic.plot.style import Drawings, literal, with_units

# Both fields are singular at points, so the colours end at this percentile, and the bar shows that they go on.
_TOP_PERCENTILE = 99.7
# A zone of prohibitive cost must not take all the colours. They leave out nodes with less than this share of the mean
# intensity, and distances over this many times the costliest trip's.
_UNUSED = 1e-4
_FARTHEST = 3.0
# With more origins or destinations than this, their markers are dots.
_MANY_POINTS = 30
_CONTOURS = 16
_MAX_CHOICES = 6


def figures(dataset: xarray.Dataset) -> Drawings:
    """Return the functions that draw the figures of a result, by name."""
    drawings: Drawings = {
        "metric": partial(_field_figure, dataset, "metric", r"metric $\xi$", "viridis", power=1.0),
        "intensity": partial(_field_figure, dataset, "intensity", "intensity $i$", "magma", power=0.5),
    }
    if "queue_delay" in dataset and dataset["queue_delay"].values.any():
        drawings["queues"] = partial(_field_figure, dataset, "queue_delay", "delay in queues", "Reds", power=1.0)
    units = f"{dataset['demand'].attrs['units']} × {dataset['od_cost'].attrs['units']}"
    if "catchment" in dataset:
        drawings["catchments"] = partial(_catchment_figure, dataset)
    return (
        drawings
        | network_drawings(dataset)
        | {
            "distance": partial(_distance_figure, dataset),
            "convergence": partial(convergence_figure, dataset, units),
        }
    )


def _field_figure(dataset: xarray.Dataset, name: str, label: str, colours: str, power: float) -> Figure:
    figure, (axes,) = map_panels(dataset)
    values = dataset[name].values
    is_open = dataset["mask"].values
    intensity = dataset["intensity"].values
    shown = values[is_open]
    top = np.percentile(values[is_open & (intensity >= _UNUSED * intensity.mean())], _TOP_PERCENTILE)
    norm = PowerNorm(power, shown.min(), top if top > shown.min() else shown.max())
    image = draw_field(axes, dataset, values, colours, norm)
    add_colour_bar(image, [axes], with_units(label, dataset[name]))
    _mark_trips(axes, dataset, np.ones(dataset.sizes["trip"], bool))
    _outline(axes, dataset, dataset["area_arrivals"].values > 0, "tab:red", "destination area")
    if "area_departures" in dataset:
        _outline(axes, dataset, dataset["area_departures"].values > 0, "tab:cyan", "origin district")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, borderpad=0, handletextpad=0.3)
    return figure


def _distance_figure(dataset: xarray.Dataset) -> Figure:
    """Draw a panel for each origin whose geodesics were stored."""
    origins = np.unique(dataset["geodesic_origin"]) if dataset.sizes["geodesic"] else np.array([0])
    figure, panels = map_panels(dataset, len(origins))
    distances = np.ma.masked_invalid(dataset["distance"][origins].values)
    top = min(distances.max(), _FARTHEST * float(dataset["od_cost"].max())) or 1.0
    norm = Normalize(0, top)
    for axes, origin, distance in zip(panels, origins, distances, strict=True):
        image = draw_field(axes, dataset, distance.filled(np.inf), "GnBu", norm)
        levels = np.linspace(0, top, _CONTOURS + 2)[1:-1]
        axes.contour(dataset["x"], dataset["y"], distance.T, levels, colors="black", linewidths=0.35)
        paths = dataset["geodesic_origin"].values == origin
        axes.plot(
            dataset["geodesic_x"].values[paths].T,
            dataset["geodesic_y"].values[paths].T,
            color="orangered",
            linewidth=0.6,
            zorder=2.5,
        )
        _mark_trips(axes, dataset, dataset["trip_origin"].values == origin)
        place = describe_point([float(dataset[name][origin]) for name in ("origin_x", "origin_y")])
        if "origin_area" in dataset and dataset["origin_area"][origin].any():
            place = f"the area around {place}"
        is_reversed = "origin_reversed" in dataset and dataset["origin_reversed"][origin]
        if "facility_origin" in dataset and origin in dataset["facility_origin"]:
            place = "the facilities"
        axes.set_title(f"geodesics {'to' if is_reversed else 'from'} {place}", fontsize="medium")
    add_colour_bar(image, panels, with_units("least cost $T$", dataset["distance"]))
    return figure


def _outline(axes: Axes, dataset: xarray.Dataset, in_area: np.ndarray, colour: str, label: str) -> None:
    if in_area.any() and not in_area.all():
        axes.contour(dataset["x"], dataset["y"], in_area.T, [0.5], colors=colour, linewidths=0.9)
        axes.plot([], [], color=colour, linewidth=0.9, label=label)


def _mark_trips(axes: Axes, dataset: xarray.Dataset, trips: np.ndarray) -> None:
    """Mark the points and the facilities at which some trips start and end."""
    maps = np.unique(dataset["trip_origin"].values[trips])
    if "origin_area" in dataset:
        label = "facility" if "catchment" in dataset else "origin area"
        _outline(axes, dataset, dataset["origin_area"][maps].values.sum(axis=0) > 0, "tab:orange", label)
    if "start_x" in dataset:
        starts = _points(dataset, "start", trips)
    else:  # The result is of a version whose maps all start at the origins.
        maps = maps[~dataset["origin_area"][maps].values.any(axis=(1, 2))] if "origin_area" in dataset else maps
        starts = np.stack([dataset["origin_x"][maps], dataset["origin_y"][maps]])
    ends = _points(dataset, "destination", trips & (dataset["demand"].values > 0))
    style: dict[str, Any] = {"edgecolors": "black", "linewidths": 0.6, "zorder": 3, "clip_on": False}
    for points, label, colour, marker in (starts, "origin", "white", "o"), (ends, "destination", "tab:red", "s"):
        if points.shape[1] > _MANY_POINTS:
            axes.scatter(points[0], points[1], s=1.5, c=colour, linewidths=0, zorder=2.8)
            axes.scatter([], [], s=10, c=colour, label=label, **style)
        elif points.size:
            axes.scatter(points[0], points[1], s=26, c=colour, marker=marker, label=label, **style)


def _points(dataset: xarray.Dataset, end: str, trips: np.ndarray) -> np.ndarray:
    """Return the x and the y of the distinct points at one end of some trips."""
    is_point = trips & (dataset[f"{end}_nodes"].values == 1)
    return np.unique(np.stack([dataset[f"{end}_{axis}"].values[is_point] for axis in "xy"]), axis=1)


def _catchment_figure(dataset: xarray.Dataset) -> Figure:
    """Draw the catchment of each facility with its share, in a panel for each of the first choices."""
    choices = dataset["catchment"].values[:_MAX_CHOICES]
    figure, panels = map_panels(dataset, len(choices))
    for number, (axes, catchment) in enumerate(zip(panels, choices, strict=True), start=1):
        draw_field(axes, dataset, np.where(catchment > 0, (catchment - 1) % 12, np.nan), "Set3", Normalize(-0.5, 11.5))
        own = np.flatnonzero(dataset["facility_choice"].values == number)
        x, y = (dataset[f"facility_{axis}"].values[own] for axis in "xy")
        axes.scatter(x, y, s=26, c="white", edgecolors="black", linewidths=0.6, zorder=3, clip_on=False)
        middle = float(dataset["x"].mean())
        for facility, *place in zip(own[: _MANY_POINTS * (len(own) <= _MANY_POINTS)], x, y, strict=False):
            name = literal(dataset["facility_name"].values[facility]) or facility + 1
            side = 1 if place[0] <= middle else -1
            options: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": "small"}
            text = f"{name}: {float(dataset['facility_share'][facility]):.1%}"
            axes.annotate(text, tuple(place), (6 * side, 0), textcoords="offset points", **options)
        axes.set_title("catchments and shares" + f" of choice {number}" * (len(choices) > 1), fontsize="medium")
    return figure
