"""The figures of a dynamic equilibrium in a continuum city, after those of Du et al. (2015)."""

from functools import partial, reduce

import numpy as np
import xarray
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.plot.curves import convergence_figure
from jaxtraffic.plot.maps import add_colour_bar, draw_field, map_panels
from jaxtraffic.plot.roads import network_drawings
from jaxtraffic.plot.style import WIDTH, Animation, Drawings, literal, new_figure, rounded, with_units

# Maps are drawn for the times by which these shares of all vehicles' time in the city have been spent.
_SHARES = (0.02, 0.12, 0.3, 0.55, 0.8, 0.96)
_CONTOURS = 14
_ARROWS_ACROSS = 22
_MAX_FRAMES = 48


def figures(dataset: xarray.Dataset) -> Drawings:
    """Return the functions that draw the figures of a result, by name."""
    moments = _typical_moments(dataset)
    drawings: Drawings = {"density": partial(_density_figure, dataset, moments)}
    for group in range(dataset.sizes["group"]):
        suffix = f"_{group + 1}" if dataset.sizes["group"] > 1 else ""
        drawings[f"potential{suffix}"] = partial(_potential_figure, dataset, moments, group)
        drawings[f"flow{suffix}"] = partial(_flow_figure, dataset, moments, group)
    return (
        drawings
        | network_drawings(dataset)
        | {
            "trajectories": partial(_trajectory_figure, dataset),
            "inflow": partial(_inflow_figure, dataset),
            "speed_cuts": partial(_cut_figure, dataset, moments),
            "fundamental_diagram": partial(_diagram_figure, dataset),
            "convergence": partial(_convergence_figure, dataset),
            "animation": partial(_density_animation, dataset),
        }
    )


def comparison(left: xarray.Dataset, right: xarray.Dataset) -> Drawings:
    """Return the function that draws two results side by side, by the figure's name."""
    if not left.attrs["model"] == right.attrs["model"] == "pdue":
        raise InputError("only two results of the model pdue can be drawn side by side. Draw each without --against.")
    return {"comparison": partial(_comparison_figure, left, right)}


def _inflow_figure(dataset: xarray.Dataset) -> Figure:
    figure = new_figure(3.2)
    axes = figure.subplots()
    for group in range(dataset.sizes["group"]):
        whose = f", group {group + 1}" if dataset.sizes["group"] > 1 else ""
        for name, label, style in ("departures", "demand", "--"), ("arrivals", "arrivals", "-"):
            axes.plot(dataset["step_time"], dataset[name][:, group], style, color=f"C{group}", label=label + whose)
    if dataset.sizes.get("exit", 0) > dataset.sizes["group"]:
        for number, name in enumerate(dataset["exit_name"].values):
            colour = f"C{dataset.sizes['group'] + number}"
            label = f"by {literal(name) or f'exit {number + 1}'}"
            axes.plot(dataset["step_time"], dataset["exit_flow"][:, number], label=label, color=colour, linewidth=0.9)
    axes.set(xlabel=with_units("$t$", dataset["time"]), ylabel=with_units("flow", dataset["arrivals"]), ylim=0)
    axes.legend(frameon=False, fontsize="small")
    return figure


