"""What `check_scheme` says of right and wrong schemes, and what `Problem.build` says of ones that it cannot use."""

from dataclasses import dataclass, replace

import jax
import numpy as np
import pytest

from jaxtraffic import InputError, pdue
from jaxtraffic.pdue.scheme.lax_friedrichs import LaxFriedrichs
from tests.pdue.own_schemes import GlobalLaxFriedrichs, LocalLaxFriedrichs
from tests.pdue.towns import town


@dataclass
class Faulty(GlobalLaxFriedrichs):
    """Each of its numbers plants one fault. Numbers are not compiled in, so all the faults share one kernel."""

    advection: float = 1.0
    square: float = 0.0
    cost: float = 1.0
    mixed_axes: float = 0.0
    right_bar: float = 1.0
    north_bar: float = 1.0

    def alpha(self, first, second, axis):
        return self.viscosity * super().alpha(first, second, axis)

    def flux(self, left, right, densities):
        left, right = (replace(cell, velocity_x=self.advection * cell.velocity_x) for cell in (left, right))
        return super().flux(left, right, densities) + self.square * densities[0] * (densities[0] - 1)

    def hamiltonian(self, cell, neighbours, differences):
        velocity_y = cell.velocity_y + self.mixed_axes * (cell.velocity_x - cell.velocity_y)
        cell = replace(cell, cost_rate=1 + self.cost * (cell.cost_rate - 1), velocity_y=velocity_y)
        return super().hamiltonian(cell, neighbours, differences)

    def flux_transposed(self, *arguments):
        left_bar, right_bar, densities_bar = super().flux_transposed(*arguments)
        return left_bar, {"velocity_x": self.right_bar * right_bar["velocity_x"]}, densities_bar

    def hamiltonian_transposed(self, *arguments):
        *cells_bar, (*others, north_bar) = super().hamiltonian_transposed(*arguments)
        return *cells_bar, (*others, self.north_bar * north_bar)


def verdicts(scheme):
    return [check.verdict for check in pdue.check_scheme(scheme).checks]


def test_a_right_scheme_passes():
    assert verdicts(Faulty()) == ["ok"] * 5


@pytest.mark.slow
def test_transposes_that_are_left_to_jax_are_skipped():
    assert verdicts(LocalLaxFriedrichs()) == ["ok", "ok", "ok", "skipped", "skipped"]


@pytest.mark.parametrize(
    ("fault", "name", "note"),
    [
        ({"courant": 1.02}, "positivity", "shorten the `time_step`"),
        ({"viscosity": 0.9}, "positivity", "add viscosity"),
        ({"advection": 0.5}, "consistency", "the density times velocity_x"),
        ({"square": 1e-3}, "linearity", "not linear in the densities"),
        ({"cost": 0.0}, "pairing", "−cost_rate"),
        ({"advection": 0.999}, "pairing", "terms along x"),
        ({"mixed_axes": 1.0}, "pairing", "terms along y"),
        ({"right_bar": 1 + 1e-6}, "flux adjoint", "cotangent of right.velocity_x"),
        ({"north_bar": -1.0}, "Hamiltonian adjoint", "cotangent of differences[3]"),
    ],
)
def test_a_fault_is_found_and_named(fault, name, note):
    report = pdue.check_scheme(Faulty(**fault))
    assert not report
    (check,) = (check for check in report.checks if check.name == name)
    assert check.verdict == "wrong"
    assert note in check.note


@pytest.mark.parametrize("step", [lambda spacing, speed: 1 / speed, lambda spacing, speed: spacing])
def test_a_time_step_that_leaves_out_the_spacing_or_the_speed_is_found(step):
    class Careless(Faulty):
        def time_step(self, spacing, alpha_x, alpha_y):
            return 0.4 * step(spacing, alpha_x + alpha_y)

    assert verdicts(Careless())[0] == "wrong"


def test_a_derivative_with_respect_to_a_parameter_is_refused():
    with pytest.raises(InputError, match="parameters have no derivative"):
        jax.grad(lambda viscosity: town(scheme=LocalLaxFriedrichs(viscosity=viscosity)))(1.0)


@pytest.mark.slow
def test_a_built_in_scheme_is_checked_too():
    class Wrong(LaxFriedrichs):
        def hamiltonian_transposed(self, *arguments):
            potential_bar, conditions_bar = super().hamiltonian_transposed(*arguments)
            return potential_bar, conditions_bar._replace(speed=-conditions_bar.speed)

    assert verdicts(Wrong()) == ["ok", "ok", "ok", "wrong"]


@pytest.mark.parametrize(
    ("method", "function", "message"),
    [
        ("time_step", lambda *_: -1.0, "`time_step` gives -1"),
        ("flux", lambda self, left, *_: max(left.velocity_x, 0), "`flux`: JAX cannot trace"),
        ("flux", lambda *_: None, "`flux`: .* NoneType in place of a single number"),
        ("hamiltonian", lambda *_: np.ones(4), r"`hamiltonian`: .* shape \(4,\) in place of a single number"),
        ("flux_transposed", lambda *_: ({}, {}), "2 entries in place of a sequence of 3"),
        ("flux_transposed", lambda *_: (0, {}, (0, 0)), "in place of a dictionary"),
        ("flux_transposed", lambda *_: ({"velocity": 0}, {}, (0, 0)), "unknown attribute .*velocity_[xy]"),
    ],
)
def test_a_method_that_gives_the_wrong_thing_is_refused(method, function, message):
    with pytest.raises(InputError, match=message):
        town(scheme=type("Wrong", (LocalLaxFriedrichs,), {method: function})())


@pytest.mark.parametrize(
    ("scheme", "message"), [("godunov", "lax-friedrichs.*upwind"), (LocalLaxFriedrichs, "instance")]
)
def test_what_is_not_a_scheme_is_refused(scheme, message):
    with pytest.raises(InputError, match=message):
        town(scheme=scheme)
