import resource
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray

import jaxtraffic
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.io import pieces
from jaxtraffic.io.pieces import Stream
from jaxtraffic.io.results import reading as results
from jaxtraffic.io.results.solutions import scenario_report
from jaxtraffic.io.results.writing import save_report
from tests.plot.test_wardrop import TOWN
from tests.stored.cases import STORED


@pytest.mark.parametrize("limit", [8, 100, 500, 10**6])
@pytest.mark.parametrize("axes", [(), (0,), (-2,), (-1,)])
def test_the_pieces_are_small_and_in_order_however_the_array_is_divided(axes, limit, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", limit)
    values = np.arange(3.0 * 2 * 6 * 3).reshape(3, 2, 6, 3)
    array = Hardware.of(3).distribute(jax.device_put(values), axes)
    assert array.addressable_shards[0].data.size == values.size // (3 if axes else 1)
    found = [piece for _, piece in Stream.of(array).pieces]
    assert max(piece.nbytes for piece in found) <= limit
    np.testing.assert_array_equal(np.concatenate([piece.ravel() for piece in found]), values.ravel())
    np.testing.assert_array_equal(Stream.of(array, component=1).read(), values[:, 1])


@pytest.fixture(scope="module", params=["wardrop", pytest.param("pdue", marks=pytest.mark.slow)])
def solved(request):
    scenario = jaxtraffic.load(*{"wardrop": ["river-bridge", TOWN], "pdue": [STORED / "pdue.toml"]}[request.param])
    return scenario, scenario.solve()


def test_a_result_that_is_written_in_pieces_is_the_same_and_is_drawn_from_the_disk(solved, tmp_path, monkeypatch):
    save_report(scenario_report(*solved, {}, []), tmp_path / "whole")
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1000)
    report = scenario_report(*solved, {}, [])
    assert len(report.streamed) >= 3
    save_report(report, tmp_path / "pieces")
    xarray.testing.assert_identical(*(jaxtraffic.open_result(tmp_path / name) for name in ("pieces", "whole")))

    monkeypatch.setattr(results, "MAX_LOADED_BYTES", 0)
    with results.open_lazily(tmp_path / "pieces") as dataset:
        assert all(figure.axes for figure in jaxtraffic.figures(dataset).values())
        assert not any(dataset[name].variable._in_memory for name in report.streamed)


def test_a_disk_that_fills_between_two_pieces_gives_an_error_and_leaves_the_earlier_result(
    solved, tmp_path, monkeypatch
):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1000)
    save_report(scenario_report(*solved, {}, []), tmp_path)
    before = {file.name: file.read_bytes() for file in Path(tmp_path).iterdir()}
    report, limits = scenario_report(*solved, {}, []), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(report.dataset.to_netcdf(engine="h5netcdf")) + 100, limits[1]))
    try:
        with pytest.raises(OSError, match="File too large"):
            save_report(report, tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
