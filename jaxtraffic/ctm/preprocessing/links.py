"""The links' fundamental diagrams, their cells, and their capacities in time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.ctm.inputs import Incident
from jaxtraffic.ctm.preprocessing.clock import Clock
from jaxtraffic.errors import InputError, located, suggestion, warn
from jaxtraffic.network import Network
from jaxtraffic.network.ids import label, list_some
from jaxtraffic.network.roads import describe_link, numeric_column

# Waves go at this share of the speed on a link that gives neither a wave speed nor a jam density.
_WAVE_SHARE = 0.25
# A link whose diagram peaks below this share of its capacity is warned of.
_SHORTFALL = 0.9
# A network of more cells is refused, since its units are probably mixed.
_MAX_CELLS = 10**7


class FundamentalDiagrams(NamedTuple):
    """The parameters of each link in the user's units, under the names of the problem's fields."""

    speed: NDArray
    wave_speed: NDArray
    capacity: NDArray
    jam_density: NDArray
    priority: NDArray
    initial_density: NDArray


class LinkIds:
    """Finds links by their ids, which must be distinct."""

    def __init__(self, network: Network) -> None:
        self._index = {str(name): link for link, name in enumerate(network.link_id.tolist())}
        if len(self._index) < len(network.link_id):
            names, counts = np.unique(network.link_id, return_counts=True)
            raise InputError(f"two links have the id {list_some(names[counts > 1])}. Give each link its own.")

    def __getitem__(self, name: Any) -> int:
        if label(name) not in self._index:
            remedy = suggestion(label(name), self._index) if len(self._index) < 50 else "Check its id."
            raise InputError(f"unknown link {label(name)!r}. {remedy}")
        return self._index[label(name)]


def fundamental_diagrams(network: Network) -> FundamentalDiagrams:
    """Read the links' columns. A missing wave speed or jam density is the one that makes a triangular diagram."""
    speed, capacity = (_positive(network, name) for name in ("speed", "capacity"))
    wave, jam, priority, initial = (
        _optional(network, name) for name in ("wave_speed", "jam_density", "priority", "initial_density")
    )
    for link in np.flatnonzero(np.isnan(wave) & (jam < (2 - 1e-9) * capacity / speed))[:1]:
        raise InputError(
            f"{describe_link(network, link)} has a jam_density of {jam[link]:g}, but carries its capacity at a density "
            f"of {capacity[link] / speed[link]:g}. Its waves would outrun its vehicles, which violates the CFL "
            f"condition. Give at least {2 * capacity[link] / speed[link]:g} for all its lanes together."
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        wave = np.where(np.isnan(wave), np.where(np.isfinite(jam), capacity / (jam - capacity / speed), np.nan), wave)
        wave = np.where(np.isnan(wave), _WAVE_SHARE * speed, wave)
        jam = np.where(np.isnan(jam), capacity / speed + capacity / wave, jam)
        peak = jam / (1 / speed + 1 / wave)
    for link in np.flatnonzero((peak > 0) & (peak < _SHORTFALL * capacity))[:1]:
        warn(
            f"{describe_link(network, link)} can carry only {peak[link]:.4g}, and not its capacity of "
            f"{capacity[link]:g}: its jam_density or wave_speed is too low. Leave one of them out, and it is derived."
        )
    return FundamentalDiagrams(
        speed, wave, capacity, jam, np.where(np.isnan(priority), capacity, priority), np.nan_to_num(initial)
    )


def free_flow_times(network: Network, speed: NDArray) -> NDArray:
    """Return the time that each link takes at its speed. That of a connector, which has no length, is 0."""
    length = numeric_column(network, "length", "the cell transmission model")
    for link in np.flatnonzero(~((length >= 0) & (length < np.inf)))[:1]:
        raise InputError(f"{describe_link(network, link)} has a length of {length[link]:g}. Give 0 or more.")
    return length / speed


def cell_counts(times: NDArray, time_step: float) -> NDArray:
    """Return the number of cells of each link. A cell is as long as a vehicle goes in a step, by Remark 3."""
    exact = times / time_step
    if exact.sum() > _MAX_CELLS:
        raise InputError(
            f"at a time_step of {time_step:g} the links would have {exact.sum():.3g} cells, and the limit is "
            f"{_MAX_CELLS:,}. Use a longer one, and check that it, the lengths and the speeds are in consistent units."
        )
    return np.maximum(np.round(exact), 1).astype(int)


def incidents_by_link(
    network: Network, normal: NDArray, incidents: Sequence[Incident], horizon: float
) -> dict[int, list[Incident]]:
    """Check the incidents, and return those that come before the horizon by the index of their link."""
    links = LinkIds(network)
    by_link = dict[int, list[Incident]]()
    for number, incident in enumerate(incidents, start=1):
        with located(f"incident {number}"):
            link = links[incident.link]
            if not 0 <= incident.capacity < np.inf:
                raise InputError(f"the capacity is {incident.capacity:g}. Give a flow of 0 or more.")
            if not incident.start < incident.end:
                raise InputError(f"it starts at {incident.start:g} and ends at {incident.end:g}. Let it end later.")
        if incident.capacity > normal[link]:
            warn(
                f"incident {number} raises the capacity from {normal[link]:g} to {incident.capacity:g}. Check that it "
                "is for the scenario's unit of time."
            )
        if incident.start < horizon and incident.end > 0:
            by_link.setdefault(link, []).append(incident)
        else:
            warn(f"incident {number} is not between the time 0 and the horizon, and has no effect. Check its times.")
    return by_link


def capacities(normal: NDArray, incidents: dict[int, list[Incident]], clock: Clock) -> NDArray:
    """Return each link's mean capacity in each step, [step, link], with the incidents of `incidents_by_link`."""
    capacity = np.tile(normal, (clock.steps, 1))
    for link, own in incidents.items():
        spans = np.clip([(incident.start, incident.end) for incident in own], 0, clock.steps * clock.time_step)
        times = np.union1d(spans, [0])
        lowest = np.full(len(times), np.inf)
        for incident, (first, last) in zip(own, np.searchsorted(times, spans), strict=True):
            lowest[first:last] = np.minimum(lowest[first:last], incident.capacity)
        capacity[:, link] = clock.means(times, np.where(lowest < np.inf, lowest, normal[link])[:, None])[:, 0]
    return capacity


def _positive(network: Network, name: str) -> NDArray:
    values = numeric_column(network, name, "the cell transmission model")
    wrong = np.flatnonzero(~((values > 0) & (values < np.inf)))
    for link in wrong[:1]:
        others = f" The same holds for {len(wrong) - 1:,} more." if len(wrong) > 1 else ""
        closing = " To close a link, give an incident." if name == "capacity" else ""
        raise InputError(
            f"{describe_link(network, link)} has a {name} of {values[link]:g}. Give a positive one.{others}{closing}"
        )
    return values


def _optional(network: Network, name: str) -> NDArray:
    values = network.columns.get(name, np.full(len(network.link_id), np.nan))
    return values if values.dtype.kind == "f" else numeric_column(network, name, "the cell transmission model")
