"""The shortest paths, the paths in use and the derivative of the deterministic (Wardrop) equilibrium, §2 of the paper.

Their flows and costs are over *elements*, of which paths are made: first the class arcs and then, if the demand is
elastic, the paper's no-trip arc of each trip. With neither classes nor turns, the class arcs are the links.

A cost depends on the sum of the flows along its link. So the line searches and Newton's steps work on those *totals*,
which are over the links and then the no-trip arcs.
"""
