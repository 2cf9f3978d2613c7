"""A plain twin of the simulation: the paper's cells × commodities in loops, with the node model as Tampère gives it."""

from typing import NamedTuple

import numpy as np

from jaxtraffic.core.fields import layout_of

EXIT = -1


class Run(NamedTuple):
    vehicles: np.ndarray  # [step, cell]
    outflow: np.ndarray
    queue: np.ndarray  # [step, origin]
    left: np.ndarray  # the vehicles that leave the network in each step


def node_model(demand, supply, priority):
    """The share of its demand [approach, link] that each approach passes."""
    share, supply = np.ones(len(demand)), supply.copy()
    total = demand.sum(axis=1)
    waiting = set(np.flatnonzero(total > 1e-13))
    while waiting:
        claims = sum(priority[a] * demand[a] / total[a] for a in waiting)
        levels = np.where(claims > 1e-13, np.maximum(supply, 0) / np.maximum(claims, 1e-300), np.inf)
        tightest = levels.argmin()
        rivals = [a for a in waiting if demand[a, tightest] > 1e-13 * total[a] or levels[tightest] == np.inf]
        free = [a for a in rivals if total[a] <= levels[tightest] * priority[a]]
        for a in free or rivals:
            share[a] = 1 if free else levels[tightest] * priority[a] / total[a]
            supply -= share[a] * demand[a]
            waiting.remove(a)
    return share


def refill(buffers, entering, size):
    """The paper's Algorithm 1, on [buffer, commodity]: close the gaps, and then let the new vehicles in."""
    for b in range(len(buffers) - 1):
        if buffers[b + 1].sum() > 0:
            moving = buffers[b + 1] * np.clip((size - buffers[b].sum()) / buffers[b + 1].sum(), 0, 1)
            buffers[b] += moving
            buffers[b + 1] -= moving
    for b in range(len(buffers)):
        if entering.sum() > 0:
            room = np.inf if b == len(buffers) - 1 else size - buffers[b].sum()
            taken = entering * np.clip(room / entering.sum(), 0, 1)
            buffers[b] += taken
            entering = entering - taken


def simulate(problem, shares):
    """The last commodity is the background. A place is a cell, or the first buffer of an origin."""
    network, step, link = problem.network, problem.time_step, problem.cell_link
    numbers = {name: np.asarray(value) for name, value in vars(problem).items() if hasattr(value, "shape")}
    index = {name: number for number, name in enumerate(network.link_id.tolist())}
    first, last = ({own: np.flatnonzero(link == index[own])[end] for own in index} for end in (0, -1))
    buffer = {node: len(link) + number for number, node in enumerate(problem.origins.tolist())}
    paths = [(trip, number, path) for trip, own in enumerate(problem.paths) for number, path in enumerate(own)]
    places, length = len(link) + len(buffer), problem.cell_length

    fixed = np.zeros((places, places + 1, len(paths) + 1))  # the share of a commodity that goes from place to place
    fixed[np.arange(len(link)), np.arange(len(link)) + 1] = (np.diff(link, append=-1) == 0)[:, None]
    sources = [buffer[network.node_id[network.from_node[index[path[0]]]]] for *_, path in paths]
    for commodity, (*_, path) in enumerate(paths):
        fixed[[sources[commodity], *map(last.get, path)], [*map(first.get, path), EXIT], commodity] = 1

    chain = np.zeros((len(buffer), layout_of(problem).cells.topology.buffers, len(paths) + 1))
    cells = np.zeros((len(link), len(paths) + 1))
    cells[:, -1] = numbers["initial_density"][link] * length
    priority = np.concatenate([numbers["priority"][link], numbers["origin_priority"]])
    rows = []
    for k, capacity in enumerate(numbers["capacity"]):
        entering = np.zeros((places, len(paths) + 1))
        entering[len(link) :, -1] = step * numbers["background"][k]
        for commodity, (trip, number, _) in enumerate(paths if k < len(shares) else ()):
            entering[sources[commodity], commodity] = step * numbers["demand"][k, trip] * shares[k, trip, number]
        for buffers, own, size in zip(
            chain, entering[len(link) :], np.asarray(layout_of(problem).cells.buffer_size), strict=True
        ):
            refill(buffers, own, size)
        turning = fixed.copy()
        for (source, node, target), split in zip(problem.turns, numbers["splits"][k], strict=True):
            turning[buffer[node] if source is None else last[source], first.get(target, EXIT), -1] = split

        present = np.maximum(np.vstack([cells, chain[:, 0]]), 0)
        total, density = present.sum(axis=1), cells.sum(axis=1) / length
        sending = step * np.minimum(capacity[link], numbers["speed"][link] * density)
        sending = np.concatenate([sending, np.minimum(step * numbers["origin_capacity"], total[len(link) :])])
        supply = step * np.minimum(
            capacity[link], numbers["wave_speed"][link] * (numbers["jam_density"][link] - density)
        )
        wanted = (sending / np.maximum(total, 1e-300))[:, None, None] * present[:, None] * turning
        passed = node_model(wanted.sum(axis=2), np.concatenate([supply, np.full(len(buffer) + 1, np.inf)]), priority)
        flows = passed[:, None, None] * wanted
        rows.append(
            (
                cells.sum(axis=1),
                flows.sum(axis=(1, 2))[: len(link)] / step,
                chain.sum(axis=(1, 2)),
                flows[:, EXIT].sum(),
            )
        )
        cells += (flows.sum(axis=0)[:places] - flows.sum(axis=1))[: len(link)]
        chain[:, 0] -= flows.sum(axis=1)[len(link) :]
    return Run(*map(np.array, zip(*rows, strict=True)))
