"""The loading, the shared iteration and the derivative of the Markovian traffic equilibrium, §3 of the paper."""
