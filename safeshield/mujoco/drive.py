"""How the system's inputs reach the joints.

An actuator on a joint q has the length l = gear·q, and exerts gear·(gain·ctrl + bias) on it. The gain and the
bias are each p₀ + p₁·l + p₂·dl/dt. That covers MuJoCo's motor, position, velocity and damper.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import mujoco
import numpy as np
import sympy as sp

from safeshield.mujoco import tree
from safeshield.mujoco.equations import Joint
from safeshield.mujoco.selection import ON_SPEEDS, moved_by, refuse

USUAL_SPEED = 1.0
"""The limit of a joint's speed, in rad/s or m/s, where the model has none."""


class Drive(NamedTuple):
    """The inputs.

    Attributes:
        target: The field of `MjData` that they set: "ctrl"; "qfrc_applied" if the model has no actuators; or
            "qvel" for kinematics alone.
        places: Where in that field.
        offset: With `scale`, the field gets offset + scale·input.
        limits: The (lows, highs) within which nothing clamps an input.
    """

    names: list[str]
    target: str
    places: np.ndarray
    offset: np.ndarray
    scale: np.ndarray
    limits: np.ndarray

    def apply(self, data: mujoco.MjData, inputs: np.ndarray) -> None:
        """Set these inputs."""
        getattr(data, self.target)[self.places] = self.offset + self.scale * inputs

    def through(self, offset: np.ndarray, scale: np.ndarray, space: np.ndarray) -> "Drive":
        """For an env whose actions, within `space` (lows, highs), give ctrl = offset + scale·action."""
        low, high = np.sort((self.limits - offset) / scale, axis=0)
        limits = np.array([np.maximum(low, space[0]), np.minimum(high, space[1])])
        # An action space in single precision is a rounded ctrlrange.
        rounded = (np.array([low, high], np.float32) == space) & (offset == 0) & (scale == 1)
        limits = np.where(rounded, [low, high], limits)
        return self._replace(offset=offset, scale=scale, limits=limits)

    def commands(self, inputs: list[sp.Symbol]) -> list[sp.Expr]:
        """What the field gets."""
        parts = zip(self.offset.tolist(), self.scale.tolist(), inputs, strict=True)
        return [_number(offset) + _number(scale) * symbol for offset, scale, symbol in parts]


def on_joints(model: mujoco.MjModel, joints: list[int], target: str) -> Drive:
    """An input for each joint. A force's limit is the joint's own, which is a URDF's `effort`."""
    if target == "qvel":
        limits = np.outer([-USUAL_SPEED, USUAL_SPEED], np.ones(len(joints)))
    else:
        limits = _ends(model.jnt_actfrclimited[joints], model.jnt_actfrcrange[joints])
    names = [f"{tree.name(model, 'joint', j)}_{'speed' if target == 'qvel' else 'force'}" for j in joints]
    return Drive(names, target, model.jnt_dofadr[joints], np.zeros(len(joints)), np.ones(len(joints)), limits)


def on_actuators(model: mujoco.MjModel, joints: list[int], on_speeds: bool) -> Drive:
    """An input for each entry of `ctrl`."""
    # A range that MuJoCo does not enforce is still the modeller's word on what the actuator takes.
    limits = _ends(model.actuator_ctrlrange[:, 0] < model.actuator_ctrlrange[:, 1], model.actuator_ctrlrange)
    if not on_speeds:
        refuse([reason for joint in joints for reason in _narrow(model, joint, limits)])
    names = [f"{tree.name(model, 'actuator', actuator)}_ctrl" for actuator in range(model.nu)]
    return Drive(names, "ctrl", np.arange(model.nu), np.zeros(model.nu), np.ones(model.nu), limits)


def actuator_faults(model: mujoco.MjModel, joints: list[int]) -> Iterator[str]:
    """The actuators that are not of the form above."""
    count = len(model.actuator_trntype)
    delays = tree.optional(model, "actuator_delay", count)
    channels = getattr(model, "actuator_ctrlnum", np.ones(count))
    found: dict[str, list[int]] = {}
    for actuator in range(count):
        acts = tree.works(model, actuator) and moved_by(model, actuator) & set(joints)
        kinds = {
            "transmission": mujoco.mjtTrn(int(model.actuator_trntype[actuator])),
            "dyntype": mujoco.mjtDyn(int(model.actuator_dyntype[actuator])),
            "gaintype": mujoco.mjtGain(int(model.actuator_gaintype[actuator])),
            "biastype": mujoco.mjtBias(int(model.actuator_biastype[actuator])),
        }
        words = {field: kind.name.split("_")[1].lower() for field, kind in kinds.items()}
        taken = ("joint", "jointinparent", "none", "fixed", "affine")
        faults = [f"the {field} {word}" for field, word in words.items() if word not in taken]
        faults += ["a plugin"] * int(model.actuator_plugin[actuator] >= 0) + ["a delay"] * int(
            delays[actuator] > 0
        )
        if channels[actuator] != 1:
            faults.append(f"{channels[actuator]} controls")
        if faults and (acts or channels[actuator] != 1):
            found.setdefault(" and ".join(faults), []).append(actuator)
    for fault, actuators in found.items():
        yield (
            f"The actuator {tree.listed(model, 'actuator', actuators)} has {fault}, which is not modelled. "
            f"Make it a plain motor, position or velocity actuator on a joint, or {ON_SPEEDS}."
        )


