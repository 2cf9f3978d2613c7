import jax
import numpy as np
import pytest
from PIL import Image

import jaxtraffic
from jaxtraffic import InputError
from jaxtraffic.core.fields import layout_of
from jaxtraffic.examples import example_names, example_text


@pytest.mark.parametrize("name", example_names())
def test_every_example_loads(name):
    scenario = jaxtraffic.load(name)
    assert scenario.name == name
    assert type(scenario.problem) is getattr(jaxtraffic, scenario.model).Problem
    if scenario.model == "wardrop" and name not in ("central-district", "road-city"):  # the papers' grid and volume
        assert scenario.problem.grid.shape == (101, 101)
        assert float(scenario.problem.demand.sum()) == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_scenario_saved_on_windows_finds_its_files_beside_it(tmp_path, encoding):
    (tmp_path / "trips.csv").write_text("origin_x;origin_y;destination_x;destination_y;trips\n0,1;0,2;0,9;0,8;2,5\n")
    text = 'model = "wardrop"\ntrips = "trips.csv"\n[grid]\nsize = [1, 1]\nspacing = 0.01\n'
    (tmp_path / "town.toml").write_text(text, encoding=encoding, newline="\r\n")
    problem = jaxtraffic.load(tmp_path / "town.toml").problem
    assert (problem.origins.tolist(), problem.demand.tolist()) == ([[10, 20]], [2.5])


def test_overrides_reach_into_tables_and_lists():
    changes = {"trips.1.volume": 5, "trips.0.destination": {"density": "y > 0.895"}, "solver.precision": "float32"}
    problem = jaxtraffic.load("river-bridge", changes).problem
    assert (problem.demand[1], problem.demand.dtype) == (5, np.float32)
    layout = layout_of(problem)
    assert len(layout.nodes_of(layout.trip_places[0, 1])) == 11 * 101


def test_without_float64_the_default_yields_and_a_demand_for_it_is_refused():
    with jax.enable_x64(False):
        assert jaxtraffic.load("one-pair").problem.demand.dtype == np.float32
        with pytest.raises(InputError, match="jax_enable_x64"):
            jaxtraffic.load("one-pair", {"solver.precision": "float64"})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"grid.spaceing": 1}, "grid: unknown key 'spaceing'. Did you mean 'spacing'"),
        ({"grid.cost": "1"}, r"Move it above the first \[table\]"),
        ({"trips.0.destination": {"disk": [0, 0, 1]}}, "trips.0.destination: unknown key 'disk'. Did you mean 'disc'"),
        ({"obstacles.0.box": [0, 0, 1]}, r"obstacles.0.box: there are 3 numbers. Give \[x0, y0, x1, y1\]"),
        ({"obstacles.0.disc": [0, 0, 1]}, "exactly one of"),
        ({"obstacles.0": {"disc": [0, 0, -1]}}, "obstacles.0: .*radius"),
        ({"grid.spacing": "fine"}, "grid.spacing: 'fine' will not do. It should be a valid number"),
        ({"grid.spacing": -1}, "greater than 0"),
        ({"grid": {"spacing": 1}}, "grid: size is missing"),
        ({"solver.method": "ADMM"}, "solver.method: .*Did you mean 'admm'"),
        ({"model": "wardorp"}, "Did you mean 'wardrop'"),
        ({"format_version": 2}, "Upgrade jaxtraffic"),
        ({"trips.9.volume": 1}, "no entry '9'"),
        ({"trips.0.origin": {"disc": [9, 9, 1]}}, "the origin covers no open node"),
        ({"trips": []}, "one for each trip"),
        ({"fields.intensity": 1}, "traffic itself"),
        ({"cost": "weight * intensity"}, "cost: unknown name 'weight'"),
    ],
)
def test_names_the_key_and_the_remedy(changes, words):
    with pytest.raises(InputError, match=f"^river-bridge: .*{words}"):
        jaxtraffic.load("river-bridge", changes)


def test_names_the_line_of_a_syntax_error_and_of_a_bad_trip(tmp_path):
    (tmp_path / "a.toml").write_text(example_text("one-pair").replace('"wardrop"', "wardrop"))
    with pytest.raises(InputError, match=r"a\.toml: .*line 3"):
        jaxtraffic.load(tmp_path / "a.toml")
    (tmp_path / "t.csv").write_text("origin_x,origin_y,destination_x,destination_y,volume\n0,0,1,1,1\n\n0,0,1,0,NaN\n")
    with pytest.raises(InputError, match=r"t\.csv: line 4: the volume is nan"):
        jaxtraffic.load("one-pair", {"trips": str(tmp_path / "t.csv")})


def test_a_mask_that_blocks_nothing_is_refused_unless_it_is_the_same_everywhere():
    assert jaxtraffic.load("one-pair", {"grid.mask": "0.8"}).problem.grid.mask.all()
    with pytest.raises(InputError, match=r'blocks nothing.*grid\.mask = "land > 1\.50"'):
        jaxtraffic.load("one-pair", {"grid.mask": "1 + (y < 0.9)"})


def test_a_drawing_that_is_too_light_to_block_is_refused_with_a_mask_that_does(tmp_path):
    image = Image.new("RGB", (50, 50), "white")
    image.paste("lightblue", (20, 0, 30, 20))
    image.save(path := str(tmp_path / "river.png"))
    with pytest.raises(InputError, match=r'grid\.mask = "land > 0\.90"'):
        jaxtraffic.load("one-pair", {"grid.mask": path})
    assert not jaxtraffic.load("one-pair", {"fields.land": path, "grid.mask": "land > 0.90"}).problem.grid.mask[50, 90]


def test_suggests_an_example():
    with pytest.raises(InputError, match="Did you mean 'river-bridge'"):
        jaxtraffic.load("river_bridge")
