import errno
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray
from PIL import Image
from typer.testing import CliRunner

import jaxtraffic
from jaxtraffic.cli.app import app
from jaxtraffic.examples import example_names
from jaxtraffic.io.folders.ownership import RECORD_FILE
from jaxtraffic.io.models import MODEL_NAMES, model_named
from jaxtraffic.io.results import writing
from jaxtraffic.plot.drawing import file_name
from jaxtraffic.plot.style import ResultFigure

FIGURES = {"metric", "intensity", "distance", "convergence"}
# Example 4.4 at 41 × 41: the optimum of the same discrete problem, found by a conic solver.
COARSE, OPTIMUM = ("--set", "grid.spacing=.025"), 1.03507174


def command(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != RECORD_FILE}


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def assert_foreseen(folder, source, changes=None):
    """The names that a run checks before it solves are those of the result's tables and figures."""
    scenario = jaxtraffic.load(source, changes)
    foreseen = model_named(scenario.model).outputs(scenario._settings, scenario.problem)
    assert set(foreseen) == {*summary(folder)["tables"], *map(file_name, jaxtraffic.figures(folder))}


def test_init_then_run_writes_a_certified_result_with_figures():
    assert command("init", "river-bridge").exit_code == 0
    done = command("run", "river-bridge.toml", *COARSE, "--set", "units.length=$km_")
    assert done.exit_code == 0
    assert "Converged" in done.stdout
    assert "admm, iteration" in done.stderr

    folder = Path("results/river-bridge")
    assert set(contents(folder)) == {"summary.json", "result.nc", "od_costs.csv", *(f"{name}.png" for name in FIGURES)}
    assert_foreseen(folder, "river-bridge", {"grid.spacing": 0.025})
    found = summary(folder)
    assert found["lower_bound"] - 3e-8 <= OPTIMUM <= found["objective"] + 3e-8
    assert (found["format_version"], found["model"], found["converged"], found["devices"]) == (1, "wardrop", True, 1)
    assert found["gap"] <= found["tolerance"] == 1e-6

    result = jaxtraffic.open_result(folder)
    assert result.attrs["objective"] == found["objective"]
    assert result["intensity"].attrs["units"] == "trips/$km_"
    assert float((result["intensity"] ** 1.5).sum()) * 2 / 3 * 0.025**2 == pytest.approx(found["objective"])
    assert not result["mask"].sel(x=0.2, y=0.5, method="nearest")
    costs = np.genfromtxt(folder / "od_costs.csv", delimiter=",", names=True)
    assert costs["volume"] @ costs["cost"] == pytest.approx(found["total_cost"])
    assert costs["cost"][2] == result["distance"].sel(origin=1).sel(x=0.2, y=0.8, method="nearest")

    resolved = json.loads(result.attrs["scenario"])
    assert (resolved["grid"]["spacing"], resolved["solver"]["stencil"]) == (0.025, "osher-sethian")
    assert float(jaxtraffic.load("one-pair", resolved).solve().objective) == found["objective"]


def test_a_run_that_does_not_converge_is_written_and_can_be_plotted_later():
    done = command(
        "run", "river-bridge", *COARSE, "--set", "solver.max_iterations=5", "--out", "a", "--no-plots", "--quiet"
    )
    assert (done.exit_code, done.stdout) == (3, "")
    assert "Not converged" in done.stderr
    assert (summary(Path("a"))["converged"], summary(Path("a"))["status"]) == (False, "iteration_limit")
    assert not list(Path("a").glob("*.png"))
    assert command("plot", "a", "--format", "pdf").exit_code == 0
    assert {file.stem for file in Path("a").glob("*.pdf")} == FIGURES
    assert "only two results of the model pdue" in command("plot", "a", "--against", "a").stderr


@pytest.mark.parametrize(
    ("error", "status", "words"),
    [
        (KeyboardInterrupt(), 0, "stopped before the figures were drawn"),
        (MemoryError(), 2, "too little memory"),
        (OSError(errno.ENOSPC, "No space left on device"), 1, "No space"),
    ],
)
def test_a_figure_that_fails_or_is_interrupted_loses_no_result(error, status, words, monkeypatch):
    def fail(_, path, **options):
        path.write_text("half a picture")
        raise error

    monkeypatch.setattr(ResultFigure, "savefig", fail)
    done = command("run", "braess", "--out", "a")
    assert (done.exit_code, "Converged" in done.stdout, words in done.stderr) == (status, True, True)
    assert set(contents(Path("a"))) == {"summary.json", "result.nc", "links.csv", "skims.csv"}
    assert jaxtraffic.open_result("a").total_cost == pytest.approx(552)


