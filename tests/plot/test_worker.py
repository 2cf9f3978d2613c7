import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import jaxtraffic
from jaxtraffic.io.folders.ownership import RECORD_FILE
from jaxtraffic.plot import worker
from jaxtraffic.plot.saving import result_figures, save_figures

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there is no worker")


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.setattr(worker, "_process_count", lambda: 2)
    shutil.copy(Path(__file__).parents[1] / "stored/ctm.nc", tmp_path / "result.nc")
    return jaxtraffic.open_result(tmp_path)


def test_the_worker_draws_what_the_command_itself_would(stored, tmp_path, monkeypatch):
    names = save_figures(result_figures(stored), tmp_path / "own")
    monkeypatch.delattr(worker, "save_figures")
    with worker.figure_worker() as draw:
        assert draw(tmp_path) == names
    for name in names:
        with Image.open(tmp_path / name) as drawn, Image.open(tmp_path / "own" / name) as own:
            np.testing.assert_array_equal(drawn, own)


def test_the_command_draws_if_the_worker_fails(stored, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    with worker.figure_worker() as draw:
        names = draw(tmp_path)
    assert "convergence.png" in names
    assert {file.name for file in tmp_path.iterdir() if file.stat().st_size} == {"result.nc", RECORD_FILE, *names}
