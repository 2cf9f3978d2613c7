"""Results and figures from Python, with no scenario file."""

import json

import pytest
import xarray
from matplotlib.figure import Figure
from PIL import Image

import jaxtraffic
from jaxtraffic import InputError, assignment, ctm, pdue, wardrop
from jaxtraffic.plot import wardrop as wardrop_figures
from tests.cli.test_commands import command
from tests.own_code.towns import city, freeway, roads, rush_hour
from tests.stored.cases import STORED

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "problem", "name"),
    [
        (assignment, roads, "convergence"),
        pytest.param(ctm, freeway, "shares", marks=slow),
        pytest.param(wardrop, city, "intensity", marks=slow),
        pytest.param(pdue, rush_hour, "flow", marks=slow),
    ],
)
def test_a_solution_is_saved_read_drawn_and_summarised(model, problem, name, tmp_path):
    solution = model.solve(problem())
    jaxtraffic.save(solution, tmp_path / "run", units={"length": "km"})
    dataset = jaxtraffic.to_dataset(solution, units={"length": "km"})
    xarray.testing.assert_equal(jaxtraffic.open_result(tmp_path / "run"), dataset)
    assert json.loads((tmp_path / "run/summary.json").read_text())["objective"] == float(solution.objective)
    assert set(jaxtraffic.open_result(STORED / f"{dataset.model}.nc").dims) - {"field"} <= set(dataset.dims)

    figures = jaxtraffic.figures(solution)
    assert all(isinstance(figure, Figure) for figure in figures.values())
    assert "image/png" in figures[name]._repr_mimebundle_()
    assert f"{float(solution.objective):.8g}" in solution._repr_html_()
    assert "Converged" in solution._repr_html_()


def test_the_command_draws_the_same_figures_of_a_saved_solution(tmp_path):
    solution = assignment.solve(roads())
    jaxtraffic.save(solution, tmp_path)
    assert command("plot", tmp_path).exit_code == 0
    assert set(jaxtraffic.figures(solution)) == {file.stem for file in tmp_path.glob("*.png")}


def test_a_figure_is_drawn_only_when_it_is_asked_for(monkeypatch):
    drawn = []
    monkeypatch.setattr(wardrop_figures, "_distance_figure", lambda _: drawn.append("distance") or Figure())
    figures = jaxtraffic.figures(STORED / "wardrop.nc")
    assert ("distance" in figures, len(figures), drawn) == (True, 4, [])
    assert figures["distance"] is figures["distance"]
    assert drawn == ["distance"]
    with pytest.raises(KeyError, match="Did you mean 'metric'"):
        figures["metrik"]


def test_the_animation_is_a_figure_that_moves_in_a_gif(tmp_path):
    animation = jaxtraffic.figures(jaxtraffic.open_result(STORED / "pdue.nc"))["animation"]
    animation.savefig(tmp_path / "moving.gif")
    animation.savefig(tmp_path / "still.png")
    with Image.open(tmp_path / "moving.gif") as moving, Image.open(tmp_path / "still.png") as still:
        assert (moving.n_frames > 1, still.n_frames) == (True, 1)
    assert "image/gif" in animation._repr_mimebundle_()["text/html"]


def test_progress_true_draws_a_bar(capsys):
    assignment.solve(roads(), progress=True)
    assert f"\r[{'#' * 24}] newton, iteration" in capsys.readouterr().err
    assignment.solve(roads(), progress=False)
    assert capsys.readouterr().err == ""


def test_refusals(tmp_path):
    solution = assignment.solve(roads())
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="is a file"):
        jaxtraffic.save(solution, tmp_path / "file")
    with pytest.raises(InputError, match="Did you mean 'length'"):
        jaxtraffic.to_dataset(solution, units={"lenght": "km"})
    with pytest.raises(InputError, match="not a solution"):
        jaxtraffic.figures(roads())
    with pytest.raises(InputError, match="not a result of jaxtraffic"):
        jaxtraffic.figures(xarray.Dataset())
