"""Bring the arrays of an older checkpoint up to the present version of the checkpoint format.

A checkpoint stores each array under "stage/field.subfield". Whoever changes a stage or a field of a method's state
raises `CHECKPOINT_VERSION`, and adds a step to `migrate`. The checkpoints in `tests/stored` test them all.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxtraffic.errors import InputError
from jaxtraffic.io.checkpoints.archive import StoredArray
from jaxtraffic.io.pieces import Index
from jaxtraffic.numerics.anderson import to_half_width

# The arrays of a checkpoint, by the name of the stage and then of the field.
Stages = dict[str, dict[str, StoredArray]]

# Checkpoints hold a solver's internal state, and so have a version of their own. Versions 2 and 3 were never released.
CHECKPOINT_VERSION = 5

# These are the names of version 1 that version 4 has changed. A field's entry matches the start of a dotted name, and
# the entries are applied in order, so the name of a subfield follows the new name of its parent.
_STAGES_OF_VERSION_1 = {"shaping": "switch iterations", "width": "batch size"}
_RECORD_FIELDS_OF_VERSION_1 = {
    "record.halt": "record.status",
    "record.headway_value": "record.halved_value",
    "record.headway_iteration": "record.halved_iteration",
}
_FIELDS_OF_VERSION_1 = {
    "wardrop": {
        "iterate.response": "iterate.excess",
        "iterate.level": "iterate.nodes",
        "search": "optimizer",
        "optimizer.move": "optimizer.step",
        "rate": "step_size",
        "least_value": "min_value",
    },
    "pdue": {
        "anderson.moves": "anderson.iterate_differences",
        "anderson.changes": "anderson.residual_differences",
        "change": "density_change",
        "multiple": "residual_ratio",
        "found": "evaluation",
        "evaluation.best": "evaluation.least_cost",
        "evaluation.tally": "evaluation.totals",
        "step": "step_size",
        "normal": "normal_equations",
    },
    "assignment": {
        "traffic": "iterate",
        "iterate.margin": "iterate.capacity_margin",
        "iterate.dearest": "iterate.max_od_cost",
        "pool.options": "pool.elements",
        "pool.route": "pool.pair",
        "step": "step_size",
        "sharpness": "max_beta",
        "point.sharpness": "point.max_beta",
        "point.loading.is_sound": "point.loading.exists",
        "starts": "restarts",
    },
    "ctm": {
        "walkers": "descents",
        "descents.is_held": "descents.is_withheld",
        "descents.best": "descents.best_advice",
        "descents.cost": "descents.best_cost",
        "recent": "recent_costs",
        "age": "batch_iteration",
        "number": "batch",
    },
}
# In version 4, Anderson's history in `pdue` has this many rows.
_ANDERSON_ROWS = 10
# These defaults have changed since version 4. Under the key of the fingerprint that then differs is what restores each.
_FORMER_DEFAULTS = {
    "grid": "grid.widen_walls = false",
    "list of trips": 'maps_from = "origins", district_origins = "facilities"',
    "scheme": 'scheme = "lax-friedrichs"',
    "add_paths": "add_paths = false",
    "shares": 'baseline = "equal"',
    "set of paths": "round_lengths = true",
    "capacity": "each incident's start and end to the next whole step",
}


def former_defaults(version: int, stored: Mapping[str, Any], keys: Sequence[str]) -> str:
    """Return a sentence that names the settings with which an old checkpoint may resume, or "" if there are none.

    `stored` is its fingerprint, and `keys` are those in which the present one differs.
    """
    # A scheme is in the fingerprint only if it was not the default.
    changed = [key for key in _FORMER_DEFAULTS if key in keys and not (key == "scheme" and key in stored)]
    if stored.get("model") != "wardrop" and "list of trips" in changed:
        changed.remove("list of trips")
    if version > 4 or "model" in keys or not changed:
        return ""
    settings = " and ".join(_FORMER_DEFAULTS[key] for key in changed)
    return (
        f" It was written by version 0.2 or earlier, whose defaults were different. To resume it, set {settings}, "
        "except where you gave that key another value at the time."
    )


def migrate(stages: Stages, model: str, problem: Any, version: int) -> Stages:
    """Return the arrays of a checkpoint of that model, problem and version, in their present form."""
    if version in (2, 3):
        raise InputError(f"no release has written checkpoints of the format {version}. Start afresh without resuming.")
    if version == 1:
        stages = _from_version_1(stages, model)
    return _from_version_4(stages, model, problem) if version <= 4 else stages


def _from_version_1(stages: Stages, model: str) -> Stages:
    renames = _RECORD_FIELDS_OF_VERSION_1 | _FIELDS_OF_VERSION_1[model]
    stages = {
        _STAGES_OF_VERSION_1.get(stage, stage): {_renamed(name, renames): array for name, array in arrays.items()}
        for stage, arrays in stages.items()
    }
    if model == "wardrop" and "admm" in stages:
        # ADMM gave way to L-BFGS however fast it was converging, and must stop at the same place again.
        switch = {"switch patience": {"value": StoredArray.of(np.array(0))}}
        return stages | switch | {"admm": _with_penalty_at_each_node(dict(stages["admm"]))}
    if model == "pdue" and "anderson" in stages:
        return stages | {"anderson": _with_shallow_history(dict(stages["anderson"]))}
    return stages


def _renamed(name: str, renames: Mapping[str, str]) -> str:
    for old, new in renames.items():
        if name == old or name.startswith(f"{old}."):
            name = new + name.removeprefix(old)
    return name


def _with_penalty_at_each_node(fields: dict[str, StoredArray]) -> dict[str, StoredArray]:
    """ADMM had one penalty for each origin."""
    by_origin = fields.pop("penalty").read(())[:, None, None]
    return fields | {"iterate.penalty": StoredArray.of(np.broadcast_to(by_origin, fields["iterate.potential"].shape))}


def _with_shallow_history(fields: dict[str, StoredArray]) -> dict[str, StoredArray]:
    """Anderson's history was deeper, and of full width. Keep its latest rows, each where the ring now expects it."""
    del fields["anderson.projections"]
    density = fields["density"]
    damped = fields.pop("anderson.damped")
    residual = fields.pop("anderson.residual")
    gram = fields["anderson.gram"].read(())
    next_step = int(fields["anderson.steps"].read(()))
    # A step that has not been taken has a negative number, and its row is 0 in both rings.
    steps = next_step - (next_step - np.arange(_ANDERSON_ROWS)) % _ANDERSON_ROWS

    def shallow(name: str, read_begun_row: Callable[[Index], NDArray]) -> dict[str, StoredArray]:
        ring = fields[name]

        def read_row(step: int, index: Index) -> NDArray:
            row = step % len(gram)
            return read_begun_row(index) if step == next_step else ring.read((slice(row, row + 1), *index))[0]

        def read(index: Index) -> NDArray:
            return to_half_width(np.stack([read_row(step, index[1:]) for step in steps[index[0]]]))

        return {name: StoredArray((len(steps), *density.shape), read)}

    return (
        fields
        | shallow("anderson.iterate_differences", lambda index: density.read(index) - damped.read(index))
        | shallow("anderson.residual_differences", lambda index: -residual.read(index))
        | {"anderson.gram": StoredArray.of(gram[np.ix_(steps % len(gram), steps % len(gram))])}
    )


