"""Print benchmark tables in Markdown: python -m bench [NAME ...]"""

import sys
from importlib import import_module

from bench.measuring import describe_machine

NAMES = (
    "distance_maps",
    "marching",
    "equilibrium",
    "memory",
    "assignment",
    "logit",
    "rerouting",
    "dynamic",
    "dynamic_meshes",
    "gradients",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES)}.")
print(describe_machine())
for name in sys.argv[1:] or NAMES:
    module = import_module(f"bench.{name}")
    print(f"\n{module.__doc__}\n")
    module.main()
