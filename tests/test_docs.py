import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import jaxtraffic

ROOT = Path(__file__).parent.parent


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page, "python")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_run_without_an_error_or_a_warning(page):
    exec("\n".join(blocks(page, "python")), {})


def test_the_readmes_scenario_loads(tmp_path):
    (tmp_path / "city.toml").write_text(*blocks(ROOT / "README.md", "toml"))
    (tmp_path / "trips.csv").write_text("origin_x,origin_y,destination_x,destination_y,volume\n5,5,30,20,900\n")
    Image.fromarray(~np.tri(300, 400, -280, bool)).save(tmp_path / "map.png")
    assert jaxtraffic.load(tmp_path / "city.toml").problem.grid.shape == (161, 121)
