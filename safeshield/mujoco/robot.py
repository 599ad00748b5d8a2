"""What `from_mujoco` returns."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import mujoco
import numpy as np
import sympy as sp

from safeshield import barriers as builders
from safeshield.barriers import Barrier
from safeshield.declaration import checks, symbolic
from safeshield.declaration.frozen import Frozen
from safeshield.mujoco import declaring, integration, kinematics, starts, tree
from safeshield.mujoco.equations import Joint
from safeshield.mujoco.numeric import SafeSet, constraint_list
from safeshield.mujoco.probe import clone
from safeshield.mujoco.sensor import Sensor, as_declared, shielded
from safeshield.mujoco.signals import Source
from safeshield.mujoco.simulation import Simulation
from safeshield.observers import Observer
from safeshield.shield import Shield
from safeshield.system import System
from safeshield.wrappers.binding import Report

_EPISODE_STEPS = 500  # for a model that came without an env
_LIMIT_RATE = 10.0  # 1/s: the alpha of a joint's limit, which only the barrier approaches use


class Robot(Frozen):
    """A MuJoCo robot's equations, and the expressions to write its constraints in.

    Attributes:
        system: The states are the joints' positions, and with torque inputs then their speeds.
        joints: The joints' names, in that order.
        limits: The joints' ranges as constraints, less the `margin` at which a stop begins to act.
        integration_error: What MuJoCo's integrator and `frame_skip` add. The system's disturbance bound holds
            it. It is measured, not proved, and None where the model is kinematics alone.

    >>> from safeshield import from_mujoco
    >>> robot = from_mujoco(gym.make("Reacher-v5"), noise_bound=0.002)
    >>> robot.position("fingertip")[0]
    0.1*cos(joint0) + 0.11*cos(joint0 + joint1)
    """

    how_to_change = "Use robot.replace(...) for a changed copy."

    def __init__(
        self,
        model: declaring.Model,
        options: Mapping[str, Any],
        env: gym.Env | None,
        constraints: Sequence[Barrier] = (),
    ) -> None:
        self._model = model
        self._options = dict(options)
        self._env = env
        self._constraints = list(constraints)
        self.integration_error = model.measure(model.system(options), constraints)
        self.system = model.system(options, self.integration_error)
        self.joints = [tree.name(model.plant.model, "joint", joint) for joint in model.joints]

    @property
    def limits(self) -> list[Barrier]:
        """A new list each time, so that it can be added to."""
        plant = self._model.plant
        positions = self.system.states[: len(self.joints)]
        rate = min(_LIMIT_RATE, 0.5 / plant.dt)
        return builders.box(positions, *tree.ranges(plant.model, plant.joints), alpha=rate)

    def joint(self, name: str) -> sp.Symbol:
        """A joint's position, as in `qpos`: in radians or metres."""
        return self._symbols(name).position

    def velocity(self, name: str) -> sp.Expr:
        """A joint's speed, as in `qvel`. With inputs="velocity", that is an input."""
        return self._symbols(name).speed

    def position(self, name: str, kind: str | None = None) -> list[sp.Expr]:
        """The world's x, y and z of a site, body or geom, in metres.

        Args:
            name: Its name in the model.
            kind: "site", "body" or "geom". By default, the first of those that has this name.
        """
        model = self._model.plant.model
        kinds = list(kinematics.KINDS) if kind is None else [checks.choice("kind", kind, kinematics.KINDS)]
        data = kinematics.reference_pose(model)
        places: dict[str, list[tuple[str, int, np.ndarray]]] = {}
        for each in kinds:
            for index, point in enumerate(getattr(data, kinematics.KINDS[each])):
                body = index if each == "body" else int(getattr(model, f"{each}_bodyid")[index])
                places.setdefault(tree.name(model, each, index), []).append((each, body, point))
        (first, body, point), *others = places[checks.choice(f"A {' or '.join(kinds)}", name, places)]
        for other, own_body, own_point in others:
            if tree.between(model, [body, own_body]) or not np.allclose(point, own_point, rtol=0, atol=1e-12):
                message = f'"{name}" is a {first} and also a {other} in another place. This is the {first}.'
                warnings.warn(f'{message} Choose with position("{name}", kind=...).', stacklevel=2)
        self._require_carried(model, name, body)
        return kinematics.position(model, body, point, {j: s.position for j, s in self._model.joints.items()})

    def replace(self, **options: Any) -> "Robot":
        """A copy with other options for its `System`, such as a `measurement` in this robot's symbols."""
        declaring.check_options(options)
        return Robot(self._model, self._options | options, self._env, self._constraints)

    def within(self, constraints: Any) -> "Robot":
        """A copy whose integration error is measured only where these constraints hold.

        That is smaller if they limit the robot's range or speed. It warns if they let the robot reach a
        joint's stop or a contact, in any of 2,000 poses.
        """
        return Robot(self._model, self._options, self._env, self._checked(constraints))

    def wrap(
        self,
        constraints: Any,
        approach: int | str = "predictive",
        observer: str | Observer = "zonotope",
        *,
        barriers: Any = None,
        noise: Source = "uniform",
        noise_scale: float = 1.0,
        disturbance: str = "uniform",
        disturbance_scale: float = 1.0,
        observation: str = "estimate",
        reward: sp.Expr | None = None,
        on_reset: Report | None = None,
        moving: Report | None = None,
    ) -> gym.Env:
        """The env behind a noisy sensor and a shield, with `info["cost"]` and `info["clearance"]`.

        Those two are judged on MuJoCo's own state, between samples too. The shield gets only the readings.
        If the env is in another such wrapper already, this takes a copy.

        Args:
            constraints: The safe set: barriers, inequalities, and lists of those.
            approach: As for `Shield`, like `observer`.
            barriers: What the shield keeps, if not the constraints: Approach 2 needs `barriers.braking` or
                the like for torque inputs.
            noise: "uniform", "switching", "adversarial", "gaussian" or "none"; or a function
                `(t, state, rng)` that gives fractions of the bound.
            noise_scale: Multiplies the noise. Above 1 it breaks the declared bound.
            disturbance: With `disturbance_scale`, the same for the slip of a robot that is kinematics alone.
                Any other has only the disturbance that MuJoCo gives it.
            observation: What the policy sees. "estimate" is the estimate, its half-widths, and then the
                entries of the env's observation that a reset fixes, such as a goal. "original" and "both" are
                as for `ShieldWrapper`, and show the env's own, which has no noise.
            reward: For a robot that came without an env: an expression in its states and inputs.
            on_reset: As for `ShieldWrapper`, like `moving`. The parameters that they give count in the cost.
        """
        plant = self._model.plant
        listed = self._checked(constraints)
        system = self._for_plans(listed) if approach == "predictive" else self.system
        if self._env is None:
            paid = symbolic.expression("reward", 0 if reward is None else reward)
            slip = disturbance, disturbance_scale
            env: gym.Env = gym.wrappers.TimeLimit(Simulation(plant, system, paid, *slip), _EPISODE_STEPS)
        else:
            self._check_env(reward)
            env = clone(self._env) if Sensor.watches(self._env) else self._env
        env = as_declared(env, system, system.delay - plant.delay)
        sensor = Sensor(env, plant.without_env(), system, listed, noise, noise_scale, on_reset, moving)
        shield = Shield(system, listed if barriers is None else barriers, approach, observer)
        return shielded(sensor, shield, observation, plant.probe.task.tolist() if plant.probe else [])

    def __repr__(self) -> str:
        error = f", integration error {self.integration_error}" if self.integration_error else ""
        return f"<Robot with joints {list(self.joints)} and inputs {list(self.system.inputs)}{error}>"

    def _for_plans(self, constraints: list[Barrier]) -> System:
        """The system with the least disturbance: measured within the constraints, and with Euler's lead.

        Only the predictive approach can take it. Barriers are built on `system`, and the lead would give a
        position the relative degree 1.
        """
        model = self._model
        lead = integration.euler_lead(model.plant, self.system.integrator)
        return model.system(self._options, model.measure(self.system, constraints, lead), lead)

    def _checked(self, constraints: Any) -> list[Barrier]:
        listed = constraint_list(constraints)
        if not listed:
            raise ValueError("constraints is empty. Give at least one, such as those of robot.limits.")
        self._warn_of_stops(SafeSet(self.system, listed))
        return listed

    def _symbols(self, name: str) -> Joint:
        model = self._model.plant.model
        if name not in self.joints and any(name == tree.name(model, "joint", j) for j in range(model.njnt)):
            raise ValueError(f'The joint "{name}" was left out. List it in from_mujoco(..., joints=[...]).')
        return list(self._model.joints.values())[
            self.joints.index(checks.choice("A joint", name, self.joints))
        ]

    def _require_carried(self, model: mujoco.MjModel, name: str, body: int) -> None:
        """Refuse a body whose place the robot's joints do not settle."""
        parameters = "give its place as parameters of the constraint, with on_reset or moving"
        if missing := [joint for joint in tree.chain(model, body) if joint not in self._model.joints]:
            raise ValueError(
                f'"{name}" moves with the joint {tree.listed(model, "joint", missing)}, which was left out. '
                f"List that in from_mujoco(..., joints=[...]), or {parameters}."
            )
        if model.body_mocapid[model.body_rootid[body]] >= 0:
            raise ValueError(f'"{name}" is on a mocap body, which a program moves. Instead, {parameters}.')

    def _warn_of_stops(self, safe: SafeSet) -> None:
        plant = self._model.plant
        poses = self._model.poses(self.system)
        ends = tree.ranges(plant.model, plant.joints)
        reached: dict[str, None] = {}
        for side, joint in np.argwhere(np.isfinite(ends)):
            beyond = np.vstack([poses, self.system.start.center])
            beyond[:, joint] = ends[side, joint] + (1e-6 if side else -1e-6)
            if (safe.clearance(beyond) >= 0).any():
                reached[f'"{self.joints[joint]}"'] = None
        if reached and not tree.disabled(plant.model, "CONSTRAINT", "LIMIT"):
            warnings.warn(
                f"The constraints let the joint {', '.join(reached)} reach its stop, which is not modelled "
                "and voids the guarantee. Add robot.limits to them.",
                stacklevel=4,
            )
        if not plant.kinematic:
            starts.warn_of_contacts(plant, poses[safe.clearance(poses) >= 0])

    def _check_env(self, reward: sp.Expr | None) -> None:
        plant = self._model.plant
        if plant.kinematic:
            raise ValueError(
                "The env's actions are not joint speeds. Give each joint a <velocity> actuator; or for a "
                'simulation of the kinematics, use from_mujoco(env.unwrapped.model, dt, inputs="velocity").'
            )
        if reward is not None:
            raise ValueError(
                "The env has its own reward. To change it, use gymnasium.wrappers.TransformReward."
            )
        if self.system.delay < plant.delay:
            raise ValueError(
                f"The env delays each action by {plant.delay} steps. Leave delay out, or give that."
            )
