"""Estimate a program's time on an H100 from what XLA compiles for one. No GPU is needed."""
