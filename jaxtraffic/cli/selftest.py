"""The command `jaxtraffic selftest`."""

import time
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxtraffic.cli.cluster import Cluster
from jaxtraffic.cli.solving import configure_jax, hardware_of
from jaxtraffic.cli.terminal import is_out_of_memory, say, show_table
from jaxtraffic.core.hardware import Hardware
from jaxtraffic.errors import ConvergenceWarning, InputError, InputWarning
from jaxtraffic.io.pieces import fetch
from jaxtraffic.io.scenarios.loading import load


class _Case(NamedTuple):
    """A built-in example with some keys changed, and by how much each field of its solution may differ.

    A difference is relative to the field's largest value. It may be some ten times what the solver's tolerance allows.
    """

    title: str
    example: str
    changes: Mapping[str, Any]
    margins: Mapping[str, float]


_SMALL_NETWORK = {"network": {"grid": [8, 8], "zones": 12, "seed": 0}, "solver.tolerance": 1e-10}
_CASES = (
    _Case("wardrop", "river-bridge", {"grid.spacing": 0.025}, {"objective": 1e-5, "od_cost": 1e-2, "metric": 3e-2}),
    _Case(
        "pdue",
        "one-centre",
        {"grid.spacing": 1.25, "snapshots": 28},
        {"objective": 1e-4, "density": 1e-3, "potential": 1e-3},
    ),
    _Case("assignment", "grid-city", _SMALL_NETWORK, {"objective": 1e-8, "cost": 1e-4, "od_cost": 1e-4}),
    _Case(
        "assignment, logit",
        "grid-city",
        _SMALL_NETWORK | {"choice.kind": "logit", "choice.beta": 5.0},
        {"objective": 1e-8, "flow": 1e-8, "od_cost": 1e-8},
    ),
    _Case(
        "ctm",
        "ten-cell-incident",
        {"solver.starts": 1, "solver.curve_points": 0, "solver.bound": "free-flow"},
        {"initial_objective": 1e-10, "objective": 1e-2},
    ),
)


class _Answer(NamedTuple):
    """A solution's fields on the host, whether it converged, and the seconds of its first and its second solve."""

    fields: dict[str, NDArray]
    converged: bool
    seconds: list[float]


def run_selftest(devices: int | None, wide: bool, cluster: Cluster | None) -> bool:
    """Solve each case on the devices and on one CPU device, and print a table. Returns whether all answers agree.

    The CPU runs the narrow variant, so that even on a machine with no GPU the wide one is compared with other code.
    """
    configure_jax()
    hardware = hardware_of(devices, wide, cluster)
    if devices is None and cluster is None:
        hardware = Hardware.of(jax.device_count(), hardware.is_wide)
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise InputError("JAX offers no CPU to compare with. Add cpu to JAX_PLATFORMS, or unset that.") from None
    first = hardware.local_devices[0]
    variant = "wide" if hardware.is_wide else "narrow"
    place = f"{hardware.device_count} × {first.device_kind}"
    say(f"JAX {jax.__version__}: the {variant} kernels on {place}, against the narrow ones on the CPU.")
    if first.platform == "cpu":
        say('JAX sees no GPU. If there is one, install the extra "cuda" or "cuda13", and check the driver.')

    rows: list[tuple[str, ...]] = [
        ("case", "devices: first, s", "again, s", "CPU: first, s", "again, s", "objectives differ by", "verdict")
    ]
    for case in _CASES:
        say(f"Solving {case.title}", aside=True)
        with jax.default_device(cpu):
            expected = _answer(case, Hardware())
        try:
            found = _answer(case, hardware)
        except (jax.errors.JaxRuntimeError, InputError) as error:
            if is_out_of_memory(error):
                raise
            say(f"{case.title} fails on the devices: {error}", aside=True)
            rows.append((case.title, "", "", "", "", "", "fails"))
            continue
        times = [f"{seconds:.3g}" for seconds in found.seconds + expected.seconds]
        difference = _difference(found.fields["objective"], expected.fields["objective"])
        rows.append((case.title, *times, f"{difference:.0e}", _verdict(case, found, expected)))
    show_table(rows)
    all_agree = all(row[-1] == "agrees" for row in rows[1:])
    if all_agree:
        say("All answers agree. A first solve includes compiling, and cases this small do not show a GPU's speed.")
    else:
        say("Some answers do not agree, so do not rely on these devices. Try --devices 1, --narrow, or another JAX.")
    return all_agree


def _answer(case: _Case, hardware: Hardware) -> _Answer:
    seconds = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)  # The verdict says so.
        scenario = load(case.example, case.changes)
        for _ in range(2):
            started = time.perf_counter()
            solution = jax.block_until_ready(scenario.solve(devices=hardware))
            seconds.append(time.perf_counter() - started)
    return _Answer({name: fetch(getattr(solution, name)) for name in case.margins}, solution.converged, seconds)


def _verdict(case: _Case, found: _Answer, expected: _Answer) -> str:
    if not (found.converged and expected.converged):
        return "does not converge"
    differences = {name: _difference(found.fields[name], expected.fields[name]) for name in case.margins}
    wrong = [f"{name} by {value:.0e}" for name, value in differences.items() if not value <= case.margins[name]]
    return f"differs in {', '.join(wrong)}" if wrong else "agrees"


def _difference(found: NDArray, expected: NDArray) -> float:
    """Return the largest difference relative to the largest value, or ∞ unless both are infinite in the same places."""
    is_finite = np.isfinite(expected)
    if not np.array_equal(found[~is_finite], expected[~is_finite]):
        return np.inf
    return float(np.abs(found[is_finite] - expected[is_finite]).max() / np.abs(expected[is_finite]).max())
