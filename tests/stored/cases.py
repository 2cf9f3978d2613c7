"""The solves of which `methods/` holds a checkpoint of format version 1, each interrupted part of the way.

`methods/expected.json` has the step that came next in the uninterrupted solve, and the objective at its end.
"""

from pathlib import Path

import optax

import jaxtraffic

STORED = Path(__file__).parent

# Each has its scenario, the keys that are changed in that, and the options of `solve`.
CASES = {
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


def solve_case(name, **more):
    scenario, changes, options = CASES[name]
    return jaxtraffic.load(STORED / f"{scenario}.toml", changes).solve(**options, **more)
