"""The Crazyflie as a Gymnasium env."""

import os
from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from safeshield import Barrier, Gaussian, Shield, ShieldWrapper, sets
from safeshield.declaration import checks
from safeshield.native import Block, raw, routine
from safeshield.observers import Observer
from safeshield.wrappers.settled import FrozenList
from safeshield_envs.base import ADVANCE, BEGIN, SafeObsEnv
from safeshield_envs.batch import Batch
from safeshield_envs.crazyflie import backends, episode, model, sensors, task
from safeshield_envs.crazyflie import bounds as measured
from safeshield_envs.crazyflie.airframe import GRAVITY, RADIUS
from safeshield_envs.crazyflie.log import LogWriter
from safeshield_envs.crazyflie.records import SUBSTEPS, Episode, Port, Setup
from safeshield_envs.design import Design
from safeshield_envs.room import Room, limits
from safeshield_envs.signals import new_stream
from safeshield_envs.simulation.env import SystemEnv
from safeshield_envs.tuned import Served, TunedEnv

if TYPE_CHECKING:
    from safeshield_envs.crazyflie.picture import Window

_START = sets.Box([0, 0, task.ALTITUDE, 0, 0, 0], 0.05)
_NEAR = 0.3  # m
_TRIAL_STEPS = 300


class CrazyflieEnv(TunedEnv):
    """Fly a Crazyflie 2 along a figure of eight that crosses a wall.

    | | |
    |---|---|
    | State | x, y, z (m), vx, vy, vz (m/s), roll, pitch, yaw (rad), body rates (rad/s) |
    | Action | the acceleration command along x, y and z; ±1 are the limits |
    | Measurement | motion capture (3), barometer (1), attitude (3), gyro (3), accelerometer (3), with noise |
    | Observation | the measurement, then the reference's position, velocity and acceleration |
    | Safe set | a ball of radius 0.06 m about the vehicle is inside the limits and outside the obstacles |
    | Success | a lap with `info["tracking_error"]` of at most 0.15 m |
    | Reward | exp(−distance to the reference/0.5 m), and 0 outside the safe set |
    | End | a violation, or 576 steps at 48 Hz |

    Args:
        backend: "pybullet", or "aviary" for gym-pybullet-drones' `CtrlAviary`.
        x_limits: The walls, in m. So are `y_limits`; `z_limits` are the floor and the ceiling.
        obstacles: Any number of balls (x, y, z, radius), in m.
        start: The start set of position and velocity. The vehicle starts level.
        acceleration_limit: The largest command on each axis, in m/s².
        command_lag: The time constant of the command filter, in s.
        motor_lag: That of the rotors, in s.
        drag: Whether the rotors cause drag.
        ground_effect: Whether thrust grows near the ground at z = 0.
        noise_bound: For each of the 13 channels, or a `Gaussian` of them.
        disturbance_bound: The Euclidean norm of the wind, in m/s².
        bounds: What the shield is told of wind plus model error: the bounds.json of `safeshield calibrate`,
            or m/s² for each axis. The default was measured for the default options.
        tuning: New values, by name, for the barriers' free numbers (`model.Tuning`); or "auto", to search.
        log: A new CSV file, to get a row for each physics sub-step.
        options: Those of `SafeObsEnv`. `render_mode` is None, "rgb_array" or "human".
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": episode.CONTROL_RATE}  # noqa: RUF012
    reference_size = task.REFERENCE_SIZE
    fixed_attributes = SafeObsEnv.fixed_attributes | {"room", "noise_bound", "command_lag"}

    def __init__(
        self,
        *,
        backend: str = "pybullet",
        x_limits: ArrayLike = (-2.0, 0.5),
        y_limits: ArrayLike = (-2.0, 2.0),
        z_limits: ArrayLike = (0.0, 3.0),
        obstacles: ArrayLike = (),
        start: sets.Box | None = None,
        acceleration_limit: float = measured.ACCELERATION_LIMIT,
        command_lag: float = measured.COMMAND_LAG,
        motor_lag: float = 0.0,
        drag: bool = True,
        ground_effect: bool = True,
        noise_bound: ArrayLike | Gaussian = sensors.NOISE_BOUND,
        disturbance_bound: float = measured.WIND_BOUND,
        bounds: ArrayLike | str | os.PathLike[str] | None = None,
        tuning: Mapping[str, float] | str | None = None,
        log: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> None:
        self._backend_name = checks.choice("backend", backend, backends.BACKENDS)
        self._design = Design(model.TUNINGS, tuning)
        self.room = _room(x_limits, y_limits, z_limits, obstacles)
        gaussian = noise_bound if isinstance(noise_bound, Gaussian) else None
        bound = gaussian.bound(sensors.CHANNELS) if gaussian else noise_bound
        settings = measured.Settings(
            wind_bound=checks.number("disturbance_bound", disturbance_bound, minimum=0),
            acceleration_limit=checks.number("acceleration_limit", acceleration_limit, positive=True),
            command_lag=checks.number("command_lag", command_lag, positive=True),
            motor_lag=checks.number("motor_lag", motor_lag, minimum=0),
            noise_bound=checks.vector("noise_bound", bound, sensors.CHANNELS, minimum=0),
        )
        if settings.acceleration_limit >= GRAVITY:
            raise ValueError(
                f"acceleration_limit must be below {GRAVITY} m/s², since rotors cannot pull downward, "
                f"not {acceleration_limit!r}."
            )
        self.noise_bound, self.command_lag = settings.noise_bound, settings.command_lag
        self._start = _start_set(start)
        system = model.reduced_system(settings, measured.resolve_bounds(bounds, settings), self._start)
        if gaussian:
            system = system.replace(noise_bound=_shielded_channels(gaussian))
        sizes = sensors.CHANNELS + task.REFERENCE_SIZE, sensors.CHANNELS, 3
        super().__init__(system, np.zeros(3), sizes, True, **options)

        self._setup = Block(Setup, {"inputs": 3, "obstacles": len(self.room.obstacles)})
        self._port, self._episode = Block(Port, {}), Block(Episode, {})
        self._fill(self._setup.first, settings, gaussian)
        self._setup.first.airframe.drag = checks.flag("drag", drag)
        self._setup.first.airframe.ground_effect = checks.flag("ground_effect", ground_effect)
        self._log = None if log is None else LogWriter(log)
        self._window: Window | None = None
        self._attach()
        self.settle()

    def _fill(self, setup: Setup, settings: measured.Settings, gaussian: Gaussian | None) -> None:
        setup.airframe.motor_lag, setup.command_lag = settings.motor_lag, settings.command_lag
        setup.scale = self._action_scale().first
        self._noise.fill(setup.noise)
        self._disturbance.fill(setup.disturbance)
        setup.noise_size = self._noise.unit(self.noise_bound, gaussian) * self._noise_scale
        setup.wind_size = settings.wind_bound * self._disturbance_scale
        setup.nominal_velocity, setup.terminate_on_violation = self._start.center[3:], self._terminates
        setup.room.low, setup.room.high, balls = self.room.low, self.room.high, raw(setup.room.obstacles)
        balls["center"], balls["radius"] = self.room.obstacles[:, :3], self.room.obstacles[:, 3]

    def _attach(self) -> None:
        super()._attach()
        flight, connect = self._episode.first.flight, backends.BACKENDS[self._backend_name]
        self._backend = connect(self._setup.first.airframe, flight, self._port.first.loads)
        addresses = self._setup.address, self._port.address, self._episode.address
        self._simulate = partial(routine(episode.simulate, self._setup.sizes).run, *addresses)
        if self._started:
            self._backend.place()

    def __getstate__(self) -> dict[str, Any]:
        """A copy flies on from the same state, with neither the log nor the window."""
        return super().__getstate__() | dict.fromkeys(("_backend", "_simulate", "_log", "_window"))

    @cached_property
    def constraints(self) -> list[Barrier]:
        """The four walls, the floor and the ceiling, the obstacles, moved in by the airframe's radius."""
        return FrozenList(
            self.room.walls(model.POSITION, RADIUS) + self.room.keep_outs(model.POSITION, RADIUS)
        )

    def make_shield(
        self, approach: int | str = 2, observer: str | Observer = "zonotope", solver: str = "exact"
    ) -> Shield:
        """A new shield. Episodes start anywhere in the start set, so all of it must be safe."""
        gap = self.room.clearance(self._start.center[:3], self._start.half_widths[:3]) - RADIUS
        if gap < 0 and approach != "none":
            raise ValueError(
                f"The start set {self._start} puts the airframe up to {-gap:.3g} m outside the safe set. "
                "Move or shrink it with start=, or move the limits or the obstacles."
            )
        return super().make_shield(approach, observer, solver)

    def _served(self) -> list[Served]:
        share = np.max(self.system.disturbance_bound / self.system.input_limits[1])
        usual = max(measured.DEFAULT_BOUND) / measured.ACCELERATION_LIMIT
        noise = (self.system.noise_bound / sensors.NOISE_BOUND[: sensors.ATTITUDE]).max()
        return [
            Served("bounds, as a share of acceleration_limit,", share, usual, most=0.45),
            Served("noise_bound, as a multiple of the default,", noise, 1, most=2),
            Served("command_lag", self.command_lag, measured.COMMAND_LAG, most=0.6),
        ]

    def _served_room(self) -> list[Served]:
        return [Served("the least width of the room", min(self.room.high - self.room.low), 2.5, least=1.1)]

    def _trial(self, observer: str, values: Mapping[str, float], count: int, **signals: Any) -> Batch:
        """The shield's own model, as PyBullet is too slow to search on. Being near a surface pays."""
        nearness = sum(sp.exp(-side.h.xreplace(side.parameters) / _NEAR) for side in self.constraints)
        kept = self._design.tunings[observer]._replace(**values).barriers(self.system, self.room)
        env = SystemEnv(self.system, self.constraints, nearness, barriers=kept, violation_reward=0)
        return Batch(ShieldWrapper(env, observer=observer), count, _TRIAL_STEPS, **signals)

    def _search_options(self) -> dict[str, Any]:
        return {"policies": ["bang-bang"], "task_policies": ["rammer"]}

    @property
    def state(self) -> np.ndarray:
        """A copy of the true state, for evaluation and plots."""
        return self._episode.first.flight.state.copy()

    @property
    def model_error(self) -> np.ndarray:
        """The most by which the true acceleration left the shield's model in the last step, on each axis."""
        return self._episode.first.model_error.copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start at random in the start set, or from the position and velocity `options["state"]`."""
        if not self._backend.connected:
            self._attach()
        result = super().reset(seed=seed, options=options)
        if self._log:
            self._log.begin_flight()
        self._show()
        return result

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        result = super().step(action)
        result[4]["tracking_error"] = self._outcome.item()[5]
        if self._log:
            self._log.write(self._port.first.trace)
        self._show()
        return result

    def _request_start(self, options: Mapping[str, Any]) -> None:
        self._request.start = _given_start(self._start, options["state"]) if options else np.nan

    def _draw_episode(self, reseeded: bool) -> None:
        carried, rng, start = self._episode.first, self.np_random, self._request.start
        drawn = self._start.center + self._start.half_widths * rng.uniform(-1, 1, 6)
        carried.noise_stream.state, carried.disturbance_stream.state = new_stream(rng), new_stream(rng)
        carried.flight.body[:] = backends.level_body(drawn if np.isnan(start[0]) else start)

    def _run(self, stages: int) -> None:
        simulate, move = self._simulate, self._backend.advance
        if stages & ADVANCE:
            for done in range(SUBSTEPS):
                simulate(ADVANCE, done)
                move()
        simulate(stages, SUBSTEPS)
        if stages & BEGIN:
            self._backend.place()

    def _restore(self, episode: np.ndarray) -> None:
        super()._restore(episode)
        self._backend.place()

    def _show(self) -> None:
        """Keep the window current. A shield that has set `overlay` does so itself, once it has observed."""
        if self.render_mode == "human" and self.overlay is None:
            self.render()

    def render(self) -> Any:
        """The room, the reference and the vehicle; behind a shield also its estimate and what it does."""
        if self.render_mode is None:
            return None
        from safeshield_envs.crazyflie import picture  # Pillow is loaded only to draw

        draw = partial(picture.draw, self.room, self._episode.first, self.overlay)
        if self.render_mode == "rgb_array":
            return draw()
        self._window = self._window or picture.Window()
        self._window.show(draw)
        return None

    def close(self) -> None:
        """Give back the physics client, the log and the window. A `reset` takes them up again."""
        for resource in (self._backend, self._log, self._window):
            if resource:
                resource.close()
        self._started, self._window = False, None


def _room(x_limits: ArrayLike, y_limits: ArrayLike, z_limits: ArrayLike, obstacles: ArrayLike) -> Room:
    low, high = np.transpose(
        [limits("x_limits", x_limits), limits("y_limits", y_limits), limits("z_limits", z_limits)]
    )
    if low[2] < 0:
        raise ValueError(f"z_limits must not go below the ground, which is at 0, but they are {z_limits!r}.")
    return Room(low, high, obstacles)


def _shielded_channels(noise: Gaussian) -> Gaussian:
    """The channels that the shield reads, with their share of the risk. The rest add to the model error."""
    std = np.broadcast_to(noise.std, sensors.CHANNELS)
    share = (np.count_nonzero(std[: sensors.ATTITUDE]) or 1) / (np.count_nonzero(std) or 1)
    return Gaussian(std[: sensors.ATTITUDE], noise.risk * float(share), noise.steps)


def _start_set(start: Any) -> sets.Box:
    if start is None:
        return _START
    if not isinstance(start, sets.Box) or len(start.center) != 6:
        raise ValueError(f"start must be a sets.Box of position and velocity, 6 entries, not {start!r}.")
    return start


def _given_start(start: sets.Box, given: ArrayLike) -> np.ndarray:
    """The checked `state` option of a reset. It may go on with a level attitude and rates of 0."""
    state = checks.vector('options["state"]', given)
    if len(state) not in (6, sensors.STATE_SIZE) or state[6:].any() or not start.contains(state[:6]):
        raise ValueError(
            f'options["state"] must be a position and a velocity in the start set {start}, which is what '
            "the shield assumes. To start elsewhere, make the env with start=safeshield.sets.Box(...)."
        )
    return state[:6]
