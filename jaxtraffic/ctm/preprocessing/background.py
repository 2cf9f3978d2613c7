"""Where the traffic that follows split ratios comes from, and which turns it takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxtraffic.ctm.inputs import Background, Split
from jaxtraffic.ctm.preprocessing.clock import Clock, check_flow, check_shares
from jaxtraffic.ctm.preprocessing.links import LinkIds
from jaxtraffic.errors import InputError, located
from jaxtraffic.network import Network
from jaxtraffic.network.ids import NodeIds, list_some
from jaxtraffic.network.roads import describe_link

# This takes the place of a link's index for a turn that leaves the network.
EXIT = -1
# In `link_volumes`, this share of the traffic leaves after each link, so that a ring without an exit has a volume.
_LEAKAGE = 1e-3


class Turning(NamedTuple):
    """The turns of the background traffic, and their split ratios.

    Attributes:
        turns: Pairs of an approach and the link that it turns into, or `EXIT`. An approach is a link's index, or for an
            origin its node's index plus the number of links.
        splits: The split ratios, [step, turn].
    """

    turns: list[tuple[int, int]]
    splits: NDArray


def background_rates(network: Network, background: Sequence[Background], clock: Clock) -> dict[int, NDArray]:
    """Return the background's flow in each step, by the index of the node where it enters."""
    nodes = NodeIds(network.node_id)
    rates = dict[int, NDArray]()
    for number, source in enumerate(background, start=1):
        with located(f"background {number}"):
            node = nodes[source.origin]
            if node not in network.from_node:
                raise InputError(f"no link leaves the node {source.origin}. Give an origin where one starts.")
            values = clock.rates(check_flow(source.flow, source.period), source.period, source.start)
            rates.setdefault(node, np.zeros(clock.steps))[: len(values)] += values
    return rates


def find_turns(network: Network, splits: Sequence[Split], starts: Sequence[int], clock: Clock) -> Turning:
    """Return the turns that traffic can take from the approaches where it `starts`, or raise an `InputError`."""
    given = _given_splits(network, splits, clock)
    turns = []
    columns = []
    seen = set(starts)
    pending = sorted(starts, reverse=True)
    while pending:
        approach = pending.pop()
        for target, shares in (given.get(approach) or _only_way(network, approach, clock)).items():
            turns.append((approach, target))
            columns.append(shares)
            if target != EXIT and target not in seen:
                seen.add(target)
                pending.append(target)
    return Turning(turns, np.array(columns).reshape(len(turns), clock.steps).T)


def link_volumes(network: Network, entering: NDArray, turning: Turning) -> NDArray:
    """Return about how many vehicles pass each link, given those that enter each approach, at the mean splits."""
    start, end = np.array(turning.turns, int).reshape(-1, 2).T
    shares = (1 - _LEAKAGE) * turning.splits.mean(axis=0)
    onward = sparse.csc_array((shares[end != EXIT], (end[end != EXIT], start[end != EXIT])), (len(entering),) * 2)
    return spsolve(sparse.eye_array(len(entering), format="csc") - onward, entering)[: len(network.link_id)]


def _given_splits(network: Network, splits: Sequence[Split], clock: Clock) -> dict[int, dict[int, NDArray]]:
    links = LinkIds(network)
    nodes = NodeIds(network.node_id)
    given: dict[int, dict[int, NDArray]] = {}
    for number, split in enumerate(splits, start=1):
        with located(f"split {number}"):
            if (split.link is None) == (split.origin is None):
                raise InputError("it must be from a link or from an origin. Give one of the two.")
            approach = links[split.link] if split.origin is None else len(network.link_id) + nodes[split.origin]
            if approach in given:
                raise InputError(f"there is a split from {_describe(network, approach)} already. Merge the two.")
            targets = [links[name] for name in split.to]
            for target in targets:
                if network.from_node[target] != _node(network, approach):
                    raise InputError(
                        f"{describe_link(network, target)} does not lead on from {_describe(network, approach)}. Give "
                        "links that do."
                    )
            shares = clock.period_means(check_shares([*split.to.values(), split.exit], "splits"), split.period)
            given[approach] = {
                to: values for to, values in zip([*targets, EXIT], shares.T, strict=True) if values.any()
            }
    return given


def _only_way(network: Network, approach: int, clock: Clock) -> dict[int, NDArray]:
    """Return the one turn of an approach that has no split ratios, or raise an `InputError` if there is a choice."""
    onward = np.flatnonzero(network.from_node == _node(network, approach))
    if len(onward) > 1:
        raise InputError(
            f"background traffic or an initial density reaches {_describe(network, approach)}, from which the links "
            f"{list_some(network.link_id[onward])} lead on. Give a split that says how it turns, from that link or "
            "origin itself."
        )
    return {int(onward[0]) if len(onward) else EXIT: np.ones(clock.steps)}


def _node(network: Network, approach: int) -> int:
    links = len(network.link_id)
    return network.to_node[approach] if approach < links else approach - links


def _describe(network: Network, approach: int) -> str:
    if approach < len(network.link_id):
        return describe_link(network, approach)
    return f"the origin {network.node_id[_node(network, approach)]}"
