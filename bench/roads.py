"""Cities from roads: the continuum's equilibrium beside the network's own, and whole commands from cold."""

import json
import tempfile
from pathlib import Path

from bench.measuring import cold_run, print_header, print_row, public_data

# Each network has its spacings, in the unit of its links' lengths.
NETWORKS = {
    "tntp/Chicago-Sketch": ("mi", 2, 1),
    "gmns/Anaheim": ("m", 1000, 400),
    "tntp/Berlin-Friedrichshain": ("m", 100),
}
SCALES = 1, 1.5


def main() -> None:
    errors = (f"{name} at {scale:g} ×" for scale in SCALES for name in ("Total cost", "Mean trip"))
    print_header("Network", "Spacing", "Nodes", "Mean trip at free flow", *errors, "Seconds", "GB")
    for name, (unit, *spacings) in NETWORKS.items():
        if (roads := public_data(name)) is None:
            continue
        for spacing in spacings:
            with tempfile.TemporaryDirectory() as folder:
                scenario = Path(folder) / "city.toml"
                keys = f"roads = {json.dumps(str(roads))}\ngrid.spacing = {spacing}\nsolver.tolerance = 1e-4\n"
                scenario.write_text(f'model = "wardrop"\n{keys}')
                runs = [cold_run(scenario, f"demand_scale={scale}") for scale in SCALES]
            first, peak, elapsed = runs[0]
            row = [roads.name, f"{spacing} {unit}", "{} × {}".format(*first["nodes"])]
            row.append(f"{first['free_flow_trip_error']:.1%}")
            for summary, _, _ in runs:
                row += [f"{summary['total_cost_error']:+.1%}", f"{summary['mean_trip_error']:.1%}"]
            print_row([*row, f"{elapsed:.0f}", f"{peak / 1e9:.1f}"])
