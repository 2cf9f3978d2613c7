import numpy as np
import pytest

import jaxtraffic
from tests.cli.test_assignment import table
from tests.cli.test_commands import assert_foreseen, command, contents, summary

TABLES = {"links.csv", "cells.csv", "queues.csv", "shares.csv", "paths.csv"}


def test_tables_and_figures_of_a_rerouting(tmp_path):
    done = command("run", "ten-cell-partial", "--out", tmp_path, "--set", "solver.curve_points=3")
    assert done.exit_code == 0
    figures = {f"{name}.png" for name in ("density", "shares", "control", "convergence")}
    assert set(contents(tmp_path)) == {"summary.json", "result.nc", "control_curve.csv"} | TABLES | figures
    assert_foreseen(tmp_path, "ten-cell-partial", {"solver.curve_points": 3})
    found = summary(tmp_path)
    assert (found["initial_objective"], found["lower_bound"]) == pytest.approx((244, 204))
    assert (found["bound"], found["remaining_vehicles"], found["total_demand"]) == ("lp", 0, 32)

    cells, queues, shares = (table(tmp_path / f"{name}.csv") for name in ("cells", "queues", "shares"))
    for prefix in "", "initial_":
        present = np.array(cells[f"{prefix}density"] + queues[f"{prefix}queue"], float)
        assert present.sum() == pytest.approx(found[f"{prefix}objective"])
    assert np.array(cells["flow"], float)[np.array(cells["link_id"]) == "9"].sum() == pytest.approx(32)
    assert np.array(shares["initial_share"], float).tolist() == [0.75, 0, 0.25, 0.5, 0, 0.5, 0.5, 0, 0.5]
    assert "against the trips' own shares" in done.stdout
    assert table(tmp_path / "paths.csv")["links"][0] == "2 > 3 > 4 > 9"
    assert table(tmp_path / "control_curve.csv")["controlled_share"] == ["0.0", "0.5", "1.0"]
    np.testing.assert_array_equal(
        jaxtraffic.open_result(tmp_path)["share"].values.ravel(), np.array(shares["share"], float)
    )


def test_the_tables_by_cell_are_thinned_or_left_out(tmp_path):
    solution = jaxtraffic.load("ten-cell-partial").solve(curve_points=0)
    whole, thin = (jaxtraffic.to_dataset(solution, output={"every": every}) for every in (1, 4))
    steps = [*range(0, whole.sizes["time"] - 1, 4), -1]
    assert thin["density"].equals(whole["density"].isel(time=steps))
    assert set(jaxtraffic.figures(thin)["shares"].axes[0].get_xlim()) == {0, 3}
    jaxtraffic.save(solution, tmp_path, output={"cells": False})
    assert set(contents(tmp_path)) == {"summary.json", "result.nc"} | TABLES - {"cells.csv"}
    assert set(jaxtraffic.figures(tmp_path)) == {"shares", "convergence"}
    assert_foreseen(tmp_path, "ten-cell-partial", {"solver.curve_points": 0, "output.cells": False})


@pytest.mark.slow
def test_background_alone_is_simulated_and_drawn(tmp_path):
    changes = ["trips=[]", "links.7.initial_density=3", "solver.method=simulate"]
    assert command("run", "ten-cell", "--out", tmp_path, *(f"--set={change}" for change in changes)).exit_code == 0
    assert set(contents(tmp_path)) == {"summary.json", "result.nc", "density.png", "convergence.png"} | TABLES
    assert summary(tmp_path)["objective"] == 3
    assert command("plot", tmp_path).exit_code == 0
