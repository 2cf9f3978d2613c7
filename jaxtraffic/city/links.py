"""What a continuum needs of each link: its free-flow time, and its capacity under one BPR law for the whole city."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import NDArray

from jaxtraffic import assignment
from jaxtraffic.errors import InputError
from jaxtraffic.numerics.cost_law import CostLaw
from jaxtraffic.numerics.roots import bisect

# This is the Bureau of Public Roads' delay at capacity, as a share of the free-flow time.
_USUAL_B = 0.15
# The power is that of the delay's growth between the capacity and this multiple of it, within this range.
_OVERLOAD = 1.5
_POWERS = 1.0, 10.0
# No link is taken to have more than this many times the capacity that nine in ten roads stay below.
_MOST_CAPACITY = 10.0
# A link's delay is sought up to this flow.
_MOST_FLOW = 1e12


class Links(NamedTuple):
    """The links, each with the travel time  time (1 + b (flow / capacity)^power).

    Attributes:
        time: The travel time of an empty link.
        toll: Its fixed cost.
        capacity: The flow at which its own law has the delay b.
        is_open: Whether it can be used.
        is_road: Whether it is open, and no connector of a zone.
        b: The delay at capacity, as a share of the free-flow time.
        power: The power of the law.
    """

    time: Float[np.ndarray, " link"]
    toll: Float[np.ndarray, " link"]
    capacity: Float[np.ndarray, " link"]
    is_open: Bool[np.ndarray, " link"]
    is_road: Bool[np.ndarray, " link"]
    b: float
    power: float

    @classmethod
    def of(cls, problem: assignment.Problem) -> "Links":
        """Fit the law to the problem's own, which may be any. It is exact if all links have the same BPR law."""
        network = problem.network
        toll = np.asarray(problem.fixed_cost, float)
        limit = jnp.full_like(problem.fixed_cost, _MOST_FLOW)
        law = CostLaw.of(problem.cost, problem.parameters, jnp.ones(len(toll), bool), limit)

        def time_at(flow: NDArray) -> NDArray:
            time = np.asarray(law(jnp.asarray(flow, limit.dtype)), float)
            return np.where(time >= 0, time, np.inf)  # A law ends at a pole, or where it is NaN.

        def flow_at(delay: float) -> NDArray:
            return np.asarray(_least_flow(law, jnp.asarray((1 + delay) * time, limit.dtype)), float)

        time = time_at(0 * np.nan_to_num(toll))
        is_open = np.isfinite(time + toll)
        is_road = is_open & (time > 0) & network.passable[network.from_node] & network.passable[network.to_node]
        time = np.where(is_open, time, 0)
        is_congested = is_road & (flow_at(_USUAL_B) < _MOST_FLOW / 2)
        if not is_congested.any():
            raise InputError(
                "the network has no road whose travel time grows with its flow, so it gives no capacity. Give its "
                "links a capacity, and a free-flow time."
            )

        def median(values: NDArray) -> float:
            return float(f"{weighted_median(values[is_congested], time[is_congested]):.6g}")

        with np.errstate(all="ignore"):
            column = network.columns.get("capacity", np.zeros(1))
            b = median(time_at(np.nan_to_num(column)) / time - 1) if column.dtype.kind == "f" and column.any() else 0
            b = b if 0 < b < np.inf else _USUAL_B
            capacity = flow_at(b)
            power = median(np.log((time_at(_OVERLOAD * capacity) / time - 1) / b) / np.log(_OVERLOAD))
        most = _MOST_CAPACITY * np.quantile(capacity[is_congested], 0.9)
        capacity = np.where(is_road, np.minimum(capacity, most), 0)
        return cls(time, np.where(is_open, toll, 0), capacity, is_open, is_road, b, float(np.clip(power, *_POWERS)))


def weighted_median(values: NDArray, weights: NDArray) -> float:
    """Return the value below which half of the weight lies."""
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


@jax.jit
def _least_flow(law: CostLaw, time: jax.Array) -> jax.Array:
    """Return the least flow at which each link takes that time, or at which its law has ended."""
    return bisect(lambda flow: (law(flow) < time) & (law(flow) >= 0), jnp.zeros_like(law.limit), law.limit)
