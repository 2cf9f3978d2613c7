"""The methods that solve the fixed-point problem φ = f(φ), (46) of Du et al. (2015)."""
