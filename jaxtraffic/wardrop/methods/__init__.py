"""The methods that minimise the dual objective J. `solver.METHODS` lists them by name."""
