"""The compiled part of a step: wind, noise, the inner loop, and the verdict on each sub-step."""

import math

import numpy as np

from safeshield._native import Record, kernel, record
from safeshield.actions import to_input
from safeshield.bounds.intervals import SPAN
from safeshield_envs import signals
from safeshield_envs.crazyflie import flight, task
from safeshield_envs.crazyflie.airframe import PHYSICS_RATE, RADIUS
from safeshield_envs.crazyflie.sensors import CHANNELS, hiding_noise
from safeshield_envs.crazyflie.vectors import ZERO, load, minus, norm, scaled, store
from safeshield_envs.room import Room, clearance

SUBSTEPS = 5
CONTROL_RATE = PHYSICS_RATE // SUBSTEPS  # Hz

_OUTCOME = record(reward=float, cost=float, clearance=float, is_success=bool, tracking_error=float)


def layout(room: Room, obstacles: int = 1) -> np.dtype:
    """The record type. Routines are compiled for one obstacle and run on any number."""
    return record(
        action=(3,),
        observation=[np.float32, CHANNELS + task.REFERENCE_SIZE],
        outcome=_OUTCOME,
        steps=int,
        flight=flight.FLIGHT,
        score=task.SCORE,
        noise=signals.layout(CHANNELS),
        disturbance=signals.layout(3),
        noise_size=(CHANNELS,),  # bound times scale
        wind_size=float,
        limits=SPAN,
        nominal_velocity=(3,),  # m/s, the middle of the start set's
        model_error=(3,),  # m/s², the largest |v' − a| in the latest step
        trace=(SUBSTEPS, 9),  # for the log: each sub-step's command, first position and acceleration
        room=room.layout(obstacles),
    )


@kernel
def begin(episode: Record) -> None:
    """Start an episode from `flight.body`."""
    flight.place(episode.flight)
    task.clear(episode.score)
    episode.steps = 0
    episode.noise.fresh = episode.disturbance.fresh = True
    for i in range(CHANNELS):
        episode.flight.noise[i] = 0.0
    store(ZERO, episode.model_error)


@kernel
def advance(episode: Record, done: int) -> None:
    """Take in the sub-step that the backend has just run, if any, and prepare the next, if any."""
    if done == 0:
        _begin_step(episode)
    else:
        _judge_substep(episode, done - 1)
    if done < SUBSTEPS:
        store(load(episode.flight.loop.command), episode.trace[done])
        store(load(episode.flight.state), episode.trace[done], 3)
        flight.actuate(episode.flight)
    else:
        _end_step(episode)


@kernel
def _begin_step(episode: Record) -> None:
    for axis in range(3):
        episode.flight.loop.command[axis] = to_input(episode.action[axis], episode.limits, 0.0)
    store(scaled(-1.0, load(episode.room.normal)), episode.disturbance.worst)  # as `measure` left it
    signals.draw(episode.disturbance)
    store(scaled(episode.wind_size, load(episode.disturbance.value)), episode.flight.wind)
    store(ZERO, episode.model_error)
    episode.outcome.clearance = math.inf


@kernel
def _judge_substep(episode: Record, index: int) -> None:
    flight.absorb(episode.flight)
    acceleration = load(episode.flight.acceleration)
    store(acceleration, episode.trace[index], 6)
    for axis in range(3):
        error = abs(acceleration[axis] - episode.flight.loop.expected[axis])
        episode.model_error[axis] = max(error, episode.model_error[axis])
    gap = clearance(episode.room, episode.flight.state) - RADIUS
    episode.outcome.clearance = min(episode.outcome.clearance, gap)


@kernel
def _end_step(episode: Record) -> None:
    episode.steps += 1
    t, outcome = episode.steps / CONTROL_RATE, episode.outcome
    target = task.reference(t)[0]
    distance = norm(minus(load(episode.flight.state), target))
    violated = outcome.clearance < 0
    task.count(episode.score, t, distance, clearance(episode.room, target), violated)
    outcome.cost = 1.0 if violated else 0.0
    outcome.reward = 0.0 if violated else task.reward(distance)
    outcome.is_success, outcome.tracking_error = episode.score.success, task.tracking_error(episode.score)


@kernel
def measure(episode: Record) -> None:
    """Draw the noise for the coming step, and set `observation`.

    A NaN in the noise is a reading lost on its way to the shield. On board, that channel keeps its noise.
    """
    vehicle, fractions = episode.flight, episode.noise.value
    clearance(episode.room, vehicle.state)
    hiding_noise(load(episode.room.normal), episode.noise.worst)
    signals.draw(episode.noise)
    for i in range(CHANNELS):
        if not math.isnan(fractions[i]):
            vehicle.noise[i] = episode.noise_size[i] * fractions[i]
    flight.sense(vehicle)
    if episode.steps == 0:
        flight.switch_on(vehicle, episode.nominal_velocity)
    for i in range(CHANNELS):
        episode.observation[i] = math.nan if math.isnan(fractions[i]) else vehicle.readings[i]
    target = task.reference(episode.steps / CONTROL_RATE)
    for order in range(3):
        store(target[order], episode.observation, CHANNELS + 3 * order)
