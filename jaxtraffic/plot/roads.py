"""The figure of how far a city that was made from roads is from their network."""

from functools import partial

import numpy as np
import xarray
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from jaxtraffic.plot.style import WIDTH, Drawings, new_figure, with_units

_TITLES = {"free_flow": "free flow", "equilibrium": "equilibrium"}
_BINS = 60
# The axes end where this share of the volume lies below, and the colours span this ratio of volumes.
_SHOWN_SHARE = 0.999
_COLOUR_RANGE = 1e3


def network_drawings(dataset: xarray.Dataset) -> Drawings:
    """Return the function that draws the comparison with the network by its name, if the result has one."""
    return {"network": partial(_network_figure, dataset)} if "free_flow_volume" in dataset else {}


def _network_figure(dataset: xarray.Dataset) -> Figure:
    """Draw the trips by their cost in the network and in the continuum."""
    names = [name for name in _TITLES if f"{name}_volume" in dataset]
    figure = new_figure(3.8, WIDTH * (0.2 + 0.55 * len(names)))
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        volume, network, city = (dataset[f"{name}_{part}"] for part in ("volume", "network_cost", "city_cost"))
        shares = volume.values / volume.values.sum()
        top = 1.05 * np.quantile(np.maximum(network, city), _SHOWN_SHARE, weights=shares, method="inverted_cdf")
        cells, *edges = np.histogram2d(network, city, _BINS, [(0, top)] * 2, weights=shares)
        norm = LogNorm(cells.max() / _COLOUR_RANGE, cells.max())
        image = axes.pcolormesh(*edges, np.ma.masked_equal(cells.T, 0), norm=norm, cmap="viridis_r", rasterized=True)
        axes.axline((0, 0), slope=1, color="tab:red", linewidth=0.8)
        errors = shares * (city.values - network.values) / (shares @ network.values)
        title = f"{_TITLES[name]}\ntotal cost {errors.sum():+.1%}, mean error of a trip {np.abs(errors).sum():.1%}"
        axes.set_title(title, fontsize="small")
        axes.set(xlabel=with_units("cost in the network", network), aspect="equal")
        axes.set_ylabel(with_units("cost in the continuum", city))
        figure.colorbar(image, ax=axes, label="share of the trips", shrink=0.7, extend="min")
    return figure
