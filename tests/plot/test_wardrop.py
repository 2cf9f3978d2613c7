import numpy as np
import pytest

import jaxtraffic
from jaxtraffic.io.results.solutions import scenario_report

# The tests of results solve this town too.
TOWN = {"grid.spacing": 0.05, "grid.size": [1.5, 1], "units.length": "km", "units.cost": "min"}
TOWN |= {"trips.3.destination": {"disc": [1.2, 0.8, 0.15]}, "solver.method": "lbfgs"}


@pytest.fixture(scope="module")
def dataset():
    scenario = jaxtraffic.load("river-bridge", TOWN)
    return scenario_report(scenario, scenario.solve(), {}, []).dataset


def test_maps_show_their_field_north_up_with_units_and_a_colour_bar(dataset):
    figures = jaxtraffic.figures(dataset)
    for name, units in ("metric", "(min/km)"), ("intensity", "(trips/km)"), ("distance", "(min)"):
        axes, *_, colour_bar = figures[name].axes
        assert (axes.get_xlabel(), axes.get_ylabel()) == ("$x$ (km)", "$y$ (km)")
        assert colour_bar.get_ylabel().endswith(units)
        (image,) = axes.images
        expected = dataset[name].where(dataset["mask"]).isel(origin=0, missing_dims="ignore").transpose("y", "x")
        np.testing.assert_array_equal(image.get_array().filled(np.nan), expected)
        assert image.origin == "lower"
    assert "destination area" in figures["metric"].axes[0].get_legend_handles_labels()[1]


def test_each_origins_panel_has_geodesics_that_end_at_it(dataset):
    *panels, _ = jaxtraffic.figures(dataset)["distance"].axes
    for axes, origin in zip(panels, [(0.2, 0.2), (0.8, 0.2)], strict=True):
        assert len(axes.lines) > 12
        for line in axes.lines:
            path = line.get_xydata()
            np.testing.assert_allclose(path[np.isfinite(path[:, 0])][-1], origin)
