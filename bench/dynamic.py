"""The marches of the dynamic equilibrium against the same scheme in vectorised C, and its methods, in float32."""

import ctypes
import shutil
import subprocess
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxtraffic
from bench.measuring import print_header, print_row, race
from jaxtraffic import pdue
from jaxtraffic.core.fields import layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.pdue.discretisation import discretise_level
from jaxtraffic.pdue.scheme.conservation_law import solve_conservation_law
from jaxtraffic.pdue.scheme.discrete_problem import DiscreteProblem
from jaxtraffic.pdue.scheme.hamilton_jacobi import solve_hamilton_jacobi

FLAGS = ["-O3", "-march=native", "-ffast-math", "-fopenmp-simd", "-shared", "-fPIC"]
ARRAYS = ("reachable", "sink", "speed", "source", "entry_cost")


class CityInC(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int) for name in ("cells", "row", "intervals", "steps")),
        *((name, ctypes.c_float) for name in ("along_x", "along_y", "critical", "capacity")),
        *((name, ctypes.c_void_p) for name in ("xx", "yy", "to_east", "to_north", *ARRAYS, "profile")),
    )


def marches_in_c(folder: str) -> ctypes.CDLL:
    library = Path(folder) / "dynamic.so"
    subprocess.run(["cc", *FLAGS, Path(__file__).with_suffix(".c"), "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


def march(
    function: ctypes._CFuncPtr, discrete: DiscreteProblem, given: np.ndarray, known_end: np.ndarray
) -> np.ndarray:
    level, snapshots = discrete.level, np.repeat(known_end[None], len(given), axis=0)
    assert level.directions.xx.shape == (3,)
    arrays = [
        level.directions.xx,
        level.directions.yy,
        *discrete.packed_faces,
        *(getattr(discrete, name) for name in ARRAYS),
        level.profile,
    ]
    sizes = known_end.size, discrete.grid.row_length, *level.profile.shape[:2]
    in_c = CityInC(
        *sizes,
        *level.alpha,
        discrete.law.critical_density,
        discrete.law.capacity,
        *(array.ctypes.data for array in arrays),
    )
    scratch = np.zeros(9 * known_end.size, np.float32)
    function(ctypes.byref(in_c), *(ctypes.c_void_p(array.ctypes.data) for array in (given, snapshots, scratch)))
    return snapshots


def against_c(library: ctypes.CDLL) -> None:
    print_header("march", "cells", "C, ns a cell and step", "ours", "ratio")
    for spacing in 0.25, 0.125:
        problem = jaxtraffic.load("one-centre", {"grid.spacing": spacing}).problem
        # The peer has no queues at the origins, so the demand must fit even on the routes of free flow.
        problem = replace(problem, demand=problem.demand / 2)
        level = layout_of(problem).finest
        discrete = discretise_level(without_layout(problem), level, level.is_open, Hardware())
        forward, backward = (
            jax.jit(lambda *given: solve_conservation_law(*given)[0].density),
            jax.jit(solve_hamilton_jacobi),
        )
        potential = discrete.terminal_potential[None].repeat(len(problem.times), axis=0)
        density = discrete.with_initial_density(forward(discrete, potential))
        potential, host = backward(discrete, density), jax.device_get(discrete)
        for name, ours, theirs in [
            (
                "conservation law",
                partial(forward, discrete, potential),
                partial(march, library.forward, host, np.asarray(potential), host.initial_density),
            ),
            (
                "potential",
                partial(backward, discrete, density),
                partial(march, library.backward, host, np.asarray(density), host.terminal_potential),
            ),
        ]:
            found = np.asarray(ours())
            assert np.linalg.norm(theirs()[-len(found) :] - found) < 1e-3 * np.linalg.norm(found)
            times = 1e9 * np.array(race(theirs, ours, rounds=7)) / (problem.is_open.size * level.profile.size)
            cells = " × ".join(map(str, problem.grid.shape))
            print_row([name, cells, *(f"{value:.2f}" for value in (*times, times[1] / times[0]))])


def methods() -> None:
    print_header("one-centre, 140 × 100", "iterations", "residual", "gap", "warm, s")
    problem = jaxtraffic.load("one-centre").problem
    tasks = {
        "anderson": partial(pdue.solve, problem),
        "anderson, by the angle table": jaxtraffic.load("one-centre", {"speed.angle_table": True}).solve,
        "msa": partial(pdue.solve, problem, method="msa"),
    }
    for name, task in tasks.items():
        found = []
        (seconds,) = race(lambda task=task, found=found: found.append(task()), rounds=1)
        errors = (f"{float(error):.0e}" for error in (found[0].criterion_value, found[0].gap))
        print_row([name, int(found[0].iterations), *errors, f"{seconds:.1f}"])


def main() -> None:
    if shutil.which("cc"):
        with tempfile.TemporaryDirectory() as folder:
            against_c(marches_in_c(folder))
    else:
        print("\nSkipped the comparison with C: there is no compiler named cc.")
    with warnings.catch_warnings(action="ignore"):  # the table shows that MSA does not converge
        methods()
