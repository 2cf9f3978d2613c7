"""Benchmarks, warm and on one core. Importing this package pins the process, before JAX starts its threads."""

import os

ALL_CORES = os.sched_getaffinity(0) if hasattr(os, "sched_setaffinity") else None
if ALL_CORES:
    os.sched_setaffinity(0, {min(ALL_CORES)})
os.environ["JAX_ENABLE_X64"] = "1"
# Or this process would leave no room on a GPU for the commands that it starts.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
