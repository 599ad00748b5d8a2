"""The compiled part of a step: wind, noise, the inner loop, and the verdict on each sub-step."""

from safeshield.native import Singles, items, kernel, math, scratch
from safeshield.stages.actions import to_input
from safeshield_envs.base import ADVANCE, BEGIN, MEASURE
from safeshield_envs.crazyflie import flight, task
from safeshield_envs.crazyflie.airframe import PHYSICS_RATE, RADIUS
from safeshield_envs.crazyflie.records import SUBSTEPS, Episode, Geometry, Outcome, Port, Request, Setup
from safeshield_envs.crazyflie.sensors import CHANNELS, POSITION, hiding_noise
from safeshield_envs.crazyflie.vectors import ZERO, Vector, load, minus, norm, scaled, store
from safeshield_envs.signals import draw

CONTROL_RATE = PHYSICS_RATE // SUBSTEPS  # Hz


@kernel
def simulate(setup: Setup, port: Port, episode: Episode, stages: int, done: int) -> None:
    """Run the stages whose bits are set.

    ADVANCE takes in the sub-step that the backend has just run, if `done` is above 0, and prepares the next,
    if it is below SUBSTEPS. BEGIN starts from `flight.body`.
    """
    if stages & BEGIN:
        _begin(episode)
    if stages & ADVANCE:
        if done == 0:
            _begin_step(setup, port.request, episode)
        else:
            _judge_substep(setup.room, episode)
            store(load(episode.flight.acceleration, 0), port.trace[done - 1], 6)
        if done < SUBSTEPS:
            store(load(episode.flight.loop.command, 0), port.trace[done], 0)
            store(load(episode.flight.state, POSITION), port.trace[done], 3)
            flight.actuate(setup.airframe, setup.command_lag, episode.flight, port.loads)
        else:
            _end_step(setup, episode, port.outcome)
    if stages & MEASURE:
        _measure(setup, port.request, episode, port.observation)


@kernel
def _begin(episode: Episode) -> None:
    flight.place(episode.flight)
    task.clear(episode.score)
    episode.steps = 0
    episode.noise_stream.fresh = episode.disturbance_stream.fresh = True
    for i in range(CHANNELS):
        episode.flight.noise[i] = 0.0
    store(ZERO, episode.model_error, 0)


@kernel
def _begin_step(setup: Setup, request: Request, episode: Episode) -> None:
    for axis in range(3):
        episode.flight.loop.command[axis] = to_input(setup.scale.axes[axis], request.action[axis])
    worst, away = scratch(episode.disturbance), _nearest(setup.room, load(episode.flight.state, POSITION))[1]
    store(scaled(-1.0, away), worst, 0)
    draw(setup.disturbance, worst, request.disturbance, episode.disturbance_stream, episode.disturbance)
    store(scaled(setup.wind_size, load(episode.disturbance, 0)), episode.flight.wind, 0)
    store(ZERO, episode.model_error, 0)
    episode.clearance = math.inf


@kernel
def _judge_substep(room: Geometry, episode: Episode) -> None:
    flight.absorb(episode.flight)
    for axis in range(3):
        error = abs(episode.flight.acceleration[axis] - episode.flight.loop.expected[axis])
        episode.model_error[axis] = max(error, episode.model_error[axis])
    gap = _nearest(room, load(episode.flight.state, POSITION))[0] - RADIUS
    episode.clearance = min(episode.clearance, gap)


@kernel
def _end_step(setup: Setup, episode: Episode, outcome: Outcome) -> None:
    episode.steps += 1
    t, violated = episode.steps / CONTROL_RATE, episode.clearance < 0
    target = task.reference(t)[0]
    distance = norm(minus(load(episode.flight.state, POSITION), target))
    task.count(episode.score, t, distance, _nearest(setup.room, target)[0], violated)
    outcome.clearance, outcome.cost = episode.clearance, 1.0 if violated else 0.0
    outcome.terminated = violated and setup.terminate_on_violation
    outcome.reward = 0.0 if violated else task.reward(distance)
    outcome.is_success, outcome.tracking_error = episode.score.success, task.tracking_error(episode.score)


@kernel
def _measure(setup: Setup, request: Request, episode: Episode, observation: Singles) -> None:
    """Draw the noise for the coming step, and take the readings.

    A NaN in the noise is a reading lost on its way to the shield. On board, that channel keeps its noise.
    """
    vehicle, fractions, worst = episode.flight, episode.noise, scratch(episode.noise)
    hiding_noise(_nearest(setup.room, load(vehicle.state, POSITION))[1], worst)
    draw(setup.noise, worst, request.noise, episode.noise_stream, fractions)
    for i in range(CHANNELS):
        if not math.isnan(fractions[i]):
            vehicle.noise[i] = setup.noise_size[i] * fractions[i]
    flight.sense(vehicle)
    if episode.steps == 0:
        flight.switch_on(load(setup.nominal_velocity, 0), vehicle)
    for i in range(CHANNELS):
        observation[i] = math.nan if math.isnan(fractions[i]) else vehicle.readings[i]
    target = task.reference(episode.steps / CONTROL_RATE)
    for order in range(3):
        store(target[order], observation, CHANNELS + 3 * order)


@kernel
def _nearest(room: Geometry, point: Vector) -> tuple[float, Vector]:
    """The distance to the nearest surface, negative outside the safe set, and the direction away from it."""
    least, away, balls = math.inf, ZERO, items(room.obstacles)
    for i in range(3):
        above, below = point[i] - room.low[i], room.high[i] - point[i]
        if min(above, below) < least:
            least, side = min(above, below), math.copysign(1.0, below - above)
            away = (side if i == 0 else 0.0, side if i == 1 else 0.0, side if i == 2 else 0.0)
    for j in range(len(balls)):
        offset = minus(point, load(balls[j].center, 0))
        distance = norm(offset)
        if distance - balls[j].radius < least:
            least, away = distance - balls[j].radius, scaled(1 / max(distance, 1e-12), offset)
    return least, away
