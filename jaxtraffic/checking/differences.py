"""The two checks that only evaluate the function: finite differences, and the order of the Taylor remainder.

One random direction would hide a small leaf behind a large one, and small entries behind the others. So each leaf is
divided into groups of entries whose effects are of a like size, and each group has a direction of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.checking.report import Check
from jaxtraffic.checking.slopes import SECOND_ORDER, Finding, Quotients, judge_slope
from jaxtraffic.checking.trial import Trial, finite_part

# The groups of a leaf are parted at these shares of its largest effect.
_GROUP_BOUNDS = (1e-9, 1e-6, 1e-3)
# Of this many random directions the steepest is taken, since a slope whose terms cancel hides a wrong factor.
_DRAWS = 6
# The longest step is this share of an entry's size.
_LONGEST_STEP = 0.31
# The shortest is this many rounding errors of the entry.
_SHORTEST_ROUNDINGS = 2.0
# Differences that rounding leaves more uncertain than this share of the effect of all entries have told nothing.
_ROUNDED = 0.03
# An adjoint that iterates leaves an error in every entry. Up to this share of the effect of all entries, that is no
# fault where the slope is 0, or where it is at most `_SMALL_ERROR` of the slope.
_ITERATED = 1e-9
_SMALL_ERROR = 1e-2
_SEVERITY = ("ok", "kink", "noisy", "wrong")


class _Group(NamedTuple):
    """Some entries of one leaf, and a direction in which they move.

    Attributes:
        trial: The function and the adjoint.
        leaf: The index of the leaf.
        entries: Their flattened indices.
        direction: The change of each in a step of 1.
        is_one_sided: Whether they move only forwards, since they are at the edge of the function's domain.
    """

    trial: Trial
    leaf: int
    entries: NDArray
    direction: NDArray
    is_one_sided: bool = False

    @property
    def values(self) -> NDArray:
        return self.trial.values[self.leaf].ravel()[self.entries]

    @property
    def claimed(self) -> NDArray:
        """The adjoint's gradient at these entries."""
        return np.asarray(self.trial.gradient[self.leaf], float).ravel()[self.entries]

    def part(self, chosen: NDArray) -> "_Group":
        return self._replace(entries=self.entries[chosen], direction=self.direction[chosen])

    def quotients(self, step: float) -> Quotients:
        """Evaluate the function a step ahead and a step behind. Both quotients are NaN if a needed one is."""
        forward, change, rounding = self._excess_slope(step)
        backward = np.nan
        if not self.is_one_sided and np.isfinite(forward):
            backward, other_change, _ = self._excess_slope(-step)
            forward = forward if np.isfinite(backward) else np.nan
            change = change or other_change
        return Quotients(
            step, forward, backward, float(finite_part(self.claimed) @ self.direction), rounding, not change
        )

    def _excess_slope(self, step: float) -> tuple[float, float, float]:
        """Return a difference quotient less the claimed slope, the function's change, and the quotient's rounding."""
        values = list(self.trial.values)
        moved = values[self.leaf] = np.array(values[self.leaf], order="C")
        moved.reshape(-1)[self.entries] += (step * self.direction).astype(moved.dtype)
        change, rounding = self.trial.change(values)
        # The claim is for the move as it was rounded, which differs much from the step at large coordinates.
        move = moved.ravel()[self.entries].astype(float) - self.values.astype(float)
        return (change - float(finite_part(self.claimed) @ move)) / step, change, rounding / abs(step)


def check_by_differences(trial: Trial, tolerance: float, step: float) -> tuple[Check, Check, float]:
    """Return the two checks, and the usual size of the slope of w · f when all entries move."""
    found = [pair for group in _groups(trial) for pair in _examine(group, tolerance, step)]
    examined = [(group, finding) for group, finding in found if finding is not None]
    if not examined:
        note = "no step stays in the function's domain; choose a point inside it"
        return Check("finite differences", "skipped", None, note), Check("Taylor order", "skipped", None, note), 0.0

    scale = max(finding.scale for _, finding in examined)
    judged = [(_verdict(group, finding, scale, tolerance), group, finding) for group, finding in examined]

    def error(verdict: str, finding: Finding) -> float:
        is_own_scale = verdict == "wrong" or finding.verdict == "ok"
        return finding.estimate.miss / ((finding.scale if is_own_scale else scale) or 1)

    verdict, group, finding = max(judged, key=lambda own: (_SEVERITY.index(own[0]), error(own[0], own[2])))
    value = error(verdict, finding)
    if verdict == "ok":
        note = f"largest in point{trial.point.names[group.leaf]}"
        if outside := sum(len(group.entries) for group, finding in found if finding is None):
            note += f"; {outside:,} entries cannot move within the function's domain"
        curved = [own for _, own in examined if own.verdict == "ok" and own.order is not None]
        order = max(curved, key=lambda own: own.scale).order if curved else None
    elif finding.verdict == "rounded" and verdict == "noisy":
        note = "rounding hides the function's changes; take any large constant out of it, or use float64"
        return Check("finite differences", "skipped", None, note), Check("Taylor order", "skipped", None, note), scale
    else:
        note = _locate(group, finding, verdict)
        order = finding.order
    is_second_order = verdict == "ok" or (order or 2) > SECOND_ORDER
    about_order = "the function is linear here" if order is None else "of the remainder; 2 for a right gradient"
    taylor = Check("Taylor order", "ok" if is_second_order else verdict, order, about_order)
    return Check("finite differences", verdict, float(value), note), taylor, scale


