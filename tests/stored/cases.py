"""The solves of which a checkpoint is stored, each interrupted part of the way.

The folder `methods` holds those of format 1, and `format_4` those of format 4. In each, `expected.json` has the step
that came next in the uninterrupted solve, and the objective at its end.
"""

from pathlib import Path

import optax

import jaxtraffic

STORED = Path(__file__).parent

# Each has its scenario, the keys that are changed in that, and the options of `solve`.
FORMAT_1 = {
    "wardrop-admm": ("wardrop", {}, {"method": "admm", "tolerance": 1e-8}),
    "wardrop-admm-rouy-tourin": ("wardrop", {}, {"method": "admm", "stencil": "rouy-tourin", "tolerance": 1e-6}),
    "wardrop-lbfgs": ("wardrop", {}, {"method": "lbfgs", "tolerance": 1e-7}),
    "wardrop-adam": ("wardrop", {}, {"method": "adam", "tolerance": 1e-2}),
    "wardrop-optax": ("wardrop", {}, {"method": optax.sgd(0.05, momentum=0.5), "tolerance": 1e-2}),
    "wardrop-subgradient": ("wardrop", {}, {"method": "subgradient", "tolerance": 1e-2}),
    "wardrop-adjoint-state": ("wardrop", {}, {"method": "adjoint-state", "tolerance": 0.2}),
    "pdue-msa": ("pdue", {"groups.0.demand": 1200}, {"method": "msa", "tolerance": 1e-4}),
    "assignment-frank-wolfe": ("assignment", {}, {"method": "frank-wolfe", "by_destination": True, "tolerance": 1e-6}),
    "assignment-system": ("assignment", {"principle": "system"}, {}),
    "assignment-msa": ("logit", {}, {"method": "msa", "tolerance": 1e-5}),
    "assignment-msa-newton": ("logit", {}, {"method": "msa-newton"}),
    "assignment-probit": ("logit", {"choice": {"kind": "probit", "sigma": 1.0}}, {}),
    "ctm-optax": ("ctm", {}, {"method": optax.adam(0.05), "starts": 3}),
    "ctm-curve": ("ctm", {}, {"curve_points": 3}),
}
UPWIND = {"scheme": "upwind", "groups.0.demand": 1200}
CLASSES = [{"name": "car", "demand_scale": 0.8}, {"name": "truck", "demand_scale": 0.2, "pce": 2.5}]
FORMAT_4 = FORMAT_1 | {
    "wardrop-auto": ("wardrop", {}, {}),
    "wardrop-queues": ("wardrop", {"cost": "2 / (1 + sqrt(1 - intensity / 14))"}, {"tolerance": 1e-7}),
    "pdue-anderson": ("pdue", {}, {}),
    "pdue-two-grids": ("format_4/town", {}, {}),
    "pdue-reactive": ("pdue", {"information": "reactive"}, {}),
    "pdue-upwind": ("pdue", UPWIND, {}),
    "pdue-upwind-msa": ("pdue", UPWIND, {"method": "msa", "tolerance": 1e-4}),
    "pdue-upwind-reactive": ("pdue", UPWIND | {"information": "reactive"}, {}),
    "assignment-newton": ("assignment", {}, {}),
    "assignment-classes": ("assignment", {"classes": CLASSES}, {}),
    "assignment-logit": ("logit", {}, {}),
    "ctm-rprop": ("ctm", {}, {}),
    "ctm-incident": ("format_4/incident", {}, {}),
    "ctm-equilibrium": ("format_4/incident", {"baseline": "equilibrium"}, {}),
}
CASES = {"methods": FORMAT_1, "format_4": FORMAT_4}
# These keys bring back the defaults with which a checkpoint was written.
FORMER_DEFAULTS = {
    **{name: {"scheme": "lax-friedrichs"} for name in FORMAT_4 if name.startswith("pdue") and "upwind" not in name},
    "ctm-incident": {"baseline": "equal", "add_paths": False},
    "ctm-equilibrium": {"add_paths": False},
}


def solve_case(name, keys=None, **more):
    scenario, changes, options = FORMAT_4[name]
    return jaxtraffic.load(STORED / f"{scenario}.toml", changes | (keys or {})).solve(**options, **more)
