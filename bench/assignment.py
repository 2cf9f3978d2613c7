"""Deterministic assignment. AequilibraE runs bi-conjugate Frank–Wolfe; its time is that of `execute` alone."""

import logging
import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas

import jaxtraffic
from bench.measuring import cold_run, print_header, print_row, public_data, race
from jaxtraffic import assignment

CHICAGO = {"toll_factor": 0.02, "distance_factor": 0.04}
LARGE = {"Berlin-Center": 1e-8, "Winnipeg-Asymmetric": 1e-6, "Terrassa-Asymmetric": 1e-6, "Hessen-Asymmetric": 1e-6}
# AequilibraE refuses a free-flow time of 0, which Chicago's connectors have.
LEAST_TIME = 1e-8


def aequilibrae(problem: assignment.Problem, gap: float) -> tuple[float, np.ndarray]:
    """Its seconds and its link flows, for a network whose zones are its first nodes, and passable."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import Graph, TrafficAssignment, TrafficClass

    logging.getLogger("aequilibrae").setLevel(logging.ERROR)
    network, columns = problem.network, {name: np.array(values) for name, values in problem.parameters.items()}
    zones = np.arange(1, problem.destinations.max() + 1)
    ends = {"a_node": network.node_id[network.from_node], "b_node": network.node_id[network.to_node]}
    columns |= {
        "free_flow_time": np.maximum(columns["free_flow_time"], LEAST_TIME),
        "fixed": np.array(problem.fixed_cost),
    }
    graph = Graph()
    graph.network = pandas.DataFrame({"link_id": network.link_id, "direction": 1, **ends, **columns})
    graph.prepare_graph(zones)
    graph.set_graph("free_flow_time")
    graph.set_blocked_centroid_flows(False)

    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(zones), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = zones
    matrix.matrices[:] = 0
    matrix.matrices[problem.origins - 1, problem.destinations - 1, 0] = problem.demand
    matrix.computational_view(["trips"])
    cars = TrafficClass("car", graph, matrix)
    cars.set_fixed_cost("fixed")

    run = TrafficAssignment()
    run.set_classes([cars])
    run.set_vdf("BPR")
    run.set_vdf_parameters({"alpha": "b", "beta": "power"})
    run.set_capacity_field("capacity")
    run.set_time_field("free_flow_time")
    run.set_algorithm("bfw")
    run.set_cores(1)
    run.max_iter, run.rgap_target = 10_000, gap
    started = time.perf_counter()
    run.execute(log_specification=False)
    return time.perf_counter() - started, run.results()["PCE_tot"].loc[network.link_id].to_numpy()


def against_aequilibrae(folder: Path) -> None:
    problem = jaxtraffic.load(folder, CHICAGO).problem
    cases = [("newton", 1e-6), ("newton", 1e-10), ("frank-wolfe", 1e-6)]
    solves = [partial(assignment.solve, problem, method=method, tolerance=gap) for method, gap in cases]
    theirs, flow = aequilibrae(problem, 1e-6)
    times = race(*solves[:2], rounds=7) + race(solves[2], rounds=1)
    ours = solves[1]()
    np.testing.assert_array_less(np.linalg.norm(flow - ours.flow), 1e-3 * np.linalg.norm(flow))

    print_header("Chicago-Sketch", "gap", "seconds", "times faster than AequilibraE")
    print_row(["AequilibraE", "1e-06", f"{theirs:.3g}", "1"])
    for (method, gap), seconds in zip(cases, times, strict=True):
        print_row([method, f"{gap:g}", f"{seconds:.3g}", f"{theirs / seconds:.3g}"])
    *_, seconds = cold_run(folder, "solver.tolerance=1e-10", *(f"{key}={value}" for key, value in CHICAGO.items()))
    print_row(["the whole command from cold, with figures", "1e-10", f"{seconds:.3g}", f"{theirs / seconds:.3g}"])


def large_networks(data: Path) -> None:
    print_header("network", "nodes", "pairs", "gap", "iterations", "warm, s", "whole command from cold, s", "peak, GB")
    for name, gap in LARGE.items():
        problem = jaxtraffic.load(data / name).problem
        (warm,) = race(partial(assignment.solve, problem, tolerance=gap), rounds=1)
        summary, peak, cold = cold_run(data / name, f"solver.tolerance={gap}")
        sizes = [f"{summary['nodes']:,}", f"{len(problem.demand):,}"]
        print_row([name, *sizes, f"{gap:g}", summary["iterations"], f"{warm:.2g}", f"{cold:.0f}", f"{peak / 1e9:.2f}"])


def main() -> None:
    if data := public_data("tntp"):
        against_aequilibrae(data / "Chicago-Sketch")
        print()
        large_networks(data)
