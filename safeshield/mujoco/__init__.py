"""A system, its limits and a shielded env from a MuJoCo model. docs/mujoco.md is the manual.

Importing this loads no MuJoCo. The first call of `from_mujoco` does.
"""

import importlib.util
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from safeshield.declaration import checks

if TYPE_CHECKING:
    from safeshield.mujoco.robot import Robot

__all__ = ["from_mujoco"]


def from_mujoco(
    source: Any,
    dt: float | None = None,
    *,
    inputs: str = "torque",
    joints: Sequence[str] | None = None,
    keyframe: str | None = None,
    **options: Any,
) -> "Robot":
    """The equations of a MuJoCo robot of hinges and slides. It refuses, by name, whatever they would miss.

    Contacts and joint stops are not modelled, so the constraints must keep the robot off them.

    Args:
        source: A Gymnasium env, an `MjModel`, or the path of an MJCF or URDF file.
        dt: The period, in seconds. An env has its own, and a model's is one `timestep` by default.
        inputs: "torque" is the model's own actuators, in the order of `ctrl`. "velocity" is the joints'
            speeds, and needs the kinematics alone.
        joints: The names of the robot's joints. By default, those that an actuator can move.
        keyframe: The name of the pose to start about. By default that is `qpos0`, or where the env resets to.
        options: Passed on to `System`, such as `noise_bound`. A `disturbance_bound` without a gain acts on
            the joints' accelerations, or with inputs="velocity" on their speeds.

    >>> import gymnasium as gym
    >>> robot = from_mujoco(gym.make("InvertedPendulum-v5"), noise_bound=0.005)
    >>> robot.system.states
    (slider, hinge, slider_speed, hinge_speed)
    >>> [limit.name for limit in robot.limits][:2]
    ['slider >= -1', 'slider <= 1']
    """
    on_speeds = checks.choice("inputs", inputs, ("torque", "velocity")) == "velocity"
    if importlib.util.find_spec("mujoco") is None:
        raise ModuleNotFoundError(
            'from_mujoco needs MuJoCo. In the clone of SafeShield, run: pip install ".[mujoco]"',
            name="mujoco",
        )
    from safeshield.mujoco import declaring, plant, robot

    declaring.check_options(options)
    found = plant.read(source, dt, on_speeds, joints, "input_limits" in options or "input_choices" in options)
    return robot.Robot(declaring.Model(found, keyframe), options, source if found.probe else None)
