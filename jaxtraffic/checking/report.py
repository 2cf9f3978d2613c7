"""What `check_gradient` or `pdue.check_scheme` found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One line of a report.

    Attributes:
        name: What was checked, such as "dot product" or "finite differences".
        verdict: "ok"; "skipped"; "wrong"; "kink", where the function has no derivative; or "noisy", where it jumps or
            is too inexact for differences.
        value: The largest relative error, or the order. None if there is none.
        note: Where the error is largest, or why the check was skipped.
    """

    name: str
    verdict: str
    value: float | None
    note: str


@dataclass(frozen=True, repr=False)
class GradientReport:
    """The results of all checks of a gradient or a scheme. It prints as a table, and is true if it has `passed`.

    Attributes:
        checks: The lines of the table. Each has a `name`, a `verdict`, a `value` that is the largest relative error or
            the order, and a `note` that says where the error is largest or why the check was skipped.
    """

    checks: tuple[Check, ...]

    @property
    def verdict(self) -> str:
        """The worst of the checks' verdicts, which is "skipped" only if all are."""
        found = {check.verdict for check in self.checks}
        return next(verdict for verdict in ("wrong", "noisy", "kink", "ok", "skipped") if verdict in found)

    @property
    def passed(self) -> bool:
        """Whether some check was made, and every one that was made is "ok"."""
        return self.verdict == "ok"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = []
        for check in self.checks:
            value = "" if check.value is None else format(check.value, ".2f" if "order" in check.name else ".1e")
            lines.append(f"{check.name:<20}{check.verdict:<9}{value:<9}{check.note}".rstrip())
        return "\n".join(lines)
