"""A compiled model's tree of bodies and joints: names, ancestors, ranges, and copies to experiment on."""

import contextlib
import copy
from collections.abc import Iterable, Iterator
from typing import Any

import mujoco
import numpy as np

HINGE = int(mujoco.mjtJoint.mjJNT_HINGE)
SLIDE = int(mujoco.mjtJoint.mjJNT_SLIDE)
_ON_A_JOINT = [int(mujoco.mjtTrn.mjTRN_JOINT), int(mujoco.mjtTrn.mjTRN_JOINTINPARENT)]


def name(model: mujoco.MjModel, kind: str, index: int) -> str:
    """The name of a "joint", "body", "actuator" and so on. One that has none is called as in "joint2"."""
    return mujoco.mj_id2name(model, mujoco.mju_str2Type(kind), int(index)) or f"{kind}{index}"


def listed(model: mujoco.MjModel, kind: str, indices: Iterable[int]) -> str:
    """Names for a message."""
    return ", ".join(f'"{name(model, kind, index)}"' for index in indices)


def chain(model: mujoco.MjModel, body: int) -> list[int]:
    """The joints that carry a body, from the world outward."""
    joints: list[int] = []
    while body > 0:
        first = int(model.body_jntadr[body])
        joints = [*range(first, first + model.body_jntnum[body]), *joints]
        body = model.body_parentid[body]
    return joints


def between(model: mujoco.MjModel, bodies: Iterable[int]) -> set[int]:
    """The joints that move some of these bodies relative to the others."""
    chains = [set(chain(model, body)) for body in bodies]
    return set.union(*chains) - set.intersection(*chains)


def tree_of(model: mujoco.MjModel, joint: int) -> list[int]:
    """All joints that hang from the same first joint as this one. Their motions are coupled."""
    trees = model.dof_treeid[model.jnt_dofadr]
    return np.flatnonzero(trees == trees[joint]).tolist()


def actuators_on(model: mujoco.MjModel, joint: int) -> list[int]:
    """The actuators that act on this joint alone."""
    direct = np.isin(model.actuator_trntype, _ON_A_JOINT)
    return np.flatnonzero(direct & (model.actuator_trnid[:, 0] == joint)).tolist()


def works(model: mujoco.MjModel, actuator: int) -> bool:
    """Whether neither a flag nor its group switches an actuator off."""
    group = int(model.actuator_group[actuator])
    return not (disabled(model, "ACTUATION") or (0 <= group <= 30 and model.opt.disableactuator >> group & 1))


def gear(model: mujoco.MjModel, actuator: int) -> float:
    """An actuator's length for a unit of its joint's position."""
    row = model.actuator_outadr[actuator] if hasattr(model, "actuator_outadr") else actuator
    return float(model.actuator_gear[row, 0])


def ranges(model: mujoco.MjModel, joints: list[int]) -> np.ndarray:
    """The (lows, highs) between which no stop acts. A stop acts from `margin` before the end of a range."""
    ends = model.jnt_range[joints].T + np.outer([1, -1], model.jnt_margin[joints])
    return np.where(model.jnt_limited[joints], ends, [[-np.inf], [np.inf]])


def disabled(model: mujoco.MjModel, *flags: str) -> bool:
    """Whether any of these flags, such as "DAMPER", is disabled."""
    # Before MuJoCo 3.3.6, one flag stood for both springs and dampers.
    bits = mujoco.mjtDisableBit.__members__
    return any(model.opt.disableflags & int(bits.get(f"mjDSBL_{f}") or bits["mjDSBL_PASSIVE"]) for f in flags)


def optional(model: mujoco.MjModel, field: str, *shape: int) -> Any:
    """A field that older releases of MuJoCo lack, or zeros."""
    return getattr(model, field, np.zeros(shape))


def release(model: mujoco.MjModel) -> None:
    """Switch off a model's contacts and joint stops."""
    flags = mujoco.mjtDisableBit
    model.opt.disableflags |= int(flags.mjDSBL_CONTACT) | int(flags.mjDSBL_LIMIT)


def unconstrained(model: mujoco.MjModel) -> mujoco.MjModel:
    """A copy without contacts and joint stops."""
    result = copy.copy(model)
    release(result)
    return result


def copy_state(model: mujoco.MjModel, source: mujoco.MjData, target: mujoco.MjData) -> None:
    """Copy all that the next step depends on."""
    parts = mujoco.mjtState.mjSTATE_INTEGRATION
    state = np.empty(mujoco.mj_stateSize(model, parts))
    mujoco.mj_getState(model, source, state, parts)
    mujoco.mj_setState(model, target, state, parts)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Within this, a simulation that diverges prints nothing and leaves no MUJOCO_LOG.TXT."""
    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        yield
    finally:
        mujoco.set_mju_user_warning(before)
