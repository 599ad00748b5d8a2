"""The position of a point of the robot, as nested expressions in its joints.

In the reference pose, joint j has an axis through an anchor aⱼ. It turns all that it carries about that axis,
by Rⱼ. So the point p of the reference pose is at

    a₁ + R₁·(a₂ − a₁ + R₂·(… + Rₙ·(p − aₙ)))

Each bracket is written in a frame whose z is its hinge's axis, and whose x is normal to the last hinge's too,
as Denavit and Hartenberg do. Every turn then mixes only two coordinates. Hinges that follow each other on
parallel axes share a frame, and their angles add.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import mujoco
import numpy as np
import sympy as sp

from safeshield.mujoco import tree
from safeshield.mujoco.series import ROUNDING

KINDS = {"site": "site_xpos", "body": "xpos", "geom": "geom_xpos"}
"""What has a position, with the field of `MjData` that holds it."""


@dataclass
class _Run:
    """Hinges on parallel axes. Each arm is a vector of the reference pose, with the angle that turns it."""

    axis: np.ndarray
    angle: sp.Expr = sp.S.Zero
    arms: list[tuple[sp.Expr, np.ndarray, sp.Expr]] = field(default_factory=list)  # angle, vector, factor


def reference_pose(model: mujoco.MjModel) -> mujoco.MjData:
    """The frames of everything at `qpos0`."""
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    return data


def position(
    model: mujoco.MjModel, body: int, point: np.ndarray, symbols: Mapping[int, sp.Symbol]
) -> list[sp.Expr]:
    """The world's x, y and z of a body's point, which is at `point` in the reference pose."""
    runs = _runs(model, body, point, symbols)
    frames = [np.eye(3)]
    for run in runs[1:]:
        frames.append(_frame(run.axis, frames[-1]))
    total = sp.zeros(3, 1)
    for run, frame, inner in reversed(list(zip(runs, frames, [*frames[1:], frames[-1]], strict=True))):
        # The inner frame is this one turned about z, and then tilted about its new x.
        turned = np.column_stack([inner[:, 0], np.cross(frame[:, 2], inner[:, 0]), frame[:, 2]])
        rigid = _exact(turned.T @ inner) * total
        total = sp.zeros(3, 1)
        for angle, vector, factor in run.arms:
            if angle == run.angle != 0:
                rigid += factor * _exact(turned.T @ vector)
            else:
                total += factor * _turn(angle, _exact(frame.T @ vector))
        total += _turn(run.angle + _bearing(*inner[:, 0] @ frame[:, :2]), rigid)
    return list(total)


def _runs(
    model: mujoco.MjModel, body: int, point: np.ndarray, symbols: Mapping[int, sp.Symbol]
) -> list[_Run]:
    """The world, as a run that never turns, and then the runs out to the body."""
    data = reference_pose(model)
    runs = [_Run(np.array([0.0, 0.0, 1.0]))]
    last_anchor = np.zeros(3)
    for joint in tree.chain(model, body):
        run, axis = runs[-1], data.xaxis[joint]
        reference = float(model.qpos0[model.jnt_qposadr[joint]])
        travel = symbols[joint] - reference if reference else symbols[joint]
        if model.jnt_type[joint] == tree.SLIDE:
            run.arms.append((run.angle, axis, travel))
            continue
        run.arms.append((run.angle, data.xanchor[joint] - last_anchor, sp.S.One))
        last_anchor = data.xanchor[joint]
        if np.linalg.norm(np.cross(run.axis, axis)) < ROUNDING and len(runs) > 1:
            run.angle += travel if run.axis @ axis > 0 else -travel
        else:
            runs.append(_Run(axis, travel))
    runs[-1].arms.append((runs[-1].angle, point - last_anchor, sp.S.One))
    return runs


def _frame(axis: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Columns x, y, z, with z along `axis`, and x normal to it and to the last frame's z."""
    normal = np.cross(last[:, 2], axis)
    if np.linalg.norm(normal) < ROUNDING:
        normal = last[:, 0]
    normal = normal - (normal @ axis) * axis
    normal /= np.linalg.norm(normal)
    return np.column_stack([normal, np.cross(axis, normal), axis])


def _bearing(x: float, y: float) -> sp.Expr:
    """The angle of a direction. A right angle is exact, so that SymPy takes it out of a cosine."""
    angle = math.atan2(y, x)
    quarters = round(angle / (math.pi / 2))
    return quarters * sp.pi / 2 if abs(angle - quarters * math.pi / 2) < ROUNDING else sp.Float(angle)


def _turn(angle: sp.Expr, vector: sp.Matrix) -> sp.Matrix:
    """A vector turned about z."""
    x, y, z = vector
    if angle != 0 and x.is_Float and y.is_Float:  # One wave has a tighter interval than a sum of two.
        length = math.hypot(x, y)
        angle = angle + _bearing(x, y)
        return sp.Matrix([length * sp.cos(angle), length * sp.sin(angle), z])
    cos, sin = sp.cos(angle), sp.sin(angle)
    return sp.Matrix([cos * x - sin * y, sin * x + cos * y, z])


def _exact(values: np.ndarray) -> sp.Matrix:
    """Numbers, with those that are 0 or ±1 but for rounding made exactly so."""

    def exact(value: float) -> sp.Expr:
        whole = round(value)
        return sp.Integer(whole) if abs(whole) <= 1 and abs(value - whole) < ROUNDING else sp.Float(value)

    return sp.Matrix([[exact(value) for value in row] for row in values.reshape(3, -1).tolist()])
