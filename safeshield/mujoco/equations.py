"""The joints' accelerations, from M(q)·dv/dt = gravity(q) − coriolis(q, v) + springs + dampers + actuators.

M and gravity are read off MuJoCo as series. They hold the armature, `ref`, `gravcomp`, and whatever frames
the model has. The Coriolis force follows from M.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import mujoco
import numpy as np
import sympy as sp

from safeshield.mujoco import tree
from safeshield.mujoco.series import ROUNDING, Series


class Joint(NamedTuple):
    """A joint's symbols."""

    position: sp.Symbol
    speed: sp.Symbol


def accelerations(
    model: mujoco.MjModel, joints: Mapping[int, Joint], driving: Mapping[int, sp.Expr]
) -> list[sp.Expr]:
    """dv/dt of `joints`, which are whole trees, under the actuators' forces `driving`."""
    found: dict[int, sp.Expr] = {}
    for joint in joints:
        if joint not in found:
            members = tree.tree_of(model, joint)
            masses, forces = _rigid_bodies(model, {j: joints[j] for j in members})
            for i, j in enumerate(members):
                forces[i] += driving[j] + _spring(model, j, joints[j]) + _damper(model, j, joints[j])
            found |= zip(members, _solve(masses, forces), strict=True)
    return [found[joint] for joint in joints]


def _rigid_bodies(model: mujoco.MjModel, joints: Mapping[int, Joint]) -> tuple[sp.Matrix, list[sp.Expr]]:
    """One tree's M, and gravity(q) − coriolis(q, v).

    coriolis_i = Σ Γ_ijk·v_j·v_k, with Christoffel's Γ_ijk = (∂M_ij/∂q_k + ∂M_ik/∂q_j − ∂M_jk/∂q_i)/2.
    """
    size = len(joints)
    positions, speeds = zip(*joints.values(), strict=True)
    series = Series(positions, [model.jnt_type[joint] == tree.HINGE for joint in joints])
    mass, gravity = _sampled(model, list(joints), series)
    least_mass = ROUNDING * np.abs(mass).max()
    least_weight = ROUNDING * max(
        np.abs(gravity).max(), np.linalg.norm(model.opt.gravity) * np.abs(mass).max()
    )
    mass[np.abs(mass) <= least_mass] = 0

    masses = sp.zeros(size)
    for j, k in itertools.combinations_with_replacement(range(size), 2):
        masses[j, k] = masses[k, j] = series.expression(mass[j, k], least_mass)
    forces = []
    for i in range(size):
        terms = [series.expression(gravity[i], least_weight)]
        for j, k in itertools.combinations_with_replacement(range(size), 2):
            twice = series.slope(mass[i, j], k) + series.slope(mass[i, k], j) - series.slope(mass[j, k], i)
            factor = series.expression(-twice / 2 if j == k else -twice, least_mass)
            terms.append(factor * speeds[j] * speeds[k])
        forces.append(sp.Add(*terms))
    return masses, forces


def _sampled(model: mujoco.MjModel, joints: list[int], series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of M and of gravity, less what `gravcomp` takes from it."""
    model = tree.unconstrained(model)
    data = mujoco.MjData(model)
    places, dofs = model.jnt_qposadr[joints], model.jnt_dofadr[joints]
    units = np.eye(model.nv)[dofs]
    no_actuation = tree.disabled(model, "ACTUATION") or not model.nu
    compensated = ~(model.jnt_actgravcomp[joints].astype(bool) & no_actuation)

    def at_rest(pose: tuple[float, ...]) -> np.ndarray:
        data.qpos[places] = pose
        mujoco.mj_fwdPosition(model, data)
        mujoco.mj_fwdVelocity(model, data)
        rows = np.empty((len(joints) + 1, model.nv))
        for row, unit in zip(rows, units, strict=False):
            mujoco.mj_mulM(model, data, row, unit)
        rows[-1, dofs] = compensated * data.qfrc_gravcomp[dofs] - data.qfrc_bias[dofs]
        return rows[:, dofs]

    coefficients = series.fit(at_rest)
    return coefficients[:-1], coefficients[-1]


def _spring(model: mujoco.MjModel, joint: int, symbols: Joint) -> sp.Expr:
    """−(a·x + b·x² + c·x³), where x is the distance from `springref`."""
    if tree.disabled(model, "SPRING"):
        return sp.S.Zero
    stretch = symbols.position - float(model.qpos_spring[model.jnt_qposadr[joint]])
    factors = [model.jnt_stiffness[joint], *tree.optional(model, "jnt_stiffnesspoly", model.njnt, 2)[joint]]
    return sp.Add(*(-float(factor) * stretch ** (k + 1) for k, factor in enumerate(factors) if factor))


def _damper(model: mujoco.MjModel, joint: int, symbols: Joint) -> sp.Expr:
    """−(a·v + b·v·|v| + c·v³). An actuator adds its own damping, times its gear squared."""
    if tree.disabled(model, "DAMPER"):
        return sp.S.Zero
    dof = model.jnt_dofadr[joint]
    factors = np.append(model.dof_damping[dof], tree.optional(model, "dof_dampingpoly", model.nv, 2)[dof])
    if hasattr(model, "actuator_damping"):
        for actuator in tree.actuators_on(model, joint):
            own = np.append(model.actuator_damping[actuator], model.actuator_dampingpoly[actuator])
            factors += tree.gear(model, actuator) ** 2 * own
    speed = symbols.speed
    powers = [speed, speed * sp.Abs(speed), speed**3]
    return sp.Add(*(-float(factor) * power for factor, power in zip(factors, powers, strict=True) if factor))


def _solve(masses: sp.Matrix, forces: list[sp.Expr]) -> list[sp.Expr]:
    """M⁻¹·forces by elimination, as subexpressions that the results share. Nothing is multiplied out.

    The outermost joint goes first: its pivot is a constant, and branches of the tree never mix.
    """
    masses, forces = masses.copy(), list(forces)
    size = len(forces)
    for k in reversed(range(size)):
        for i in range(k):
            share = masses[k, i] / masses[k, k]
            forces[i] -= share * forces[k]
            for j in range(i + 1):
                masses[i, j] -= share * masses[k, j]
    result: list[sp.Expr] = []
    for k in range(size):
        rest = forces[k] - sp.Add(*(masses[k, i] * result[i] for i in range(k)))
        result.append(rest / masses[k, k])
    return result
