"""Each model at its usual size and at ten times that: the whole command from cold, without figures."""

from bench.measuring import cold_run, print_header, print_row

GRID_CITY = "network={{ grid = [{0}, {0}], zones = {1}, seed = 0 }}"
CASES = [
    ("wardrop", "201² nodes, 2 origins", "river-bridge", "grid.spacing=0.005"),
    ("wardrop", "641² nodes", "river-bridge", "grid.spacing=0.0015625"),
    ("wardrop", "1001² nodes, 1 origin", "one-pair", "grid.spacing=0.001"),
    ("pdue", "140 × 100 cells", "one-centre"),
    ("pdue", "448 × 320 cells", "one-centre", "grid.spacing=0.078125"),
    ("assignment", "30² nodes, 100 zones", "grid-city", GRID_CITY.format(30, 100)),
    ("assignment", "95² nodes, 316 zones", "grid-city", GRID_CITY.format(95, 316)),
    ("ctm", "256 starts", "ten-cell-incident", "solver.curve_points=0"),
    ("ctm", "2,560 starts", "ten-cell-incident", "solver.curve_points=0", "solver.starts=2560"),
]


def main() -> None:
    print_header("model", "size", "iterations", "solve, s", "peak, GB", "estimate, GB")
    for model, size, *arguments in CASES:
        found, peak, _ = cold_run(*arguments, plots=False)
        memory = f"{peak / 1e9:.2f}", f"{found['estimated_bytes'] / 1e9:.2f}"
        print_row([model, size, found["iterations"], f"{found['seconds']:.0f}", *memory])