@pytest.mark.slow
def test_a_users_own_map_trips_and_fields():
    mask = np.full((41, 41), 255, np.uint8)
    mask[18:23, :17] = mask[18:23, 24:] = 0
    Image.fromarray(mask).save("map.png")
    rows = [(0.2, 0.2, 0.2, 0.8, 4), (0.2, 0.2, 0.8, 0.8, 2), (0.8, 0.2, 0.2, 0.8, 1), (0.8, 0.2, 0.8, 0.8, 2)]
    np.savetxt(
        "trips.csv", rows, delimiter=",", header="origin_x,origin_y,destination_x,destination_y,trips", comments=""
    )
    Path("town.toml").write_text(
        'model = "wardrop"\ncost = "weight * sqrt(intensity)"\ntrips = "trips.csv"\n'
        '[grid]\nsize = [1, 1]\nspacing = 0.025\nmask = "map.png"\n[fields]\nweight = "2 + 0 * x"\n'
        '[solver]\nmethod = "lbfgs"\n'
    )
    assert command("run", "town.toml", "--no-plots").exit_code == 0
    assert summary(Path("results/town"))["objective"] == pytest.approx(OPTIMUM * 2 * 9**1.5, rel=2e-6)
    assert np.all(jaxtraffic.open_result("results/town/result.nc")["field_weight"] == 2)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("trips.0.origin=[0.2, 0.5]", "Move it to open ground"),
        ("obstacles.0.box=[0, 0.45, 1, 0.55]", "cannot reach"),
        ("trips.0.volume=-1", "not negative"),
        ("trips.0.volume=nan", "the volume is nan"),
        ("cost=2 - tanh(intensity)", "needs an increasing cost"),
        ("cost=1 / (1 - intensity / 5)", "Lower the demand"),
        ("solver.tolerence=1e-3", "Did you mean 'tolerance'"),
        ("grid.spacing=1e-6", "GB of memory"),
        ("\x1b[2Jnonsense", r"\x1b[2Jnonsense sets nothing"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(change, words):
    done = command("run", "river-bridge", *COARSE, "--set", change)
    assert done.exit_code == 2
    assert words in done.stderr
    assert not Path("results").exists()


def test_a_full_disk_leaves_the_earlier_result_whole(monkeypatch):
    assert command("run", "river-bridge", *COARSE, "--out", "a", "--no-plots").exit_code == 0
    before = contents(Path("a"))

    def no_space(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writing, "write_json", no_space)
    done = command("run", "river-bridge", *COARSE, "--set", "trips.0.volume=3", "--out", "a", "--no-plots")
    assert (done.exit_code, "No space" in done.stderr) == (1, True)
    assert contents(Path("a")) == before


def test_nothing_of_the_users_is_overwritten():
    Path("cavern.toml").write_text("mine")
    assert command("init", "cavern").exit_code == 2
    assert command("run", "river-bridge", *COARSE, "--out", "cavern.toml").exit_code == 2
    assert Path("cavern.toml").read_text() == "mine"


def test_examples_lists_what_init_writes():
    listed = [line.split()[0] for line in command("examples").stdout.splitlines()[1:]]
    assert listed == example_names()
    for name in listed:
        assert command("init", name).exit_code == 0
        assert tomllib.loads(Path(f"{name}.toml").read_text(encoding="utf-8"))["model"] in MODEL_NAMES


def test_plot_refuses_what_is_not_a_result_that_it_knows():
    Path("damaged.nc").write_bytes(b"\x89HDF")
    xarray.Dataset().to_netcdf("foreign.nc")
    xarray.Dataset(attrs={"format_version": 99, "model": "wardrop", "scenario": "{}"}).to_netcdf("newer.nc")
    for name, words in {
        ".": "no result",
        "damaged.nc": "damaged",
        "foreign.nc": "not a result",
        "newer.nc": "Upgrade",
    }.items():
        done = command("plot", name)
        assert (done.exit_code, words in done.stderr) == (2, True)
