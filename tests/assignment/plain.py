"""Plain twins of the kernels, and audits that use nothing of the solvers. Each zone is the node of its id."""

from functools import cache
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import optimize, sparse
from scipy.sparse import csgraph

FAR = 1e6


def ends(problem):
    return problem.network.node_index(problem.origins), problem.network.node_index(problem.destinations)


def value_iteration(problem, cost, expected_minimum, sweeps=300):
    """τ of each trip, by the paper's FP(t). `expected_minimum` takes [node, option], padded with FAR."""
    network = problem.network
    nodes, (origin, destination) = len(network.node_id), ends(problem)
    leaving = [np.flatnonzero(network.from_node == node) for node in range(nodes)]
    width = max(map(len, leaving))
    link = np.array([np.pad(links, (0, width - len(links)), constant_values=-1) for links in leaving])
    head, has_exit = network.to_node[link], np.array([len(links) > 0 for links in leaving])

    def to(target):
        is_option = (link >= 0) & ((network.passable & has_exit)[head] | (head == target))

        def sweep(value, _):
            return expected_minimum(jnp.where(is_option, cost[link] + value[head], FAR)).at[target].set(0), None

        return lax.scan(sweep, jnp.zeros(nodes), length=sweeps)[0]

    targets, place = np.unique(destination, return_inverse=True)
    return jax.vmap(to)(targets)[place, origin]


@cache
def logit_loading(network, origins, destinations):
    """The loading by logit as a function of the costs, the trips' volumes and β. It is compiled once for a network."""
    trips = SimpleNamespace(network=network, origins=origins, destinations=destinations)

    def total(cost, volume, beta):
        return volume @ value_iteration(trips, cost, lambda costs: -jax.nn.logsumexp(-beta * costs, 1) / beta, 2000)

    return jax.jit(jax.grad(total))


def assert_is_logit_equilibrium(solution, beta, tolerance=1e-8):
    problem, flow = solution.problem, np.asarray(solution.flow)
    load = logit_loading(problem.network, tuple(problem.origins), tuple(problem.destinations))
    loaded = np.asarray(load(link_costs(solution), solution.od_flow, float(beta)))
    assert np.linalg.norm(loaded - flow) <= (tolerance + 1e-13) * np.linalg.norm(flow)


def link_costs(solution):
    problem = solution.problem
    return np.asarray(jax.jit(problem.cost)(solution.flow, problem.parameters)) + np.asarray(problem.fixed_cost)


def shortest_costs(problem, cost):
    network, costs = problem.network, []
    for origin, destination in zip(*ends(problem), strict=True):
        matrix = np.full((len(network.node_id),) * 2, np.inf)
        usable = network.passable[network.from_node] | (network.from_node == origin)
        np.minimum.at(matrix, (network.from_node[usable], network.to_node[usable]), np.asarray(cost)[usable])
        costs.append(
            csgraph.dijkstra(csgraph.csgraph_from_dense(matrix, null_value=np.inf), indices=origin)[destination]
        )
    return np.array(costs)


def incidence(network):
    """[node, link]: 1 where a link ends and −1 where it starts."""
    nodes = np.arange(len(network.node_id))[:, None]
    return 1.0 * (nodes == network.to_node) - (nodes == network.from_node)


def arrivals(problem, volumes):
    """[node, destination]: the trips that end at each node, less those that start there."""
    origin, destination = ends(problem)
    targets, place = np.unique(destination, return_inverse=True)
    table = np.zeros((len(problem.network.node_id), len(targets)))
    np.add.at(table, (destination, place), volumes)
    np.subtract.at(table, (origin, place), volumes)
    return table


def assert_conserved(problem, flow, volumes, tolerance=1e-9):
    """`flow` is [link] or [link, destination]."""
    wanted = arrivals(problem, np.asarray(volumes))
    wanted = wanted.sum(axis=1) if flow.ndim == 1 else wanted
    assert flow.min() >= 0
    np.testing.assert_allclose(incidence(problem.network) @ flow, wanted, atol=tolerance * np.asarray(volumes).sum())


def audited_gap(solution, tolls=0):
    """The relative gap of a deterministic solution, once its flow is seen to meet the demand."""
    problem, flow = solution.problem, np.asarray(solution.flow)
    assert_conserved(problem, flow, solution.od_flow)
    cost = link_costs(solution) + np.asarray(tolls)
    return 1 - np.asarray(solution.od_flow) @ shortest_costs(problem, cost) / (flow @ cost)


def largest_demand_scale(problem):
    """The multiple of the demand that just fits under the capacities, by a linear program."""
    network, table = problem.network, arrivals(problem, np.asarray(problem.demand))
    targets, links = np.unique(ends(problem)[1]), len(network.link_id)
    balance = sparse.hstack([sparse.kron(sparse.eye(len(targets)), incidence(network)), -table.T.reshape(-1, 1)])
    totals = np.hstack([*[np.eye(links)] * len(targets), np.zeros((links, 1))])
    may_enter = network.passable[network.to_node] | (network.to_node == targets[:, None])
    bounds = [(0, None if usable else 0) for usable in may_enter.ravel()] + [(0, None)]
    goal = np.append(np.zeros(may_enter.size), -1)
    return optimize.linprog(goal, totals, network.columns["capacity"], balance, np.zeros(table.size), bounds).x[-1]