def forces(
    model: mujoco.MjModel, drive: Drive, joints: Mapping[int, Joint], inputs: list[sp.Symbol]
) -> dict[int, sp.Expr]:
    """What the inputs exert on each joint."""
    commands = drive.commands(inputs)
    if drive.target != "ctrl":
        return dict(zip(joints, commands, strict=True))
    result = dict.fromkeys(joints, sp.S.Zero)
    for joint, symbols in joints.items():
        for actuator in _working(model, joint):
            gain, bias = (
                sp.Add(*(_number(p) * term for p, term in zip(row, (1, *symbols), strict=True)))
                for row in _terms(model, actuator).tolist()
            )
            result[joint] += gain * commands[actuator] + bias
    return result


def servo_speeds(model: mujoco.MjModel, joints: list[int]) -> dict[int, tuple[int, float]] | None:
    """If each joint has just one velocity servo: that actuator, and the speed that a `ctrl` of 1 asks for."""
    found = {}
    if any(actuator_faults(model, joints)):
        return None
    for joint in joints:
        actuators = _working(model, joint)
        if len(actuators) != 1:
            return None
        gain, bias = _terms(model, actuators[0])
        if gain[1:].any() or bias[:2].any() or not gain[0] or bias[2] >= 0:
            return None
        found[joint] = actuators[0], float(-gain[0] / bias[2])
    return found


def speeds(
    drive: Drive, servos: Mapping[int, tuple[int, float]] | None, inputs: list[sp.Symbol]
) -> list[sp.Expr]:
    """The speed that the inputs ask of each joint."""
    commands = drive.commands(inputs)
    return [_number(rate) * commands[actuator] for actuator, rate in servos.values()] if servos else commands


def _working(model: mujoco.MjModel, joint: int) -> list[int]:
    return [actuator for actuator in tree.actuators_on(model, joint) if tree.works(model, actuator)]


def _terms(model: mujoco.MjModel, actuator: int) -> np.ndarray:
    """The gain and the bias as forces on the joint: a row each, of the factors of 1, q and dq/dt."""
    gain, bias = model.actuator_gainprm[actuator, :3].copy(), model.actuator_biasprm[actuator, :3].copy()
    if model.actuator_gaintype[actuator] == mujoco.mjtGain.mjGAIN_FIXED:
        gain[1:] = 0
    if model.actuator_biastype[actuator] == mujoco.mjtBias.mjBIAS_NONE:
        bias[:] = 0
    gear = tree.gear(model, actuator)
    return np.array([gain, bias]) * [gear, gear**2, gear**2]


def _narrow(model: mujoco.MjModel, joint: int, limits: np.ndarray) -> Iterator[str]:
    """Narrow `limits` so that no clamp of a force on this joint acts. Yields a reason where that fails."""
    actuators = _working(model, joint)
    clamps = [
        (
            f'forcerange of actuator "{tree.name(model, "actuator", a)}"',
            [a],
            np.sort(ends * tree.gear(model, a)),
        )
        for a, ends in zip(actuators, model.actuator_forcerange[actuators], strict=True)
        if model.actuator_forcelimited[a]
    ]
    if model.jnt_actfrclimited[joint]:
        label = f'actuatorfrcrange of joint "{tree.name(model, "joint", joint)}"'
        if model.jnt_actgravcomp[joint] and model.body_gravcomp.any():
            yield f"The {label} clamps its gravity compensation too. Remove actuatorgravcomp."
        clamps.append((label, actuators, model.jnt_actfrcrange[joint]))
    state = [np.ones(2), tree.ranges(model, [joint])[:, 0], np.array([-np.inf, np.inf])]
    for label, members, ends in clamps:
        terms = [_terms(model, actuator) for actuator in members]
        if (
            len(members) == 1 and terms[0][0, 0] and not terms[0][:, 1:].any()
        ):  # A motor's clamp is one of ctrl.
            low, high = np.sort((ends - terms[0][1, 0]) / terms[0][0, 0])
            limits[:, members[0]] = np.clip(limits[:, members[0]], low, high)
            continue
        reach = np.zeros(2)
        for actuator, rows in zip(members, terms, strict=True):
            gain, bias = (sum(map(_product, row, state), np.zeros(2)) for row in rows)
            reach += _product(gain, limits[:, actuator]) + bias
        if reach[0] < ends[0] or reach[1] > ends[1]:
            yield (
                f"The {label} can clamp a force that is not one motor's alone, such as a servo's. "
                f"Remove that range, drive the joint by one motor, or {ON_SPEEDS}."
            )


def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The ends of the product of two intervals, where 0·∞ is 0."""
    corners = [x * y if x and y else 0.0 for x in np.ravel(a) for y in b]
    return np.array([min(corners), max(corners)])


def _ends(limited: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    return np.where(limited, ranges.T, [[-np.inf], [np.inf]])


def _number(value: float) -> sp.Expr:
    return sp.Integer(value) if value in (0, 1) else sp.Float(value)
