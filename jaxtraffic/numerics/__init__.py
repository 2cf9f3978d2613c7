"""Numerical methods and array helpers that know nothing of traffic models, devices or files."""
