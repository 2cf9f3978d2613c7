"""What every model stands on: the solver loop, precision, memory, quadrature and extrapolation."""
