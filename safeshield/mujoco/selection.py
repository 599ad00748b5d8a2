"""Which joints are the robot, and what in the model its equations would miss."""

from collections.abc import Iterator, Sequence

import mujoco
import numpy as np

from safeshield.declaration import checks
from safeshield.mujoco import tree
from safeshield.mujoco.tree import disabled, listed, optional

MOST_COUPLED_JOINTS = 4
"""In one tree, with torque inputs. benchmarks/mujoco_growth.py measures the growth that sets it."""

ON_SPEEDS = 'use inputs="velocity"'

_TRANSMISSION = mujoco.mjtTrn
_OWN_MODEL = "write a reduced model as a safeshield.System"


def choose_joints(model: mujoco.MjModel, names: Sequence[str] | None, on_speeds: bool) -> list[int]:
    """Those that are named; or with torques, the trees that an actuator acts on; or on speeds, its joints."""
    if not model.njnt:
        raise ValueError("The model has no joints, so nothing in it can move.")
    if names is not None:
        known = {tree.name(model, "joint", joint): joint for joint in range(model.njnt)}
        if not isinstance(names, list | tuple) or not names or len(set(map(str, names))) < len(names):
            raise ValueError(f"joints must be a list of names, each once, from {list(known)}, not {names!r}.")
        return [known[checks.choice("A joint", name, known)] for name in names]
    actuators = [actuator for actuator in range(len(model.actuator_trntype)) if tree.works(model, actuator)]
    if not len(model.actuator_trntype):
        return list(range(model.njnt))
    moved = {joint for actuator in actuators for joint in moved_by(model, actuator)}
    if on_speeds:
        moved = {joint for joint in moved if tree.actuators_on(model, joint)} or moved
    else:
        moved = {other for joint in moved for other in tree.tree_of(model, joint)}
    if not moved:
        raise ValueError(
            "No actuator moves a joint. Check the model's flag actuation, and its actuatorgroupdisable."
        )
    return sorted(moved)


def moved_by(model: mujoco.MjModel, actuator: int) -> set[int]:
    """The joints on which an actuator can exert a force."""
    kind, target = int(model.actuator_trntype[actuator]), int(model.actuator_trnid[actuator, 0])
    if kind == _TRANSMISSION.mjTRN_TENDON:
        return _along(model, target)
    if kind == _TRANSMISSION.mjTRN_BODY:
        return set(tree.chain(model, target))
    if kind in (_TRANSMISSION.mjTRN_SITE, _TRANSMISSION.mjTRN_SLIDERCRANK):
        sites = [site for site in model.actuator_trnid[actuator] if site >= 0]
        return {joint for site in sites for joint in tree.chain(model, model.site_bodyid[site])}
    return {target} if actuator in tree.actuators_on(model, target) else set(range(model.njnt))


def refuse(reasons: Sequence[str]) -> None:
    """Raise an error that gives all the reasons, if there are any."""
    if reasons:
        raise ValueError("\n- ".join(["from_mujoco cannot model this robot:", *reasons]))


def locomotion(model: mujoco.MjModel, joints: list[int]) -> Iterator[str]:
    """A robot that is not fixed to the world, which no other change would help."""
    carrying = sorted({above for joint in joints for above in _down_to(model, joint)})
    reason = (
        "A robot that walks moves only through its contacts with the ground, and contacts are not modelled. "
        f"Fix its base to the world, or {_OWN_MODEL}."
    )
    if free := [joint for joint in carrying if model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_FREE]:
        yield f"The free joint {listed(model, 'joint', free)} lets it walk, roll or fly. {reason}"
    elif falling := [joint for joint in carrying if _falls_to_the_ground(model, joint)]:
        yield f"Only the ground holds up the unactuated slide {listed(model, 'joint', falling)}. {reason}"


def kinematic_faults(model: mujoco.MjModel, joints: list[int], on_speeds: bool) -> Iterator[str]:
    """What makes the joints no set of free coordinates."""
    chosen = set(joints)
    needed = {other for j in joints for other in (_down_to if on_speeds else tree.tree_of)(model, j)}
    if missing := sorted(needed - chosen):
        yield (
            f"The joint {listed(model, 'joint', missing)} moves with the robot, but has no actuator or is "
            f"not in joints=[...]. List it there{' if its speed can be set' * on_speeds}, or remove it."
        )
    if balls := [joint for joint in joints if model.jnt_type[joint] == mujoco.mjtJoint.mjJNT_BALL]:
        yield f"The ball joint {listed(model, 'joint', balls)} is not modelled. Replace it by three hinges."
    roots = sorted({model.body_rootid[model.jnt_bodyid[joint]] for joint in joints})
    if mocap := [body for body in roots if model.body_mocapid[body] >= 0]:
        yield f"It stands on the mocap body {listed(model, 'body', mocap)}, which can move. Remove mocap."
    active = [] if disabled(model, "CONSTRAINT", "EQUALITY") else np.flatnonzero(model.eq_active0).tolist()
    if ties := [equality for equality in active if _tied(model, equality) & chosen]:
        yield (
            f"The equality constraint {listed(model, 'equality', ties)} is not modelled. Remove it. If it is "
            f"a gripper's, {ON_SPEEDS} and list only the arm in joints=[...]."
        )
    tendons = [tendon for tendon in range(model.ntendon) if _along(model, tendon) & chosen]
    if tendons := [tendon for tendon in tendons if not on_speeds or model.tendon_limited[tendon]]:
        yield (
            f"The tendon {listed(model, 'tendon', tendons)} is not modelled. Remove it, and put its springs, "
            "limits and actuators on the joints."
        )


