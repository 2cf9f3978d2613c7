"""The finite-difference scheme of Du et al. (2015), §5.1 to §5.3. Equation numbers in this folder are that paper's.

`lax_friedrichs.py` holds the numerical flux and the numerical Hamiltonian. `conservation_law.py` and
`hamilton_jacobi.py` march with them, and `adjoint.py` transposes both marches. Lengths are in cells and times in steps,
so Δx = Δy = Δt = 1.
"""
