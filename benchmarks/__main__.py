"""`python -m benchmarks [NAME ...]` prints a Markdown table of the named benchmarks, or of all."""

import importlib
import sys

from benchmarks.timing import HEADER

_MODULES = {
    "release_steps": "release",
    "release_first_use": "release",
    "latency": "filtering",
    "start_up": "filtering",
    "shield_off": "stepping",
    "growth": "stepping",
    "vector_wrapper": "wrappers",
    "crazyflie": "stepping",
    "predictive": "predictive",
    "predictive_peer": "predictive",
    "nonlinear": "nonlinear",
    "nonlinear_peer": "nonlinear",
    "mujoco_arm": "mujoco_arm",
    "ppo": "training",
    "set_widths": "membership",
    "set_costs": "membership",
    "against_zonoopt": "membership",
}

names = sys.argv[1:] or list(_MODULES)
if unknown := set(names) - set(_MODULES):
    sys.exit(f"There is no benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(_MODULES)}.")
print(HEADER)
for name in names:
    try:
        for row in getattr(importlib.import_module(f"benchmarks.{_MODULES[name]}"), name)():
            print(row.line(), flush=True)
    except ModuleNotFoundError as missing:
        print(f"Skipped {name}: {missing.name} is not installed.", file=sys.stderr)
