"""Scenario files: their keys, and the grids, fields and places that they describe."""
