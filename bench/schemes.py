"""The two schemes of the dynamic equilibrium: the time of a step, and the error of the cost against the seconds."""

import warnings
from functools import partial

import jax
import numpy as np

from bench.cities import CITIES, city
from bench.measuring import print_header, print_row, race, seconds
from jaxtraffic import pdue
from jaxtraffic.core.fields import layout_of, without_layout
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.pdue.discretisation import discretise_level
from jaxtraffic.pdue.scheme.conservation_law import solve_conservation_law
from jaxtraffic.pdue.scheme.hamilton_jacobi import solve_hamilton_jacobi

SCHEMES = "lax-friedrichs", "upwind"
# The first three are from `python -m bench limits`. The last is the finest in time of `python -m bench dynamic_meshes`.
LIMITS = {"slow stretch": 47_475, "fast road": 206_500, "two bridges": 353_000, "one centre": 1.6228e8}
# The cells per km, for each of the schemes.
GRIDS = {
    "slow stretch": ((4, 16, 32), (2, 4, 8)),
    "fast road": ((2, 4, 8, 12), (2, 4)),
    "two bridges": ((2, 4, 8), (2, 4, 8)),
    "one centre": ((2, 4, 8), (2, 4)),
}
TARGET = 0.05


@jax.jit
def both_marches(discrete, potential):
    return solve_hamilton_jacobi(
        discrete, discrete.with_initial_density(solve_conservation_law(discrete, potential)[0].density)
    )


def steps() -> None:
    print_header("city", "cells", "Lax–Friedrichs, ns a cell and step", "upwind", "ratio")
    for name in CITIES:
        tasks, counts = [], []
        for scheme in SCHEMES:
            problem = city(name, scheme, 16 if name == "slow stretch" else 4)
            level = layout_of(problem).finest
            discrete = discretise_level(without_layout(problem), level, level.is_open, Hardware())
            potential = discrete.terminal_potential[None].repeat(len(problem.times), axis=0)
            tasks.append(partial(both_marches, discrete, potential))
            counts.append(level.is_open.size * level.profile.size)
        times = 1e9 * np.array(race(*tasks, rounds=15)) / counts
        cells = " × ".join(map(str, problem.grid.shape))
        print_row([name, cells, *(f"{value:.2f}" for value in (*times, times[1] / times[0]))])


def error_and_seconds(name: str, scheme: str, cells_per_km: int) -> tuple[float, float]:
    problem, found = city(name, scheme, cells_per_km), []
    pdue.solve(problem, tolerance=1e3)  # This compiles every kernel.
    elapsed = seconds(lambda: found.append(pdue.solve(problem)))
    (solution,) = found
    assert solution.converged
    error = float(solution.objective) / LIMITS[name] - 1
    figures = int(solution.iterations), f"{float(solution.objective):.6g}", f"{error:+.1%}", f"{elapsed:.3g}"
    print_row([name, scheme, f"1/{cells_per_km}", *figures])
    return abs(error), elapsed


def seconds_to_target(runs: list[tuple[float, float]]) -> float:
    """Return the seconds at an error of `TARGET`, by a power law between two runs; at least those of the first run."""
    errors, times = np.log(runs[::-1]).T
    return float(np.exp(np.interp(np.log(TARGET), errors, times, left=np.nan)))


def main() -> None:
    with warnings.catch_warnings(
        action="ignore", category=UserWarning
    ):  # The table shows the errors that they warn of.
        steps()
        print_header("city", "scheme", "spacing, km", "iterations", "cost", "error", "warm, s")
        runs = {
            name: [
                [error_and_seconds(name, scheme, n) for n in own] for scheme, own in zip(SCHEMES, grids, strict=True)
            ]
            for name, grids in GRIDS.items()
        }
    print_header("city", f"seconds to an error of {TARGET:.0%}, Lax–Friedrichs", "upwind", "ratio")
    for name in "slow stretch", "fast road":
        theirs, ours = map(seconds_to_target, runs[name])
        print_row([name, f"{theirs:.3g}", f"{ours:.3g}", f"{theirs / ours:.0f}"])
