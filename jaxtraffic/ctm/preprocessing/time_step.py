"""The choice and the check of the time step, by how well its cells keep the free-flow times."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxtraffic.ctm.inputs import Background, Split, Trip
from jaxtraffic.errors import InputError
from jaxtraffic.network.alternatives import Path
from jaxtraffic.numerics.indexing import ranks_within

# The cells may change the free-flow time by this share.
MAX_ERROR = 0.02
# An error below this is only that of floating point.
_EXACT = 1e-9
# A step that we choose or suggest is one of these times a power of ten.
_ROUND_NUMBERS = (8, 6, 5, 4, 3, 2.5, 2, 1.5, 1.2, 1)
# It is sought among this many powers of ten.
_DECADES = 12


class FreeFlow(NamedTuple):
    """The free-flow times of the links, and how the background uses them.

    Attributes:
        link_time: The time of each link.
        background: The number of background vehicles.
        link_volume: How many of them pass each link.
    """

    link_time: NDArray
    background: float
    link_volume: NDArray

    def on_any(self, paths: list[list[Path]], volume: NDArray) -> "Journeys":
        """Return the journeys if the `volume` of each trip may take any of its paths."""
        every = [path for own in paths for path in own]
        rows = np.repeat(np.arange(len(every)), [len(path) for path in every])
        links = np.array([link for path in every for link in path], int)
        passes = sparse.csr_array((np.ones(len(rows)), (rows, links)), (len(every), len(self.link_time)))
        background = sparse.csr_array(self.link_volume[None] / (self.background or 1))
        trip = np.repeat(np.arange(len(paths) + 1), [*map(len, paths), 1])
        # Trips that are built without vehicles get them later, by `dataclasses.replace`.
        volume = np.append(volume if volume.any() or self.background else np.ones(len(paths)), self.background)
        return Journeys(self.link_time, sparse.vstack([passes, background], format="csr"), trip, volume)

    def as_taken(self, paths: list[list[Path]], vehicles: NDArray) -> "Journeys":
        """Return the journeys of these vehicles [trip, path]. Each trip has a single path, the mean of its own."""
        volume = vehicles.sum(axis=1)
        _, passes, trip, volumes = self.on_any(paths, volume)
        shares = np.append(vehicles[trip[:-1], ranks_within(trip[:-1])] / np.where(volume, volume, 1)[trip[:-1]], 1)
        mean = sparse.csr_array((shares, (trip, np.arange(len(trip)))))
        return Journeys(self.link_time, mean @ passes, np.arange(len(volumes)), volumes)


class Journeys(NamedTuple):
    """What the vehicles would do at free flow. The background counts as one more trip, with a single path.

    Attributes:
        link_time: The free-flow time of each link.
        passes: How often a vehicle on each path passes each link, [path, link].
        trip: The trip of each path.
        volume: The vehicles of each trip.
    """

    link_time: NDArray
    passes: sparse.csr_array
    trip: NDArray
    volume: NDArray

    @property
    def mean_time(self) -> float:
        """The mean free-flow time of a vehicle on its quickest path."""
        return float(self.volume @ self._quickest / (self.volume.sum() or 1))

    def error(self, time_step: float) -> float:
        """Return the share by which whole cells change the free-flow time.

        A trip has the relative error of its worst path, and counts by its vehicles' time. So the errors of different
        trips never cancel.
        """
        times = self.passes @ self.link_time
        change = np.abs(self.passes @ (time_step * np.maximum(np.round(self.link_time / time_step), 1)) - times)
        change *= np.divide(self._quickest[self.trip], times, out=np.ones_like(times), where=times > 0)
        worst = np.zeros(len(self.volume))
        np.maximum.at(worst, self.trip, change)
        return float(self.volume @ worst / (self.volume @ self._quickest)) if self.mean_time else 0.0

    @property
    def _quickest(self) -> NDArray:
        quickest = np.full(len(self.volume), np.inf)
        np.minimum.at(quickest, self.trip, self.passes @ self.link_time)
        return quickest


def choose_time_step(journeys: Journeys, horizon: float) -> float:
    """Return a long and round step at which the error, with the step that a vehicle spends in its buffer, is small."""
    mean_time = journeys.mean_time or horizon
    steps = _round_steps(min(horizon, MAX_ERROR * mean_time))
    longest = next((step for step in steps if journeys.error(step) + step / mean_time <= MAX_ERROR), steps[-1])
    # The next shorter one is taken if it fits the links exactly.
    return next((step for step in _round_steps(longest)[:2] if journeys.error(step) < _EXACT), longest)


def require_fine_step(journeys: Journeys, possible: Journeys, time_step: float) -> None:
    """Raise an `InputError` if the step is too long for the journeys. It names one that suits all `possible` ones."""
    error = journeys.error(time_step)
    if error <= MAX_ERROR + _EXACT:
        return
    steps = _round_steps(time_step)
    finer = next((step for step in steps if max(journeys.error(step), possible.error(step)) <= MAX_ERROR), steps[-1])
    raise InputError(
        f"a time_step of {time_step:g} changes the free-flow time of the trips by {error:.1%}, since each link takes "
        f"a whole number of steps. The limit is {MAX_ERROR:.0%}. Set time_step = {finer:g} or leave it out, and give "
        f"period = {time_step:g} to any list of flows or splits that has none. If the rounded links are what you mean "
        "to model, set round_lengths = true."
    )


def first_without_period(trips: Sequence[Trip], background: Sequence[Background], splits: Sequence[Split]) -> str:
    """Return the name of the first entry whose numbers each last for one step, or "" if there is none."""
    kinds: dict[str, Sequence[Trip | Background | Split]] = {"trip": trips, "background": background, "split": splits}
    for name, entries in kinds.items():
        for number, entry in enumerate(entries, start=1):
            is_constant = isinstance(entry, Split) and all(
                np.size(own) == 1 for own in (*entry.to.values(), entry.exit)
            )
            if entry.period is None and not is_constant:
                return f"{name} {number}"
    return ""


def _round_steps(longest: float) -> list[float]:
    """Return round numbers up to `longest`, the largest first."""
    top = math.floor(math.log10(longest))
    steps = [float(f"{number}e{power}") for power in range(top, top - _DECADES, -1) for number in _ROUND_NUMBERS]
    return [step for step in steps if step <= longest * (1 + _EXACT)]
