import subprocess
import sys

import pytest

import jaxtraffic

EDGE = {"matplotlib", "pydantic", "typer", "rich", "xarray", "h5py", "PIL"}


def imported_by(*arguments):
    done = subprocess.run([sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True)
    return {line.rsplit("|", 1)[-1].strip() for line in done.stderr.splitlines()}


def test_a_model_loads_nothing_of_the_edge_and_changes_no_setting():
    code = "import jax; before = dict(jax.config.values); from jaxtraffic import assignment, ctm, pdue, wardrop; "
    code += "assert before.items() <= jax.config.values.items()"
    modules = imported_by("-c", code)
    assert "optax" in modules
    assert not modules & EDGE


@pytest.mark.parametrize("argument", ["--help", "--version", "examples"])
def test_quick_commands_do_not_import_jax(argument):
    modules = imported_by("-m", "jaxtraffic", argument)
    assert "typer" in modules
    assert "jax" not in modules


def test_the_public_names():
    """Each is kept for good, so a change here is a decision."""
    public = {name: getattr(getattr(jaxtraffic, name), "__all__", None) for name in jaxtraffic.__all__}
    assert public == {
        **dict.fromkeys(["ConvergenceWarning", "InputError", "InputWarning", "Progress", "Scenario", "Status"]),
        **dict.fromkeys(["Checkpoints", "GradientReport", "check_gradient", "load", "open_result"]),
        **dict.fromkeys(["figures", "save", "to_dataset", "to_frames", "City", "city_from_roads"]),
        "assignment": [
            "ExpectedMinimum",
            "Logit",
            "Probit",
            "Problem",
            "Solution",
            "VehicleClass",
            "akcelik",
            "bpr",
            "conical",
            "plain_od_cost",
            "solve",
        ],
        "ctm": [
            *["Background", "Incident", "Origin", "Problem", "Solution", "Split", "Traffic", "Trip"],
            *["objective", "plain_simulate", "simulate", "solve", "with_baseline"],
        ],
        "eikonal": ["distance", "geodesics", "plain_distance", "subgradient_marching"],
        "grid": ["AnyOf", "Box", "Disc", "Grid", "Line", "Polygon"],
        "network": ["Network"],
        "pdue": [
            "SCHEMES",
            "Cell",
            "Entrance",
            "Group",
            "Problem",
            "Scheme",
            "Solution",
            "Trajectories",
            "check_scheme",
            "march_density",
            "march_potential",
            "plain_march_density",
            "plain_march_potential",
            "solve",
        ],
        "wardrop": ["District", "Problem", "Solution", "solve"],
    }
