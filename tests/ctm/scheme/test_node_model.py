import jax
import numpy as np

from jaxtraffic.ctm.scheme.node_model import solve_node_model
from jaxtraffic.ctm.scheme.topology import build_turns
from tests.ctm import plain

solve = jax.jit(solve_node_model, static_argnames="is_plain")


def junction_flows(demand, supply, priority):
    """Return the flows [approach, link] at one junction."""
    approaches, links = demand.shape
    turns, _ = build_turns(list(np.ndindex(approaches, links)), links, np.zeros(approaches, int))
    with_dummies = np.pad(demand.T, ((0, 0), (0, 1))), np.append(supply, 1e30), np.append(priority, 1)
    return np.asarray(solve(turns, *with_dummies, 1e-12, is_plain=False).passed)[:-1, None] * demand


def test_junctions_respect_demand_supply_and_fifo_and_hold_nobody_back_for_nothing():
    random = np.random.default_rng(0)
    for _ in range(300):
        demand = random.uniform(0, 3, (5, 4)) * (random.random((5, 4)) < 0.6)
        supply = random.uniform(0, 6, 4) * (random.random(4) < 0.9)
        priority = random.uniform(0.2, 2, 5)
        flows = junction_flows(demand, supply, priority)
        np.testing.assert_allclose(flows, plain.node_model(demand, supply, priority)[:, None] * demand, atol=1e-12)
        assert np.all((flows >= 0) & (flows <= demand))
        assert np.all(flows.sum(axis=0) <= supply + 1e-12)
        is_held = flows.sum(axis=1) < demand.sum(axis=1) - 1e-12
        is_full = flows.sum(axis=0) > supply - 1e-12
        assert ((demand > 0) & is_full).any(axis=1)[is_held].all()


def test_a_merge_shares_what_one_approach_leaves_by_the_others_priorities():
    flows = junction_flows(np.array([[1.0], [10], [10]]), np.array([10.0]), np.array([0.5, 0.3, 0.2]))
    np.testing.assert_allclose(flows[:, 0], [1, 5.4, 3.6])
