"""The robot as MuJoCo simulates it: its model, joints, inputs and period."""

import copy
import hashlib
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np

from safeshield.declaration import checks
from safeshield.mujoco import drive, selection, tree
from safeshield.mujoco.drive import Drive
from safeshield.mujoco.probe import Probe


@dataclass(frozen=True)
class Plant:
    """What `from_mujoco` found. Its state is the joints' positions, and with torque inputs their speeds.

    Attributes:
        model: A copy, which later edits to the user's do not reach.
        frames: MuJoCo's steps in a period.
        servos: As from `drive.servo_speeds`, if the inputs are speeds that velocity servos track.
        delay: The steps by which the env delays an action.
    """

    model: mujoco.MjModel
    joints: list[int]
    on_speeds: bool
    drive: Drive
    dt: float
    frames: int
    servos: dict[int, tuple[int, float]] | None
    probe: Probe | None
    delay: int

    @property
    def kinematic(self) -> bool:
        """Whether the joints are taken to move at just the speeds asked for, with no physics."""
        return self.drive.target == "qvel"

    @cached_property
    def places(self) -> np.ndarray:
        """The joints' indices in `qpos`."""
        return self.model.jnt_qposadr[self.joints]

    @cached_property
    def dofs(self) -> np.ndarray:
        """The joints' indices in `qvel`."""
        return self.model.jnt_dofadr[self.joints]

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.joints) * (1 if self.on_speeds else 2)

    @cached_property
    def digest(self) -> bytes:
        """Equal for plants that behave alike."""
        compiled = np.empty(mujoco.mj_sizeModel(self.model), np.uint8)
        mujoco.mj_saveModel(self.model, None, compiled)
        inputs = [np.asarray(field).tolist() for field in self.drive]
        rest = self.joints, self.on_speeds, inputs, self.dt, self.delay, self.probe and self.probe.behaviour()
        return hashlib.sha256(compiled.tobytes() + repr(rest).encode()).digest()

    def without_env(self) -> "Plant":
        """A copy that does not keep the probe's env alive."""
        return replace(self, probe=None)

    def motion(self, data: mujoco.MjData) -> np.ndarray:
        """The joints' positions, then their speeds. The state is the first `size` of these."""
        return np.concatenate([data.qpos[self.places], data.qvel[self.dofs]])

    def put(self, data: mujoco.MjData, motion: np.ndarray) -> None:
        """Set the positions, and the speeds or else 0."""
        count = len(self.joints)
        data.qpos[self.places] = motion[:count]
        data.qvel[self.dofs] = motion[count:] if len(motion) > count else 0


def load(source: Any) -> mujoco.MjModel:
    """The compiled model of an env, a spec or a file, or a copy of a model."""
    if isinstance(source, gym.Env):
        model = getattr(source.unwrapped, "model", None)
        if isinstance(model, mujoco.MjModel) and isinstance(
            getattr(source.unwrapped, "data", 0), mujoco.MjData
        ):
            return copy.copy(model)
        raise ValueError(
            f"{source} is no MuJoCo env: env.unwrapped must have an MjModel `model`, and `data`."
        )
    if isinstance(source, mujoco.MjModel):
        return copy.copy(source)
    if isinstance(source, mujoco.MjSpec):
        return source.compile()
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"source must be one MuJoCo env, an MjModel, or an MJCF or URDF file, not {source!r}."
        )
    text = os.fspath(source)
    if text.lstrip().startswith("<"):
        return mujoco.MjModel.from_xml_string(text)
    if not Path(text).is_file():
        hint = f' For the env, pass gymnasium.make("{text}").' if text in gym.registry else ""
        raise FileNotFoundError(f"There is no model file {text}.{hint}")
    try:
        with tree.quiet():
            return (
                mujoco.MjModel.from_binary_path if text.endswith(".mjb") else mujoco.MjModel.from_xml_path
            )(text)
    except ValueError as error:
        raise ValueError(f"MuJoCo cannot compile {text}: {error}") from None


def read(source: Any, dt: float | None, on_speeds: bool, names: Any, limits_given: bool) -> Plant:
    """Find the robot in a source, or refuse it. Refusals come before anything slow."""
    model = load(source)
    joints = selection.choose_joints(model, names, on_speeds)
    selection.refuse(list(selection.locomotion(model, joints)))
    reasons = list(selection.kinematic_faults(model, joints, on_speeds))
    if not on_speeds:
        reasons += [*selection.dynamic_faults(model, joints), *drive.actuator_faults(model, joints)]
    selection.refuse(reasons)

    servos = drive.servo_speeds(model, joints) if on_speeds else None
    if on_speeds and not servos:
        inputs = drive.on_joints(model, joints, "qvel")
    elif model.nu:
        inputs = drive.on_actuators(model, joints, on_speeds)
    elif limits_given or names or model.jnt_actfrclimited[joints].any() or str(source).endswith(".urdf"):
        inputs = drive.on_joints(model, joints, "qfrc_applied")
    else:
        raise ValueError(
            "The model has no actuators. Add some; or give input_limits, and each joint's force is an input."
        )

    probe = Probe(source, model) if isinstance(source, gym.Env) else None
    delay = 0
    if probe and inputs.target != "qvel":
        offset, scale, delay = probe.controls(joints)
        inputs = inputs.through(offset, scale, probe.space)
    period, frames = _period(model, dt, probe, inputs.target == "qvel")
    return Plant(model, joints, on_speeds, inputs, period, frames, servos, probe, delay)


def _period(
    model: mujoco.MjModel, dt: float | None, probe: Probe | None, kinematic: bool
) -> tuple[float, int]:
    """The period, and MuJoCo's steps in it."""
    timestep = float(model.opt.timestep)
    own = timestep * (probe.frames if probe else 1)
    period = own if dt is None else checks.number("dt", dt, positive=True)
    frames = max(1, round(period / timestep))
    if probe and not np.isclose(period, own, rtol=1e-9, atol=0):
        raise ValueError(
            f"dt is {period:g}, but the env steps by {own:g} s. Leave dt out, or set frame_skip."
        )
    if not kinematic and not np.isclose(period, frames * timestep, rtol=1e-9, atol=0):
        raise ValueError(
            f"dt is {period:g}, which is no whole number of the model's timestep of {timestep:g} s. Use "
            f"dt={frames * timestep:g}, or change model.opt.timestep."
        )
    return period, frames
