"""Benchmarks, warm and on one core. Importing this package pins the process, before JAX starts its threads."""

import os

if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
os.environ["JAX_ENABLE_X64"] = "1"
