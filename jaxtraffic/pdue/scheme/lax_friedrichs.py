"""The global Lax–Friedrichs (Lax-Friedrichs) scheme of Du et al. (2015), §5.2 and §5.3.

To try another flux, change it here, and change the numerical Hamiltonian to match: `interface.Scheme` states the two
conditions that they must meet. The adjoint needs no change, and `tests/pdue/scheme/test_adjoint.py` checks that.
"""

from jax import Array

from jaxtraffic.grid.neighbours import Neighbours
from jaxtraffic.pdue.scheme.interface import FaceSide, Hamiltonian, Scheme


def lax_friedrichs_flux(left: FaceSide, right: FaceSide, alpha: Array) -> Array:
    """Return the Lax–Friedrichs numerical flux across a face: f̂ of (53) along x, and ĝ of (54) along y."""
    return (left.flux + right.flux - alpha * (right.density - left.density)) / 2


def lax_friedrichs_hamiltonian(hamiltonian: Hamiltonian, differences: Neighbours, alpha: Array) -> Array:
    """Return the Lax–Friedrichs numerical Hamiltonian Ĥ(u⁻, u⁺, v⁻, v⁺) of (62)."""
    u_minus, u_plus, v_minus, v_plus = differences
    alpha_x, alpha_y = alpha
    dissipation = (alpha_x * (u_plus - u_minus) + alpha_y * (v_plus - v_minus)) / 2
    return hamiltonian((u_minus + u_plus) / 2, (v_minus + v_plus) / 2) - dissipation


# The scheme is monotone up to a Courant number of 1. At 0.83, a sixth of a cell's vehicles stay in it during a step, so
# a cell beside a centre has some left for the centre's sink.
LAX_FRIEDRICHS = Scheme(lax_friedrichs_flux, lax_friedrichs_hamiltonian, courant_number=0.83)
