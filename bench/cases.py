"""Problems on public data that several benchmarks use."""

from pathlib import Path

import jaxtraffic
from jaxtraffic import wardrop

CHICAGO = {"toll_factor": 0.02, "distance_factor": 0.04}
CHICAGO_LOGIT = CHICAGO | {"through_zones": False, "choice.beta": 2.0}


def chicago_continuum(folder: Path) -> wardrop.Problem:
    grid = {"size": [162, 209], "spacing": 1, "mask": str(folder / "mask.png")}
    changes = {"grid": grid, "trips": str(folder / "demand.csv"), "cost": "1 + 0.02 * sqrt(intensity)"}
    return jaxtraffic.load("one-pair", changes).problem
