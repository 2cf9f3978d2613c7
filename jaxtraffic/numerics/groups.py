"""Items in groups, on the host."""

import numpy as np


def ranks_within(groups: np.ndarray) -> np.ndarray:
    """For each item, how many before it are of the same group."""
    order = np.argsort(groups, kind="stable")
    rank = np.empty(len(groups), int)
    rank[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return rank
