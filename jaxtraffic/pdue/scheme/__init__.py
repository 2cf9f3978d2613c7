"""The finite-difference schemes. Equation numbers in this folder are those of Du et al. (2015), §5.1 to §5.3.

`interface.py` says what a scheme supplies. `lax_friedrichs.py` is the paper's, `upwind.py` is the default, and
`plain.py` takes a user's. `conservation_law.py` and `hamilton_jacobi.py` march with any of them, and `adjoint.py`
transposes both marches. Lengths are in cells and times in steps, so Δx = Δy = Δt = 1.
"""
