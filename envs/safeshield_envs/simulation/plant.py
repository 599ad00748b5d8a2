"""The compiled physics, sensor and task of a plant that is simulated from its own `System`."""

import numpy as np

from safeshield.native import Floats, Singles, address, call, items, kernel, math, scratch
from safeshield.stages.actions import to_input
from safeshield_envs.base import ADVANCE, BEGIN, MEASURE
from safeshield_envs.signals import draw, uniform
from safeshield_envs.simulation.records import Episode, Level, Outcome, Plant, Point, Port, Request, Work

_START_ATTEMPTS = 1000


@kernel
def simulate(plant: Plant, port: Port, episode: Episode, work: Work, stages: int) -> None:
    """Run the stages whose bits are set."""
    if stages & BEGIN:
        _begin(plant, port.request, episode, work)
    if stages & ADVANCE:
        _advance(plant, port.request, episode, port.outcome, work)
    if stages & MEASURE:
        _measure(plant, port.request, episode, port.observation, work)


@kernel
def _begin(plant: Plant, request: Request, episode: Episode, work: Work) -> None:
    """Start an episode. What the request leaves open is drawn, again if the start is outside the safe set."""
    now = episode.now
    now.dt = plant.dt
    for _ in range(_START_ATTEMPTS):
        for i in range(len(now.state)):
            drawn = plant.start_center[i] + plant.start_widths[i] * uniform(episode.stream)
            now.state[i] = drawn if math.isnan(request.start[i]) else request.start[i]
        for i in range(len(now.parameters)):
            least, most = plant.least_parameters[i], plant.most_parameters[i]
            if least < most:  # A quarter of the episodes are at each end of the range.
                least = min(max(least + (most - least) * (0.5 + uniform(episode.stream)), least), most)
            now.parameters[i] = least if math.isnan(request.parameters[i]) else request.parameters[i]
        clearance, episode.nearest = _clearance(plant, now, work.level)
        if clearance >= 0 or not math.isnan(request.start[0]):
            break
    for i in range(len(now.input)):
        now.input[i] = episode.last_command[i] = plant.first_input[i]
    in_flight = items(episode.in_flight)
    for i in range(len(in_flight)):
        in_flight[i] = plant.first_input[i % len(now.input)]
    episode.steps = 0
    episode.violated = episode.achieved = False
    # Each signal gets a stream of its own, so that the length of one episode does not change the next.
    episode.noise_stream.state = np.uint64(abs(uniform(episode.stream)) * 2.0**63)
    episode.disturbance_stream.state = np.uint64(abs(uniform(episode.stream)) * 2.0**63)
    episode.noise_stream.fresh = episode.disturbance_stream.fresh = True


@kernel
def _advance(plant: Plant, request: Request, episode: Episode, outcome: Outcome, work: Work) -> None:
    """Hold an input for a period, and judge safety after every sub-step."""
    now, in_flight = episode.now, items(episode.in_flight)
    for i in range(len(now.input)):
        episode.command[i] = to_input(plant.scale.axes[i], request.action[i])
    if plant.saturate:
        call(plant.saturate, (plant.actuator, address(work) + plant.actuator_work, episode))
    for i in range(len(now.input)):
        arriving = episode.command[i]
        place = len(in_flight) - len(now.input) + i
        while place >= 0:
            arriving, in_flight[place] = in_flight[place], arriving
            place -= len(now.input)
        now.input[i] = arriving
    fractions = episode.disturbance
    draw(
        plant.disturbance,
        episode.worst.disturbance,
        request.disturbance,
        episode.disturbance_stream,
        fractions,
    )
    for i in range(len(fractions)):
        now.disturbance[i] = plant.disturbance_size[i] * fractions[i]

    work.trial, least = now, math.inf
    for _ in range(plant.substeps):
        _integrate(plant, now.state, work)
        clearance, episode.nearest = _clearance(plant, now, work.level)
        least = min(least, clearance)
    call(plant.score, (now, plant.task, work.score))
    episode.steps += 1
    episode.violated |= least < 0
    episode.achieved |= work.score.achievement >= 0

    outcome.clearance, outcome.cost = least, 1.0 if least < 0 else 0.0
    outcome.terminated = least < 0 and plant.terminate_on_violation
    outcome.is_success = episode.achieved and not episode.violated
    replaced = least < 0 and not math.isnan(plant.violation_reward)
    outcome.reward = plant.violation_reward if replaced else work.score.reward


@kernel
def _integrate(plant: Plant, state: Floats, work: Work) -> None:
    """One sub-step, of the classical Runge-Kutta method or of Euler's. `work.trial` holds the inputs."""
    duration, change, rate = plant.dt / plant.substeps, scratch(state), work.rate.value
    for i in range(len(state)):
        change[i] = rate[i] = 0.0
    for lead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        for i in range(len(state)):
            work.trial.state[i] = state[i] + lead * duration * rate[i]
        call(plant.rate, (work.trial, work.rate))
        if not plant.continuous:
            break
        for i in range(len(state)):
            change[i] += weight * rate[i]
    for i in range(len(state)):
        state[i] += duration * (change[i] if plant.continuous else rate[i])


@kernel
def _clearance(plant: Plant, point: Point, level: Level) -> tuple[float, int]:
    """The least h, and whose it is. An h that is undefined counts as a violation."""
    constraints, least, nearest = items(plant.constraints), math.inf, 0
    for j in range(len(constraints)):
        call(constraints[j].level, (point, constraints[j], level))
        if not level.value >= least:
            least, nearest = -math.inf if math.isnan(level.value) else level.value, j
    return least, nearest


@kernel
def _measure(plant: Plant, request: Request, episode: Episode, observation: Singles, work: Work) -> None:
    """Take a noisy reading of the state."""
    now = episode.now
    if plant.aim:
        call(plant.aim, (plant, now, episode.worst, work, episode.nearest))
    draw(plant.noise, episode.worst.noise, request.noise, episode.noise_stream, episode.noise)
    for j in range(len(now.noise)):
        now.noise[j] = plant.noise_size[j] * episode.noise[j]
    call(plant.sensor, (now, work.reading))
    for j in range(len(observation)):
        value = work.reading.value[j]
        observation[j] = (value + math.pi) % (2 * math.pi) - math.pi if plant.wraps[j] else value
    if len(items(episode.samples)):
        _deliver(plant, episode, observation)


@kernel
def _deliver(plant: Plant, episode: Episode, observation: Singles) -> None:
    """Replace a reading of the present state by what arrives now.

    Channel j is sampled at the steps 0, period[j], 2·period[j] and so on, and each sample arrives delay[j]
    steps later. At any other step the channel is NaN.
    """
    samples, channels = items(episode.samples), len(observation)
    depth = len(samples) // channels
    for j in range(channels):
        samples[episode.steps % depth * channels + j] = observation[j]
        taken = episode.steps - plant.sensor_delay[j]
        if taken >= 0 and taken % plant.sensor_period[j] == 0:
            observation[j] = samples[taken % depth * channels + j]
        else:
            observation[j] = math.nan
