"""Bring the arrays of an older checkpoint up to the present version of the checkpoint format.

A checkpoint stores each array under "stage/field.subfield". Whoever renames a stage or a field of a method's state
raises `CHECKPOINT_VERSION`, and adds a function to `_MIGRATIONS`. The checkpoints in `tests/stored` test them all.
"""

from collections.abc import Callable, Mapping

from numpy.typing import NDArray

from jaxtraffic.io.versions import CHECKPOINT_VERSION

# The arrays of a checkpoint, by the name of the stage and then of the field.
Stages = dict[str, dict[str, NDArray]]

# These are the names of version 1 that version 2 has changed. A field's entry matches the start of a dotted name, and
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


def migrate(stages: Stages, model: str, version: int) -> Stages:
    """Return the arrays of a checkpoint of that model and version, under their present names."""
    for earlier in range(version, CHECKPOINT_VERSION):
        stages = _MIGRATIONS[earlier](stages, model)
    return stages


def _from_version_1(stages: Stages, model: str) -> Stages:
    renames = _RECORD_FIELDS_OF_VERSION_1 | _FIELDS_OF_VERSION_1[model]
    return {
        _STAGES_OF_VERSION_1.get(stage, stage): {_renamed(name, renames): array for name, array in arrays.items()}
        for stage, arrays in stages.items()
    }


def _renamed(name: str, renames: Mapping[str, str]) -> str:
    for old, new in renames.items():
        if name == old or name.startswith(f"{old}."):
            name = new + name.removeprefix(old)
    return name


# Each takes a checkpoint from that version to the next.
_MIGRATIONS: dict[int, Callable[[Stages, str], Stages]] = {1: _from_version_1}
