"""Print benchmark tables in Markdown: python -m bench [NAME ...]"""

import sys
from importlib import import_module

import bench.pinning  # noqa: F401
from bench.measuring import describe_machine

NAMES = (
    "distance_maps",
    "marching",
    "equilibrium",
    "roads",
    "assignment",
    "regional",
    "logit",
    "rerouting",
    "dynamic",
    "dynamic_meshes",
    "schemes",
    "limits",
    "gradients",
    "outer_loops",
    "variants",
    "refinement",
    "gpu_estimate",
    "scaling",
    "commands",
)

# Without a GPU this one takes long and says little, so it runs only when it is named.
ON_REQUEST = ("gpu",)

if unknown := set(sys.argv[1:]) - {*NAMES, *ON_REQUEST}:
    sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES + ON_REQUEST)}.")
print(describe_machine())
for name in sys.argv[1:] or NAMES:
    try:
        module = import_module(f"bench.{name}")
    except ModuleNotFoundError as error:
        print(f'\nSkipped {name}: its peer {error.name} is not installed. Install ".[bench]".')
        continue
    print(f"\n{module.__doc__}")
    module.main()
