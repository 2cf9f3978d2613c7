import numpy as np

STENCILS = ["osher-sethian", "rouy-tourin", "factored"]
SHAPE, SPACING = (13, 10), 0.1
SOURCES = np.array([[2, 3], [12, 9]])

# A wall with a way round each end, so that paths part and meet again.
MASK = np.ones(SHAPE, bool)
MASK[6, 2:8] = MASK[7:10, 5] = False


def rough_metric(seed):
    return np.random.default_rng(seed).uniform(0.3, 3.0, SHAPE)
