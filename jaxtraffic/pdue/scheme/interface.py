"""What a scheme must supply: a numerical flux and a numerical Hamiltonian, both as formulas for a single cell."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxtraffic.grid.neighbours import Neighbours

# This is H(Φ_x, Φ_y) of (58), for the speed and the discomfort that each cell has in the present time step.
Hamiltonian = Callable[[Array, Array], Array]


class FaceSide(NamedTuple):
    """The cell on one side of a face.

    Attributes:
        density: The group's density ρ.
        flux: The component of its flux ρ v across the face: f(ρ) for a face normal to x, and g(ρ) for one normal to y.
    """

    density: Array
    flux: Array


class Scheme(NamedTuple):
    """A discretisation of the conservation law and of the Hamilton–Jacobi equation.

    Both functions must act entry by entry, and be differentiable by JAX. They see no walls and no neighbours beyond
    their arguments: the marches close the faces, and `adjoint.py` differentiates whichever functions are given here.

    The adjoint is right for any such functions. The equilibrium is meaningful only if they meet two more conditions,
    which the solver does not check and `tests/pdue/scheme/test_steps.py` does:

    1. The flux keeps the density from going negative at the Courant number, as a monotone flux does.
    2. The two are a pair: with the speeds and directions held fixed, the potential's step is the transpose of the
       density's. Only then is φ the cost that the scheme's vehicles really pay. A flux that has such a Hamiltonian is
       linear in the two `FaceSide`s, since the Hamiltonian is given no density.

    Attributes:
        numerical_flux: Takes the `FaceSide` to the west or the south of a face, the one to its east or north, and the
            largest wave speed α along that axis. Returns the flux across the face towards the east or the north.
        numerical_hamiltonian: Takes the `Hamiltonian`, the one-sided differences (u⁻, u⁺, v⁻, v⁺) and (α^x, α^y).
            Returns Ĥ.
        courant_number: The value of Δt (α^x + α^y) / Δx by which the time step is chosen.
    """

    numerical_flux: Callable[[FaceSide, FaceSide, Array], Array]
    numerical_hamiltonian: Callable[[Hamiltonian, Neighbours, Array], Array]
    courant_number: float
