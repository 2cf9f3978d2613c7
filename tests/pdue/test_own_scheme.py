"""Solves with a user's scheme. The tests of two groups, of derivatives and of reactive drivers use such schemes too."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtraffic
from jaxtraffic import InputError, Status, pdue
from jaxtraffic.core.fields import layout_of
from tests.pdue.own_schemes import CellTransmission, LocalLaxFriedrichs
from tests.pdue.towns import solved_town, town, twin_town, village


@pytest.mark.parametrize("name", ["lax-friedrichs", "upwind"])
def test_a_built_in_scheme_is_the_same_under_a_new_name(name, monkeypatch):
    monkeypatch.setitem(pdue.SCHEMES, "mine", pdue.SCHEMES[name])
    original, *renamed = (
        layout_of(town(scheme=own)) for own in (name, "mine", replace(pdue.SCHEMES[name], name="mine"))
    )
    for layout in renamed:
        assert layout.setup.scheme.name == "mine"
        assert layout.setup.scheme.fingerprint() == original.setup.scheme.fingerprint()
        jax.tree.map(
            np.testing.assert_array_equal, replace(layout.finest, scheme=None), replace(original.finest, scheme=None)
        )


def test_a_scenario_may_name_a_scheme_that_was_entered_in_the_table(monkeypatch):
    monkeypatch.setitem(pdue.SCHEMES, "local", LocalLaxFriedrichs(courant=0.4))
    own, papers = (
        jaxtraffic.load("one-centre", {"grid.spacing": 1.0} | own).problem for own in ({"scheme": "local"}, {})
    )
    assert own.time_step == pytest.approx(papers.time_step * 0.4 / 0.83, rel=0.1)


def test_another_dtype_than_that_for_which_the_scheme_was_read_is_refused():
    problem = town(scheme=LocalLaxFriedrichs())
    with pytest.raises(InputError, match="the demand is in float32, and your scheme was read for float64"):
        pdue.solve(replace(problem, demand=np.asarray(problem.demand, np.float32)))


@pytest.mark.slow
def test_a_checkpoint_resumes_with_the_same_formulas_and_with_no_others(tmp_path):
    class Renamed(LocalLaxFriedrichs):
        pass

    class Changed(LocalLaxFriedrichs):
        def alpha(self, first, second, axis):
            return self.viscosity * jnp.hypot(*(getattr(cell, f"wave_speed_{axis}") for cell in (first, second)))

    scheme = LocalLaxFriedrichs()
    problem = twin_town(scheme=scheme)
    path = tmp_path / "own.npz"
    with pytest.warns(jaxtraffic.ConvergenceWarning):
        pdue.solve(problem, checkpoints=jaxtraffic.Checkpoints(path, every=0), max_iterations=3)
    checkpoints = jaxtraffic.Checkpoints(path, resume=True)
    scheme.viscosity = 1.1
    for other in scheme, Changed(), "lax-friedrichs":
        with pytest.raises(InputError, match="differs in scheme"):
            pdue.solve(twin_town(scheme=other), checkpoints=checkpoints)
    seen = []
    resumed = pdue.solve(twin_town(scheme=Renamed()), checkpoints=checkpoints, progress=seen.append)
    assert seen[0].iterations >= 3
    np.testing.assert_array_equal(
        resumed.density, pdue.solve(problem).density
    )  # It has kept the scheme as it was built.


def test_a_solution_with_a_negative_density_is_refused():
    with pytest.raises(InputError, match=r"density becomes negative.*check_scheme"):
        pdue.solve(twin_town(scheme=LocalLaxFriedrichs(viscosity=0.8)))


@pytest.mark.slow
def test_an_upwind_scheme_gives_nearly_the_built_in_ones_cost_by_both_methods_and_is_saved(tmp_path):
    solution = pdue.solve(town(scheme=CellTransmission()))
    assert solution.objective == pytest.approx(float(solved_town("upwind").objective), rel=0.03)
    averaged = pdue.solve(solution.problem, method="msa", start=solution)
    assert averaged.objective == pytest.approx(float(solution.objective), rel=1e-4)
    jaxtraffic.save(solution, tmp_path / "result")
    result = jaxtraffic.open_result(tmp_path / "result")
    assert result.attrs["scheme"] == "CellTransmission"
    assert np.isfinite(result["vehicle_arrival"]).all()
    flow = (result["density"] * result["velocity_x"]).sel(x=8.25).sum("y").integrate("time")
    assert -0.5 * flow.item() == pytest.approx(450 * 0.75 * 4 * 9, rel=0.02)  # These are the trips from further east.


@pytest.mark.slow
def test_a_batch_under_jit_equals_single_solves_and_marks_a_bad_member():
    problem = village(scheme=LocalLaxFriedrichs(), direction=None)

    def solve(scale):
        found = pdue.solve(replace(problem, demand=scale * problem.demand), tolerance=1e-8)
        return found.objective, found.status

    objectives, statuses = jax.jit(jax.vmap(solve))(jnp.array([1.0, 0.5, -1.0]))
    np.testing.assert_allclose(objectives[:2], [solve(1.0)[0], solve(0.5)[0]], rtol=1e-7)
    assert statuses.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID]
