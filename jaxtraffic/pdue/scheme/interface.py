"""What a scheme must supply: a numerical flux and a numerical Hamiltonian, both as formulas for a single cell."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxtraffic.grid.neighbours import Neighbours

# This is H(Φ_x, Φ_y), (58), in the present traffic.
Hamiltonian = Callable[[Array, Array], Array]


class FaceSide(NamedTuple):
    """The cell on one side of a face.

    Attributes:
        density: The group's density ρ.
        flux: The component of its flux ρ v across the face: f(ρ) for a face along x, and g(ρ) for one along y.
    """

    density: Array
    flux: Array


class Scheme(NamedTuple):
    """A discretisation of the conservation law and of the Hamilton–Jacobi equation.

    Both functions must act entry by entry, and be differentiable by JAX. They see no walls and no neighbours beyond
    their arguments: the marches close the faces, and `adjoint.py` differentiates whichever functions are given here.

    The two should be a pair, in that the potential's step is the transpose of the density's when the velocity is held
    fixed. Only then is φ the cost that the scheme's vehicles really pay. `jaxtraffic check` tests this.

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
