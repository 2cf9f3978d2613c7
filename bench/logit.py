"""Logit assignment to ‖w̃ − w‖ ≤ 1e-9: against the same Newton method on one SciPy LU, and against the paper's MSA."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxtraffic
from bench.cases import CHICAGO_LOGIT
from bench.measuring import print_header, print_row, public_data, race
from jaxtraffic import assignment
from jaxtraffic.core.fields import layout_of

RESIDUAL = 1e-9
CASES = {"SiouxFalls": {"choice.beta": 0.5}, "Chicago-Sketch": CHICAGO_LOGIT}
FIGURE = Path("results/msa-newton.png")


class SharedLu:
    """The logit loading on SuperLU: one factorisation of I − exp(−β t), solved for all destinations at once."""

    def __init__(self, problem: assignment.Problem) -> None:
        layout, network = layout_of(problem), problem.network
        routing, links, routed = layout.routing, len(network.link_id), layout.is_routed
        self.tail, self.head, self.nodes = routing.tail[:links], routing.head[:links], routing.dummy + 1
        self.beta, self.is_used = float(problem.choice.beta), self.tail != routing.dummy
        origin = network.node_index(problem.origins[routed])
        sinks, column = np.unique(
            routing.zone_sink[network.node_index(problem.destinations[routed])], return_inverse=True
        )
        self.ends, self.demand = np.zeros((2, self.nodes, len(sinks)))
        self.ends[sinks, np.arange(len(sinks))] = 1
        self.demand[origin, column] = np.asarray(problem.demand)[routed]
        self.demand -= self.ends * self.demand.sum(axis=0)
        self.trips = np.nonzero(self.demand)

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((weights, (self.tail, self.head)), (self.nodes,) * 2)

    def load(self, cost: np.ndarray) -> tuple[np.ndarray, float, Callable[[np.ndarray], np.ndarray]]:
        """w̃, Σ g τ, and the product with −∂w̃/∂t."""
        weight = np.exp(-self.beta * cost) * self.is_used
        lu = splu((sparse.eye_array(self.nodes) - self.matrix(weight)).tocsc(), permc_spec="MMD_AT_PLUS_A")

        def solve(right: np.ndarray, transposed: str = "N") -> np.ndarray:
            return np.ascontiguousarray(lu.solve(right, transposed))

        def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return weight * np.einsum("ad,ad->a", left, right)

        onward = solve(self.ends)
        inverse = 1 / np.where(onward > 0, onward, 1)
        sources = self.demand * inverse
        inward = solve(sources, "T")
        before, after = inward[self.tail], onward[self.head]
        flow = dots(before, after)

        def hessian(change: np.ndarray) -> np.ndarray:
            moved = self.matrix(weight * change)
            d_onward = solve(moved @ onward)
            d_inward = solve(moved.T @ inward - sources * (d_onward * inverse), "T")
            return self.beta * (change * flow + dots(d_inward[self.tail], after) + dots(before, d_onward[self.head]))

        return flow, -self.demand[self.trips] @ np.log(onward[self.trips]) / self.beta, hessian


def scipy_newton(problem: assignment.Problem, loader: SharedLu) -> np.ndarray:
    """The steps of `assignment.solve`, with the same start, line search and tolerances."""
    time, capacity, b, power = (
        np.asarray(problem.parameters[name]) for name in ("free_flow_time", "capacity", "b", "power")
    )
    free_flow = time + np.asarray(problem.fixed_cost)

    def evaluate(flow: np.ndarray) -> tuple:
        delay = time * b * (flow / capacity) ** power
        loaded, demand, hessian = loader.load(free_flow + delay)
        return (
            flow,
            (flow * delay * power / (power + 1)).sum() - demand,
            loaded,
            power * delay / np.maximum(flow, 1e-9),
            hessian,
        )

    (flow, merit, loaded, slope, hessian), step = evaluate(loader.load(free_flow)[0]), 1.0
    while (size := np.linalg.norm(loaded - flow)) > RESIDUAL:
        forcing = min(0.1, max((size / np.linalg.norm(flow)) ** 0.5, 0.1 * RESIDUAL / size))
        scale = np.sqrt(slope)
        solution, image = conjugate_gradients(hessian, scale, scale * (loaded - flow), forcing)
        is_stiff = slope * np.maximum(flow, loaded) > 1e-3 * np.median(free_flow)
        direction = np.where(is_stiff, solution / np.where(is_stiff, scale, 1), loaded - flow - image)
        while not (trial := evaluate(np.maximum(flow + step * direction, 0.1 * flow)))[1] <= merit + 2e-13 * abs(merit):
            step /= 4
        (flow, merit, loaded, slope, hessian), step = trial, min(1, 2 * step)
    return flow


def conjugate_gradients(hessian: Callable, scale: np.ndarray, right: np.ndarray, forcing: float) -> tuple:
    solution, image, residual, direction = 0 * right, 0 * right, right, right
    while (size := residual @ residual) > forcing**2 * (right @ right):
        response = hessian(scale * direction)
        length = size / (direction @ (direction + scale * response))
        solution, image = solution + length * direction, image + length * response
        residual = residual - length * (direction + scale * response)
        direction = residual + (residual @ residual) / size * direction
    return solution, image


def main() -> None:
    if not (data := public_data("tntp")):
        return
    figure = Figure(figsize=(8, 3), layout="constrained")
    print_header("network", "method", "iterations", "seconds", "time over that of Newton on SciPy's LU")
    for axes, (name, keys) in zip(figure.subplots(1, len(CASES), sharey=True), CASES.items(), strict=True):
        problem = jaxtraffic.load(data / name, {"choice.kind": "logit", **keys}).problem
        peer = partial(scipy_newton, problem, SharedLu(problem))
        size = np.linalg.norm(flow := peer())
        for method in "newton", "msa-newton", "msa":
            ours = partial(assignment.solve, problem, method=method, tolerance=RESIDUAL / size)
            seconds, theirs = race(ours, peer, rounds=5 if method == "newton" else 1)
            solution = ours()
            np.testing.assert_allclose(solution.flow, flow, atol=1e-9 * size)
            print_row([name, method, int(solution.iterations), f"{seconds:.2g}", f"{seconds / theirs:.2f}"])
            axes.semilogy(solution.history["iteration"], size * solution.history["gap"], label=method)
        axes.set(title=f"{name}, β = {keys['choice.beta']:g}", xlabel="loadings")
    figure.axes[0].set_ylabel(r"$\|\tilde w - w\|$")
    figure.axes[0].legend(frameon=False)
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=120)
    print(f"\nThe curves are in {FIGURE}.")