def _groups(trial: Trial) -> Iterator[_Group]:
    for leaf, (size, effect) in enumerate(zip(trial.sizes, trial.effects(trial.gradient), strict=True)):
        lengths = (size * trial.random.uniform(0.5, 1, size.shape)).ravel()
        labels = np.digitize(effect.ravel(), effect.max() * np.array(_GROUP_BOUNDS))
        labels[~np.isfinite(trial.gradient[leaf]).ravel()] = -1
        for label in np.unique(labels[lengths > 0]):
            entries = np.flatnonzero((labels == label) & (lengths > 0))
            directions = lengths[entries][None] * trial.random.choice([-1, 1], (_DRAWS, len(entries)))
            slopes = directions @ finite_part(trial.gradient[leaf]).ravel()[entries]
            yield _Group(trial, leaf, entries, directions[np.abs(slopes).argmax()])


def _examine(group: _Group, tolerance: float, step: float) -> Iterator[tuple[_Group, Finding | None]]:
    """Yield the group with its finding. If it cannot move both ways, its extreme entries move inwards on their own."""
    if (finding := _finding(group, tolerance, step)) is not None:
        yield group, finding
        if finding.verdict == "rounded" and len(group.entries) > 1 and not group.claimed.any():
            # No slope is claimed by which to choose a steep direction, so the true one may have cancelled.
            other = group._replace(direction=np.abs(group.direction))
            if (finding := _finding(other, tolerance, step)) is not None:
                yield other, finding
        return
    values = group.values
    leaf = finite_part(group.trial.values[group.leaf])
    is_extreme = (values == 0) | (values == leaf.min()) | (values == leaf.max())
    if is_extreme.any() and not is_extreme.all():
        interior = group.part(~is_extreme)
        if (finding := _finding(interior, tolerance, step)) is not None:
            yield interior, finding
            group = group.part(is_extreme)
    inwards = np.where((group.values == 0) | (group.values < (leaf.min() + leaf.max()) / 2), 1, -1)
    for signs in inwards, -inwards, 1, -1:
        one_sided = group._replace(direction=signs * np.abs(group.direction), is_one_sided=True)
        if (finding := _finding(one_sided, tolerance, step)) is not None:
            break
    yield one_sided, finding


def _finding(group: _Group, tolerance: float, step: float) -> Finding | None:
    effect = float(np.linalg.norm(finite_part(group.claimed) * group.direction))
    # An entry that happens to be tiny need not have a tiny length scale, so its step may grow past its size.
    longest = _LONGEST_STEP / (min(1, np.abs(group.direction).max()) if effect else 1)
    shortest = min(_SHORTEST_ROUNDINGS * group.trial.epsilon, step / 10)
    return judge_slope(group.quotients, (shortest, step, longest), effect, tolerance)


def _verdict(group: _Group, finding: Finding, scale: float, tolerance: float) -> str:
    """Return the verdict on a group. Doubt about its slope counts only if it matters beside those of the others."""
    estimate = finding.estimate
    if not np.isfinite(group.claimed).all():  # A slope may be infinite, and the differences then never settle.
        return "ok" if not np.isnan(group.claimed).any() and not estimate.is_settled else "wrong"
    if finding.verdict == "wrong" and estimate.miss <= _ITERATED * scale:
        is_zero = estimate.slope <= max(estimate.uncertainty, _SMALL_ERROR * estimate.miss)
        return "ok" if is_zero or estimate.miss <= _SMALL_ERROR * estimate.slope else "wrong"
    if finding.verdict == "rounded":
        return "noisy" if estimate.uncertainty > _ROUNDED * scale > 0 else "ok"
    if finding.verdict == "noisy":
        matters = max(estimate.miss, abs(estimate.short.jump)) > tolerance * scale
        return "noisy" if matters and not group.is_one_sided else "ok"
    return finding.verdict


def _locate(group: _Group, finding: Finding, verdict: str) -> str:
    """Trace a failure to one entry by bisection, and return its slopes in words."""
    step = finding.estimate.short.step

    def fault(part: _Group) -> float:
        quotients = part.quotients(step)
        return float(np.nan_to_num(abs(quotients.miss if verdict == "wrong" else quotients.jump)))

    while len(group.entries) > 1:
        group = max(map(group.part, np.array_split(np.arange(len(group.entries)), 2)), key=fault)
    quotients = group.quotients(step)
    unit = group.trial.unit
    slopes = np.array([quotients.backward, quotients.forward]) + quotients.claimed
    slopes = np.where(np.abs(slopes) <= 4 * quotients.rounding, 0, slopes)
    slopes = slopes / (group.direction[0] * unit) + 0.0  # Adding 0 turns −0 into 0.
    left, right = slopes if group.direction[0] > 0 else slopes[::-1]
    measured = f"the slope is {slopes[1]:.7g}" if group.is_one_sided else f"the slopes are {left:.7g} and {right:.7g}"
    return f"at {group.trial.place(group.leaf, group.entries[0])}: {group.claimed[0] / unit + 0.0:.7g}, but {measured}"
