"""`python -m benchmarks.mujoco_growth [AXES ...]`: the wait for a shield on torques, from an empty cache.

An arm is named by its hinges' axes, as in "zyy".
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ARMS = ["yy", "zyy", "zyyx"]


def _measure(name: str) -> str:
    """CPU seconds from the start of this process to the first step, then a flight under bang-bang."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from mujoco_robots.models import arm
    from safeshield import from_mujoco

    robot = from_mujoco(arm(name, option='integrator="Euler"'), dt=0.02, noise_bound=0.001)
    try:
        env = robot.wrap(robot.limits, noise="switching")
    except ValueError as refusal:
        print(refusal, file=sys.stderr)
        return f"| {name} | Refused after {time.process_time():.0f} s | | | |"
    env.reset(seed=0)
    low, high = robot.system.input_limits
    env.step(high)
    ready = time.process_time()
    rng, infos = np.random.default_rng(0), []
    for _ in range(20):
        action = np.where(rng.random(len(low)) < 0.5, low, high)
        infos += [env.step(action)[4] for _ in range(20)]
    step = (time.process_time() - ready) / len(infos)
    assured, least = sum(info["assured"] for info in infos), min(info["clearance"] for info in infos)
    return f"| {name} | {ready:.0f} s | {1000 * step:.1f} ms | {assured} of {len(infos)} | {least:.3f} rad |"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(_measure(sys.argv[2]), flush=True)
        sys.exit()
    print("| Arm | Ready | A step | Assured | Least clearance |\n|---|---|---|---|---|", flush=True)
    for name in sys.argv[1:] or ARMS:
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-m", "benchmarks.mujoco_growth", "--child", name]
            subprocess.run(command, env=os.environ | {"SAFESHIELD_CACHE": cache}, check=False)
