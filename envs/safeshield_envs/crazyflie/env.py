"""The Crazyflie as a Gymnasium env."""

import inspect
import os
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from safeshield import Barrier, _checks, sets
from safeshield._native import address_of, allocate, compile_routine
from safeshield.wrappers import Overlay, unbounded_space
from safeshield_envs.crazyflie import backends, episode, model, sensors, task
from safeshield_envs.crazyflie import bounds as measured
from safeshield_envs.crazyflie.airframe import GRAVITY
from safeshield_envs.crazyflie.log import LogWriter
from safeshield_envs.room import Room, limits
from safeshield_envs.signals import Signal, Source, new_stream
from safeshield_envs.vehicle import Live

if TYPE_CHECKING:
    from safeshield_envs.crazyflie.picture import Window

_START = sets.Box([0, 0, task.ALTITUDE, 0, 0, 0], 0.05)


class CrazyflieEnv(gym.Env):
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
        noise_bound: For each of the 13 channels.
        disturbance_bound: The Euclidean norm of the wind, in m/s².
        bounds: What the shield is told of wind plus model error: the bounds.json of `safeshield calibrate`,
            or m/s² for each axis. The default was measured for the default options.
        log: A new CSV file, to get a row for each physics sub-step.
        render_mode: None, "rgb_array" or "human".

    `noise`, `disturbance`, their scales and `terminate_on_violation` are as for the other envs.
    """

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": episode.CONTROL_RATE}  # noqa: RUF012
    reference_size = task.REFERENCE_SIZE
    noise_size = sensors.CHANNELS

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
        noise: Source = "uniform",
        disturbance: Source = "uniform",
        noise_scale: float = 1.0,
        disturbance_scale: float = 1.0,
        noise_bound: ArrayLike = sensors.NOISE_BOUND,
        disturbance_bound: float = measured.WIND_BOUND,
        bounds: ArrayLike | str | os.PathLike[str] | None = None,
        terminate_on_violation: bool = True,
        log: str | os.PathLike[str] | None = None,
        render_mode: str | None = None,
        **unknown: Any,
    ) -> None:
        for name in unknown:
            *known, _ = inspect.signature(CrazyflieEnv).parameters
            _checks.choice("An option of CrazyflieEnv", name, known)
        self.render_mode = _checks.choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self._backend_name = _checks.choice("backend", backend, backends.BACKENDS)
        self._terminates = _checks.flag("terminate_on_violation", terminate_on_violation)
        self.room = _room(x_limits, y_limits, z_limits, obstacles)
        settings = measured.Settings(
            wind_bound=_checks.number("disturbance_bound", disturbance_bound, minimum=0),
            acceleration_limit=_checks.number("acceleration_limit", acceleration_limit, positive=True),
            command_lag=_checks.number("command_lag", command_lag, positive=True),
            motor_lag=_checks.number("motor_lag", motor_lag, minimum=0),
            noise_bound=_checks.vector("noise_bound", noise_bound, sensors.CHANNELS, minimum=0),
        )
        if settings.acceleration_limit >= GRAVITY:
            raise ValueError(
                f"acceleration_limit must be below {GRAVITY} m/s², since rotors cannot pull downward, "
                f"not {acceleration_limit!r}."
            )
        self.noise_bound, self.command_lag = settings.noise_bound, settings.command_lag
        self._start = _start_set(start)
        self.system = model.reduced_system(settings, measured.resolve_bounds(bounds, settings), self._start)
        self.neutral_input = np.zeros(3)
        self.overlay: Overlay | None = None
        self.action_space = gym.spaces.Box(-1.0, 1.0, (3,), np.float32)
        self.observation_space = unbounded_space(sensors.CHANNELS + task.REFERENCE_SIZE)
        self._noise = Signal("noise", noise, sensors.CHANNELS)
        self._disturbance = Signal("disturbance", disturbance, 3)

        self._records = allocate(episode.layout(self.room, len(self.room.obstacles)))
        fields = self._records[0]
        self.room.fill(fields["room"])
        fields["noise"], fields["disturbance"] = self._noise.records[0], self._disturbance.records[0]
        fields["noise_size"] = self.noise_bound * _checks.number("noise_scale", noise_scale, minimum=0)
        scale = _checks.number("disturbance_scale", disturbance_scale, minimum=0)
        fields["wind_size"] = settings.wind_bound * scale
        fields["limits"] = -settings.acceleration_limit, settings.acceleration_limit
        fields["nominal_velocity"] = self._start.center[3:]
        fields["flight"]["loop"]["command_lag"] = settings.command_lag
        airframe = fields["flight"]["airframe"]
        airframe["motor_lag"], airframe["drag"] = settings.motor_lag, _checks.flag("drag", drag)
        airframe["ground_effect"] = _checks.flag("ground_effect", ground_effect)

        self._log = None if log is None else LogWriter(log)
        self._window: Window | None = None
        self._started = False
        self._attach()

    def _attach(self) -> None:
        """Make all that is valid in this process only: the physics client, addresses, and views."""
        fields, layout = self._records[0], episode.layout(self.room)
        self._backend = backends.BACKENDS[self._backend_name](fields["flight"])
        self._live = Live(
            address_of(self._records),
            compile_routine(episode.begin, layout, label="the Crazyflie's start"),
            compile_routine(episode.advance, layout, int, label="the Crazyflie's inner loop"),
            compile_routine(episode.measure, layout, label="the Crazyflie's sensors"),
            fields["action"],
            fields["observation"],
            fields["flight"]["state"],
            self._records["outcome"],
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy flies on from the same state, with neither the log nor the window."""
        return vars(self) | dict.fromkeys(("_backend", "_live", "_log", "_window"))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _records=state["_records"].copy())
        self._attach()
        if self._started:
            self._backend.place()

    @cached_property
    def barriers(self) -> list[Barrier]:
        """The four walls, the floor and the ceiling, then the obstacles."""
        return model.room_barriers(self.system, self.room)

    @property
    def state(self) -> np.ndarray:
        """A copy of the true state, for evaluation and plots."""
        return self._live.state.copy()

    @property
    def model_error(self) -> np.ndarray:
        """The most by which the true acceleration left the shield's model in the last step, on each axis."""
        return self._records["model_error"][0].copy()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start at random in the start set, or from the position and velocity `options["state"]`."""
        start = _given_start(self._start, options)
        super().reset(seed=seed)
        if not self._backend.connected:
            self._attach()
        live, fields, rng = self._live, self._records[0], self.np_random
        drawn = self._start.center + self._start.half_widths * rng.uniform(-1, 1, 6)
        fields["noise"]["stream"], fields["disturbance"]["stream"] = new_stream(rng), new_stream(rng)
        fields["flight"]["body"] = backends.level_body(drawn if start is None else start)
        live.begin.run(live.address)
        self._backend.place()
        observation = self._measure()
        if self._log:
            self._log.begin_flight()
        self._started = True
        self._show()
        return observation, {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        live = self._live
        live.action[:] = _checks.action(action, 3)
        if not self._started:
            raise gym.error.ResetNeeded("Call reset() before step().")
        if self._disturbance.function:
            self._ask(self._disturbance)
        before = self._records.copy() if self._noise.function else None
        advance, simulate, address = live.advance.run, self._backend.advance, live.address
        for done in range(episode.SUBSTEPS):
            advance(address, done)
            simulate()
        advance(address, episode.SUBSTEPS)
        try:
            observation = self._measure()
        except ValueError:
            self._records[:] = before  # The noise callable gave a bad answer: nothing advances.
            self._backend.place()
            raise
        if self._log:
            self._log.write(self._records["trace"][0])
        self._show()
        reward, cost, clearance, is_success, error = live.outcome.item()
        info = {"cost": cost, "clearance": clearance, "is_success": is_success, "tracking_error": error}
        return observation, reward, cost > 0 and self._terminates, False, info

    def _measure(self) -> np.ndarray:
        if self._noise.function:
            self._ask(self._noise)
        self._live.measure.run(self._live.address)
        return self._live.observation.copy()

    def _ask(self, signal: Signal) -> None:
        t = int(self._records["steps"][0]) / episode.CONTROL_RATE
        self._records[signal.kind]["value"] = signal.ask(t, self._live.state, self.np_random)

    def _show(self) -> None:
        """Keep the window current. A shield that has set `overlay` does so itself, once it has observed."""
        if self.render_mode == "human" and self.overlay is None:
            self.render()

    def render(self) -> Any:
        """The room, the reference and the vehicle; behind a shield also its estimate and what it does."""
        if self.render_mode is None:
            return None
        from safeshield_envs.crazyflie import picture  # Pillow is loaded only to draw

        draw = partial(picture.draw, self.room, self._records[0], self.overlay)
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


def _start_set(start: Any) -> sets.Box:
    if start is None:
        return _START
    if not isinstance(start, sets.Box) or len(start.center) != 6:
        raise ValueError(f"start must be a sets.Box of position and velocity, 6 entries, not {start!r}.")
    return start


def _given_start(start: sets.Box, options: dict[str, Any] | None) -> np.ndarray | None:
    """The checked `state` option of a reset. It may go on with a level attitude and rates of 0."""
    if not options or options.get("state") is None:
        return None
    state = _checks.vector('options["state"]', options["state"])
    if len(state) not in (6, sensors.STATE_SIZE) or state[6:].any() or not start.contains(state[:6]):
        raise ValueError(
            f'options["state"] must be a position and a velocity in the start set {start}, which is what '
            "the shield assumes. To start elsewhere, make the env with start=safeshield.sets.Box(...)."
        )
    return state[:6]