def _cut_figure(dataset: xarray.Dataset, moments: list[int]) -> Figure:
    """Draw the first group's speed along two lines that pass its centre."""
    figure = new_figure(3.0, 1.5 * WIDTH)
    panels = figure.subplots(1, 2, sharey=True)
    first = dataset.isel(group=0, time=moments)
    speed = np.hypot(first["velocity_x"].values, first["velocity_y"].values)
    speed = np.where(np.isfinite(first["potential"].values), speed, np.nan)
    centre = np.argwhere(first["centre"].values if first["centre"].any() else first["exit_cell"].values == 1)
    colours = colormaps["viridis"](np.linspace(0, 0.9, len(moments)))
    for axis, (axes, fixed, along) in enumerate(zip(panels, "xy", "yx", strict=True)):
        low = centre[:, axis].min()
        high = centre[:, axis].max()
        beside = np.clip([low - 1 - (high - low) // 2, high + 1 + (high - low) // 2], 0, dataset.sizes[fixed] - 1)
        line = max([*beside, (low + high) // 2], key=lambda line: np.isfinite(speed.take(line, 1 + axis)).sum())
        for values, time, colour in zip(speed.take(line, 1 + axis), first["time"].values, colours, strict=True):
            axes.plot(dataset[along], values, color=colour, label=f"$t$ = {rounded(time)}")
        axes.set(
            xlabel=with_units(f"${along}$", dataset[along]), title=f"${fixed}$ = {float(dataset[fixed][line]):.4g}"
        )
    panels[0].set(ylabel=with_units("speed", dataset["velocity_x"]), ylim=0)
    panels[1].legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _diagram_figure(dataset: xarray.Dataset) -> Figure:
    """Draw the macroscopic fundamental diagram of the whole city, and of the part that becomes most crowded."""
    figure = new_figure(3.0, 1.5 * WIDTH)
    panels = figure.subplots(1, 2)
    is_open = dataset["mask"].values
    moments = range(dataset.sizes["time"])
    peak = reduce(np.maximum, (_density_at(dataset, moment) for moment in moments))
    parts = {"whole city": is_open, "most crowded part": is_open & ~(peak < peak.max() / 2)}

    def means_at(moment: int) -> list[list[float]]:
        density, x, y = (dataset[name].variable[moment].values for name in ("density", "velocity_x", "velocity_y"))
        fields = density.sum(axis=0), (density * np.hypot(x, y)).sum(axis=0)
        return [[values[cells].mean() for values in fields] for cells in parts.values()]

    all_means = np.transpose([means_at(moment) for moment in moments], (1, 2, 0))
    for axes, title, means in zip(panels, parts, all_means, strict=True):
        axes.plot(*means, color="0.8", linewidth=0.7, zorder=0)
        points = axes.scatter(*means, c=dataset["time"], s=10)
        axes.set(xlabel=with_units("mean density", dataset["density"]), title=title, xlim=0, ylim=0)
    panels[0].set_ylabel(f"mean {_flow_label(dataset)}")
    figure.colorbar(points, ax=panels, label=with_units("$t$", dataset["time"]))
    return figure


def _convergence_figure(dataset: xarray.Dataset) -> Figure:
    figure = convergence_figure(dataset, dataset["potential"].attrs["units"], "relative error")
    axes = figure.axes[1]
    axes.lines[0].set(marker="o", markersize=3, label="residual of the potential")
    if "history_density_change" in dataset:
        change = dataset["history_density_change"].values
        axes.plot(dataset["history_iteration"], np.where(change > 0, change, np.nan), label="change of the density")
    axes.legend(frameon=False, fontsize="small")
    return figure


def _density_at(dataset: xarray.Dataset, moment: int) -> NDArray:
    """Return the total density at one snapshot. A large result is on disk, so no figure reads all snapshots at once."""
    return dataset["density"].variable[moment].values.sum(axis=0)


def _typical_moments(dataset: xarray.Dataset) -> list[int]:
    """Return the indices of the snapshots to draw, which are spread over the time in which there is traffic."""
    spent = np.cumsum(_total_densities(dataset))
    return np.unique(np.searchsorted(spent, np.multiply(_SHARES, spent[-1]))).tolist()


def _density_figure(dataset: xarray.Dataset, moments: list[int]) -> Figure:
    """Draw the total density at each of the moments."""
    figure, panels = _panels(dataset, moments)
    norm = _density_norm(dataset)
    images = [_draw_density(axes, dataset, moment, norm) for axes, moment in zip(panels, moments, strict=True)]
    add_colour_bar(images[0], panels, with_units(r"density $\rho$", dataset["density"]))
    return figure


def _potential_figure(dataset: xarray.Dataset, moments: list[int], group: int) -> Figure:
    """Draw a group's cost potential at each of the moments."""
    figure, panels = _panels(dataset, moments)
    norm = _norm(dataset["potential"][moments, group].values)
    images = [_draw_potential(axes, dataset, moment, group, norm) for axes, moment in zip(panels, moments, strict=True)]
    add_colour_bar(images[0], panels, with_units(r"cost potential $\phi$", dataset["potential"]))
    return figure


def _flow_figure(dataset: xarray.Dataset, moments: list[int], group: int) -> Figure:
    """Draw a group's flow at each of the moments."""
    figure, panels = _panels(dataset, moments)
    flows = [_flow(dataset, moment, group) for moment in moments]
    norm = _norm(np.abs(flows))
    images = [_draw_flow(axes, dataset, flow, norm) for axes, flow in zip(panels, flows, strict=True)]
    add_colour_bar(images[0], panels, _flow_label(dataset))
    return figure


def _trajectory_figure(dataset: xarray.Dataset) -> Figure:
    """Draw the vehicles' trajectories, over the density at the mean time of their arrival."""
    figure, (axes,) = map_panels(dataset)
    times = dataset["time"].values
    moment = int(np.abs(times - np.nan_to_num(dataset["vehicle_arrival"].values, nan=times[-1]).mean()).argmin())
    image = _draw_density(axes, dataset, moment, _density_norm(dataset))
    for x, y, group in zip(*(dataset[f"vehicle_{name}"].values for name in ("x", "y", "group")), strict=True):
        axes.plot(x, y, color=("navy", "darkgreen", "purple")[group % 3], linewidth=0.7, marker=".", markevery=[0])
    starts = ", ".join(rounded(start) for start in np.unique(dataset["vehicle_departure"]))
    axes.set_title(f"vehicles that set out at $t$ = {starts}", fontsize="medium")
    add_colour_bar(image, [axes], with_units(f"density at $t$ = {rounded(times[moment])}", dataset["density"]))
    return figure


def _density_animation(dataset: xarray.Dataset) -> Figure:
    """Return a figure that has an animation of the total density."""
    figure, (axes,) = map_panels(dataset)
    image = _draw_density(axes, dataset, 0, _density_norm(dataset))
    add_colour_bar(image, [axes], with_units(r"density $\rho$", dataset["density"]))
    axes.set_title(_time_label(dataset, 0), fontsize="medium")

    def show(moment: int) -> None:
        image.set_data(np.ma.masked_where(~dataset["mask"].values, _density_at(dataset, moment)).T)
        axes.title.set_text(_time_label(dataset, moment))

    count = dataset.sizes["time"]
    frames = range(0, count, -(-count // _MAX_FRAMES))
    figure.animation = Animation([image, *axes.spines.values(), axes.title], show, frames)
    show(frames[len(frames) // 2])  # This is the still picture.
    return figure


def _comparison_figure(left: xarray.Dataset, right: xarray.Dataset) -> Figure:
    """Draw the first groups of two results side by side when the left is fullest, as in the paper's Figure 15."""
    fullest = left["time"].values[_total_densities(left).argmax()]
    if fullest > right["time"].values[-1]:
        raise InputError(f"the second result ends before the first is at its fullest, at {fullest:g}. Swap the two.")
    both = [(side, int(np.abs(side["time"].values - fullest).argmin())) for side in (left, right)]
    figure, panels = map_panels(left, 6, columns=2)
    flows = [_flow(side, moment, 0) for side, moment in both]
    densities = _norm(*(_density_at(side, moment) for side, moment in both))
    potentials = _norm(*(side["potential"][moment, 0].values for side, moment in both))
    for column, (side, moment) in enumerate(both):
        panels[column].set_title(f"{literal(side.attrs['name'])}, {_time_label(side, moment)}", fontsize="medium")
        images = [
            _draw_density(panels[column], side, moment, densities),
            _draw_potential(panels[2 + column], side, moment, 0, potentials),
            _draw_flow(panels[4 + column], side, flows[column], _norm(*map(np.abs, flows))),
        ]
    labels = with_units("density", left["density"]), with_units("cost potential", left["potential"]), _flow_label(left)
    for row, (image, label) in enumerate(zip(images, labels, strict=True)):
        add_colour_bar(image, panels[2 * row : 2 * row + 2], label)
    return figure


def _panels(dataset: xarray.Dataset, moments: list[int]) -> tuple[Figure, list[Axes]]:
    figure, panels = map_panels(dataset, len(moments))
    for axes, moment in zip(panels, moments, strict=True):
        axes.set_title(_time_label(dataset, moment), fontsize="medium")
    return figure, panels


def _time_label(dataset: xarray.Dataset, moment: int) -> str:
    unit = dataset["time"].attrs["units"]
    return f"$t$ = {rounded(float(dataset['time'][moment]))}" + ("" if unit == "time" else f" {literal(unit)}")


def _flow_label(dataset: xarray.Dataset) -> str:
    return f"flow ({literal(dataset['arrivals'].attrs['units'])}/{literal(dataset['x'].attrs['units'])})"


def _norm(*fields: NDArray) -> Normalize:
    return Normalize(0, max(values[np.isfinite(values)].max(initial=0) for values in fields) or 1)


def _density_norm(dataset: xarray.Dataset) -> Normalize:
    return _norm(np.array([dataset.attrs.get("peak_density", 1.0)]))


def _total_densities(dataset: xarray.Dataset) -> NDArray:
    """Return the sum of the density over the cells at each snapshot."""
    return np.nan_to_num([_density_at(dataset, moment).sum() for moment in range(dataset.sizes["time"])])


def _flow(dataset: xarray.Dataset, moment: int, group: int) -> NDArray:
    """Return a group's flow ρ v, as complex numbers."""
    density, x, y = (dataset[name][moment, group].values for name in ("density", "velocity_x", "velocity_y"))
    return density * (x + 1j * y)


def _draw_density(axes: Axes, dataset: xarray.Dataset, moment: int, norm: Normalize) -> AxesImage:
    image = draw_field(axes, dataset, _density_at(dataset, moment), "YlOrRd", norm)
    # An exit that is a line has no cells that would show it.
    if "exit_cell" in dataset and not dataset["centre"].any(["x", "y"]).all():
        i, j = np.nonzero(dataset["exit_cell"].values)
        axes.scatter(dataset["x"].values[i], dataset["y"].values[j], s=5, c="tab:green", marker="s", linewidths=0)
    return image


def _draw_potential(axes: Axes, dataset: xarray.Dataset, moment: int, group: int, norm: Normalize) -> AxesImage:
    values = dataset["potential"][moment, group].values
    image = draw_field(axes, dataset, values, "GnBu", norm)
    if min(values.shape) > 1:
        levels = np.linspace(0, norm.vmax or 1, _CONTOURS + 2)[1:-1]
        axes.contour(
            dataset["x"], dataset["y"], np.ma.masked_invalid(values).T, levels, colors="black", linewidths=0.35
        )
    return image


def _draw_flow(axes: Axes, dataset: xarray.Dataset, flow: NDArray, norm: Normalize) -> AxesImage:
    """Draw a flow's size in colour. An arrow's length follows the root of that, so that light traffic shows."""
    image = draw_field(axes, dataset, np.abs(flow), "Oranges", norm)
    stride = -(-max(flow.shape) // _ARROWS_ACROSS)
    along_x, along_y = (slice(min(stride, count) // 2, None, stride) for count in flow.shape)
    arrows = flow[along_x, along_y].T
    arrows = np.ma.masked_equal(np.exp(1j * np.angle(arrows)) * np.sqrt(np.abs(arrows) / norm.vmax), 0)
    scale = 1 / (1.5 * stride * dataset.attrs["spacing"])
    x = dataset["x"].values[along_x]
    y = dataset["y"].values[along_y]
    axes.quiver(x, y, arrows.real, arrows.imag, scale=scale, scale_units="x", pivot="middle", width=0.004)
    return image
