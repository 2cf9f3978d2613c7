"""The loading, the methods and the derivative of the Markovian traffic equilibrium, §3 of the paper."""
