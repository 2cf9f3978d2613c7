"""The methods and the derivative of the deterministic (Wardrop) equilibrium, §2 of the paper.

Their flows and costs are over *elements*, of which paths are made: first the links and then, if the demand is elastic,
the paper's no-trip arc of each trip.
"""
