import numpy as np
import pytest
import rasterio
from PIL import Image

import jaxtraffic
from tests.cli.test_assignment import table
from tests.cli.test_commands import assert_foreseen, command, contents, summary
from tests.io.geo.maps import UTM

COARSE = {"grid.spacing": 1}


@pytest.mark.slow
def test_tables_and_figures_of_two_centres(tmp_path):
    changes = COARSE | {"grid.crs": UTM, "units.length": "m"}
    options = [f"--set={key}={value}" for key, value in changes.items()]
    assert command("run", "two-centres", "--out", tmp_path, *options).exit_code == 0
    assert_foreseen(tmp_path, "two-centres", changes)
    figures = ["density", "trajectories", "inflow", "speed_cuts", "fundamental_diagram", "convergence"]
    figures += [f"{name}_{group}" for name in ("potential", "flow") for group in (1, 2)]
    others = {"summary.json", "result.nc", "inflow.csv", "trajectories.csv", "animation.gif"}
    assert set(contents(tmp_path)) == others | {f"{name}.png" for name in figures}
    with Image.open(tmp_path / "animation.gif") as animation:
        assert animation.n_frames == 43

    found, result, inflow = summary(tmp_path), jaxtraffic.open_result(tmp_path), table(tmp_path / "inflow.csv")
    assert (found["precision"], found["cells"]) == ("float32", [35, 25])
    assert np.array(inflow["arrivals"], float).sum() * found["time_step"] == pytest.approx(found["trips"], rel=1e-4)
    assert 90 * float(result["density"].sum(["group", "x", "y"]).integrate("time")) == pytest.approx(
        found["objective"], rel=1e-3
    )
    paths = {name: np.array(column, float) for name, column in table(tmp_path / "trajectories.csv").items()}
    last = np.diff(paths["vehicle"], append=0) != 0
    np.testing.assert_allclose(paths["time"][last], result["vehicle_arrival"], rtol=1e-6)
    centres = np.where(paths["group"][last] == 1, 6 + 10j, 30 + 15j)
    assert np.abs(paths["x"][last] + 1j * paths["y"][last] - centres).max() < 3

    assert command("plot", tmp_path, "--against", tmp_path).exit_code == 0
    assert (tmp_path / "comparison.png").exists()

    assert command("export", tmp_path, "--format", "geotiff").exit_code == 0
    with rasterio.open(tmp_path / "density.tif") as total, rasterio.open(tmp_path / "density_2.tif") as second:
        assert total.crs == second.crs == UTM
        np.testing.assert_allclose(total.read(masked=True).sum(), result["density"].sum(), rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"speed.direction": "1 + 0.01 * x"}, "speed.direction: x varies over the city"),
        ({"speed.congestion": "1 - density"}, "speed.congestion: unknown name 'density'"),
        ({"fields.rho": 1}, "'rho' is the variable"),
        ({"groups": []}, "one for each centre"),
        ({"groups.0": {"destination": {"disc": [6, 10, 2]}, "demand": 5}}, "group 1: the demand has no profile"),
        ({"grid.spacing": 1e-4}, "memory"),
    ],
)
def test_refusals_of_scenarios(changes, message):
    with pytest.raises(jaxtraffic.InputError, match=message):
        jaxtraffic.load("one-centre", COARSE | changes)


def test_named_constants_and_files_over_the_cells(tmp_path):
    speeds = np.random.default_rng(0).uniform(20, 30, (35, 25))
    np.save(tmp_path / "speed.npy", speeds)
    changes = {"speed.free": str(tmp_path / "speed.npy"), "fields.jam": 1e4, "speed.congestion": "1 - rho / jam"}
    problem = jaxtraffic.load("one-centre", COARSE | changes).problem
    np.testing.assert_allclose(problem.speed, speeds * problem.is_open, rtol=1e-6)
    assert problem.parameters == {"jam": 1e4}