def dynamic_faults(model: mujoco.MjModel, joints: list[int]) -> Iterator[str]:
    """What exerts a force that the equations lack, but for actuators."""
    coupled = max(len(tree.tree_of(model, joint)) for joint in joints)
    if coupled > MOST_COUPLED_JOINTS:
        yield (
            f"It has {coupled} coupled joints, and torque inputs take up to {MOST_COUPLED_JOINTS}: the "
            f"equations grow too fast. For an arm that takes joint speeds, {ON_SPEEDS}."
        )
    dofs = model.jnt_dofadr
    rubbing = [joint for joint in joints if model.dof_frictionloss[dofs[joint]] > 0]
    if rubbing and not disabled(model, "CONSTRAINT", "FRICTIONLOSS"):
        yield (
            f"The friction loss of joint {listed(model, 'joint', rubbing)} is not modelled. Set "
            f"frictionloss to 0, or {ON_SPEEDS}."
        )
    yields = optional(model, "jnt_springyield", model.njnt)
    if plastic := [joint for joint in joints if yields[joint] > 0]:
        yield f"The spring of joint {listed(model, 'joint', plastic)} is plastic. Remove its springyield."
    passive = not (disabled(model, "SPRING") and disabled(model, "DAMPER"))
    if passive and (model.opt.density > 0 or model.opt.viscosity > 0):
        yield "Fluid forces are not modelled. Set the options density and viscosity to 0."
    bodies = [body for body in range(model.nbody) if set(tree.chain(model, body)) & set(joints)]
    if flexing := sorted(set(bodies) & {*model.flex_vertbodyid, *optional(model, "flex_nodebodyid", 0)}):
        yield f"The flex on body {listed(model, 'body', flexing[:3])} is not modelled. Remove it."
    if extended := [body for body in bodies if model.body_plugin[body] >= 0]:
        yield f"The plugin of body {listed(model, 'body', extended[:3])} is not modelled. Remove it."
    for callback in ("control", "passive"):
        if getattr(mujoco, f"get_mjcb_{callback}")():
            yield f"The callback mjcb_{callback} is not modelled. Call mujoco.set_mjcb_{callback}(None)."
    if sleepers := [joint for joint in joints if _may_sleep(model, joint)]:
        yield f'The joint {listed(model, "joint", sleepers)} may sleep. Give its root body sleep="never".'


def _down_to(model: mujoco.MjModel, joint: int) -> list[int]:
    """A joint, and those that carry its body."""
    return tree.chain(model, model.jnt_bodyid[joint])


def _falls_to_the_ground(model: mujoco.MjModel, joint: int) -> bool:
    """Whether this is the vertical slide of a planar walker: nothing but a contact could hold it."""
    held = model.jnt_limited[joint] or model.jnt_stiffness[joint] or tree.actuators_on(model, joint)
    if model.jnt_type[joint] != tree.SLIDE or held or disabled(model, "CONSTRAINT", "CONTACT", "GRAVITY"):
        return False
    data = mujoco.MjData(model)
    mujoco.mj_kinematics(model, data)
    chains = [tree.chain(model, body) for body in model.geom_bodyid]
    carried, ground = np.array([[joint in each, not each] for each in chains], bool).reshape(-1, 2).T
    touches = np.bitwise_and.outer(model.geom_contype, model.geom_conaffinity)
    upright = abs(data.xaxis[joint] @ model.opt.gravity) > 0.5 * np.linalg.norm(model.opt.gravity)
    return bool(upright and ((touches | touches.T)[np.ix_(carried, ground)].any() or model.npair))


def _along(model: mujoco.MjModel, tendon: int) -> set[int]:
    """The joints that change a tendon's length."""
    path = slice(model.tendon_adr[tendon], model.tendon_adr[tendon] + model.tendon_num[tendon])
    parts = list(zip(model.wrap_type[path].tolist(), model.wrap_objid[path].tolist(), strict=True))
    wraps = mujoco.mjtWrap
    if parts[0][0] == wraps.mjWRAP_JOINT:
        return {joint for _, joint in parts}
    return tree.between(
        model,
        [
            (model.site_bodyid if kind == wraps.mjWRAP_SITE else model.geom_bodyid)[index]
            for kind, index in parts
            if kind != wraps.mjWRAP_PULLEY
        ],
    )


def _tied(model: mujoco.MjModel, equality: int) -> set[int]:
    """The joints that an equality constraint acts on. One of a flex counts as the flex."""
    kind, kinds = int(model.eq_type[equality]), mujoco.mjtEq
    ends = [int(end) for end in (model.eq_obj1id[equality], model.eq_obj2id[equality]) if end >= 0]
    if kind == kinds.mjEQ_JOINT:
        return set(ends)
    if kind == kinds.mjEQ_TENDON:
        return {joint for tendon in ends for joint in _along(model, tendon)}
    if kind not in (kinds.mjEQ_CONNECT, kinds.mjEQ_WELD):
        return set()
    on_sites = model.eq_objtype[equality] == mujoco.mjtObj.mjOBJ_SITE
    return tree.between(model, model.site_bodyid[ends] if on_sites else ends)


def _may_sleep(model: mujoco.MjModel, joint: int) -> bool:
    if not model.opt.enableflags & int(getattr(mujoco.mjtEnableBit, "mjENBL_SLEEP", 0)):
        return False
    policy = model.tree_sleep_policy[model.dof_treeid[model.jnt_dofadr[joint]]]
    return "NEVER" not in mujoco.mjtSleepPolicy(int(policy)).name