def _from_version_4(stages: Stages, model: str, problem: Any) -> Stages:
    if model == "assignment":
        from jaxtraffic.io.checkpoints.former_paths import with_present_paths  # It imports the model.

        return with_present_paths(stages, problem)
    if model == "ctm":
        # Rprop was not started afresh where it had settled. To do so now would discard the points of a curve.
        # The curve's last point was always solved for, and a checkpoint may be in the middle of that solve.
        return stages | {name: {"value": StoredArray.of(np.array(0))} for name in ("restarts", "reuses advice")}
    return _with_empty_queues(stages) if model == "pdue" else stages


def _with_empty_queues(stages: Stages) -> Stages:
    """In `pdue` the density now comes with the vehicles that wait to set out, of which there were none."""
    migrated = dict(stages)
    for stage, prefix in ("msa", "evaluation."), ("reactive", ""):
        if stage not in stages:
            continue
        fields = dict(stages[stage])
        density = fields.pop(f"{prefix}density")
        waiting = StoredArray.of(np.broadcast_to(np.float32(0), density.shape))
        migrated[stage] = fields | {f"{prefix}traffic.density": density, f"{prefix}traffic.waiting": waiting}
        # A march that has passed the jam density has let in vehicles that should have waited, and so starts again.
        snapshots = (density.read((slice(time, time + 1),)) for time in range(density.shape[0]))
        if stage == "reactive" and any(snapshot.sum(axis=1).max() > 1 for snapshot in snapshots):
            del migrated[stage]
    return migrated
