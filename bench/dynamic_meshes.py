"""Dynamic equilibria on refined meshes: the whole command from cold, with figures, in float32."""

from bench.measuring import cold_run, print_header, print_row

FINE = "grid.spacing=0.125"
IN_METRES_AND_SECONDS = (
    "horizon=25200",
    "value_of_time=0.025",
    "grid={ size = [35e3, 25e3], spacing = 125 }",
    "fields.distance=hypot(x - 6e3, y - 10e3) / 1e3",
    "speed.free=30 / 3.6 * (1 + 0.004 * distance)",
    "speed.congestion=exp(-rho**2 / 32e-6) - exp(-1e-4 / 32e-6) * rho / 1e-2",
    "speed.jam_density=1e-2",
    "groups.0.destination.disc=[6e3, 10e3, 1.5e3]",
    "groups.0.demand=1200 / 3.6e9 * (1 - 0.01 * distance)",
    "groups.0.profile=[[0, 0], [3600, 1], [7200, 1], [10800, 0.2], [18000, 0.2], [18000, 0]]",
)
CASES = [
    *(("one centre", "one-centre", f"grid.spacing={35 / cells}") for cells in (70, 140, 280, 420)),
    ("twice the snapshots", "one-centre", FINE, "snapshots=168"),
    ("in metres and seconds", "one-centre", *IN_METRES_AND_SECONDS),
    ("a radius of 1 km", "one-centre", FINE, "groups.0.destination.disc.2=1.0"),
    ("two centres", "two-centres", FINE),
]


def main() -> None:
    print_header("case", "cells", "iterations", "objective", "peak density", "gap", "solve, s", "peak, GB")
    for name, *arguments in CASES:
        found, peak, _ = cold_run(*arguments)  # which fails unless the run converges
        figures = f"{found['objective']:.5e}", f"{found['peak_density']:.5g}", f"{found['gap']:.0e}"
        cells = " × ".join(map(str, found["cells"]))
        print_row([name, cells, found["iterations"], *figures, f"{found['seconds']:.0f}", f"{peak / 1e9:.2f}"])
