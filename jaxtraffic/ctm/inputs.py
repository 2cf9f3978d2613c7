"""The records in which a user describes the demand and the incidents. Nodes and links are given by their ids."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Trip:
    """Traffic whose destination is known, and which may be given advice.

    Attributes:
        origin: The node where it starts.
        destination: The node where it ends.
        flow: Vehicles per unit of time: a list, each entry of which lasts one `period`, with none after the last.
        period: The time that each entry of the flow lasts, by default the `time_step` that is given.
        start: When the first period starts.
        paths: Lists of links. By default they are generated.
        shares: For each path, the share of the vehicles that take it without advice: a number, or one for each period.
            By default the baseline sets them.
        controlled_share: The share of the vehicles that follow advice. The rest keep to `shares`.
    """

    origin: Any
    destination: Any
    flow: ArrayLike
    _: KW_ONLY
    period: float | None = None
    start: float = 0.0
    paths: Sequence[Sequence[Any]] | None = None
    shares: Sequence[ArrayLike] | None = None
    controlled_share: float = 1.0


@dataclass(frozen=True)
class Background:
    """Traffic that has no destination and gets no advice. It turns by the split ratios.

    Attributes:
        origin: The node where it enters the network.
        flow: Vehicles per unit of time: a list, each entry of which lasts one `period`, with none after the last.
        period: The time that each entry of the flow lasts, by default the `time_step` that is given.
        start: When the first period starts.
    """

    origin: Any
    flow: ArrayLike
    _: KW_ONLY
    period: float | None = None
    start: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Split:
    """The split ratios by which background traffic turns. Give either `link` or `origin`.

    Attributes:
        link: The link at whose end the traffic turns.
        origin: The node whose buffer the traffic leaves.
        to: The share that takes each link: a number, or a list with one for each `period`, the last of which holds on.
        exit: The share that leaves the network there, as a number or such a list.
        period: The time that each entry of a list lasts, by default the `time_step` that is given.
    """

    link: Any = None
    origin: Any = None
    to: Mapping[Any, ArrayLike]
    exit: ArrayLike = 0.0
    period: float | None = None


@dataclass(frozen=True)
class Incident:
    """A change of a link's capacity for a while. Where incidents overlap, the lowest capacity holds.

    A step that an incident covers in part has the mean capacity over that step.

    Attributes:
        link: The id of the link.
        start: The time at which the incident begins.
        end: The time at which the link has its usual capacity again.
        capacity: The capacity of all the link's cells in between.
    """

    link: Any
    start: float
    end: float
    capacity: float


@dataclass(frozen=True)
class Origin:
    """The buffer at a node, where vehicles wait to enter.

    Attributes:
        node: The id of the node.
        capacity: The most that it lets out, per unit of time.
        priority: Its weight against the links that enter the node; by default the largest capacity that leaves it.
    """

    node: Any
    _: KW_ONLY
    capacity: float = float("inf")
    priority: float | None = None
