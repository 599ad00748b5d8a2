"""One compiled pass over a range of envs: shield, physics, noise and observer for each in turn."""

import numpy as np

from safeshield._native import Record, call, kernel, prefetch, record, shifted
from safeshield.actions import NORMALISED
from safeshield.loop import reset
from safeshield.memory import VERDICT
from safeshield.system import System
from safeshield_envs.plant import OUTCOME
from safeshield_envs.signals import GIVEN

SKIP, STEP, RESET = range(3)
"""Values of `port.command`."""

MOVE, SENSE = 1, 2
"""Bits of `job.phases`. A callable noise is asked between the two."""

JOB = record(
    phases=int,
    shielded=bool,
    episode_steps=int,
    port_size=int,  # bytes from one env's record to the next
    plant_size=int,
    shield_size=int,
    begin=int,  # addresses: the single env's own routines
    advance=int,
    measure=int,
    filter=int,
    observe=int,
)


def port_layout(system: System, observation_size: int) -> np.dtype:
    """What Python gives to and takes from one env, kept apart so that it is compact."""
    inputs = (len(system.inputs),)
    return record(
        command=int,
        action=inputs,
        start=(len(system.states),),
        noise=(len(system.measurement),),
        disturbance=(system.disturbance_gain.cols,),
        observation=[np.float32, observation_size],
        applied_action=inputs,
        outcome=OUTCOME,
        verdict=VERDICT,
        truncated=bool,
    )


@kernel
def run(job: Record, ports: Record, plants: Record, shields: Record, first: int, last: int) -> None:
    """Carry out the commands of envs `first` to `last` − 1. The record arguments are those of env 0."""
    for index in range(first, last):
        port = shifted(ports, index * job.port_size)
        if port.command == SKIP:
            continue
        plant, shield = shifted(plants, index * job.plant_size), shifted(shields, index * job.shield_size)
        if job.phases & MOVE:
            _move(job, port, plant, shield)
        for offset in range(job.shield_size, 2 * job.shield_size, 64):  # the next env's, from main memory
            prefetch(shifted(shield, offset))
        if job.phases & SENSE:
            _sense(job, port, plant, shield)


@kernel
def _move(job: Record, port: Record, plant: Record, shield: Record) -> None:
    if port.command == RESET:
        for i in range(len(port.start)):
            plant.point[i] = port.start[i]
        call(job.begin, (plant,))
        if job.shielded:
            reset(shield)
        return
    if job.shielded:
        for i in range(len(port.action)):
            shield.action[i] = port.action[i]
        call(job.filter, (shield, np.int64(NORMALISED)))
    for i in range(len(port.action)):
        plant.action[i] = port.applied_action[i] = (
            shield.applied_action[i] if job.shielded else port.action[i]
        )
    if plant.disturbance.mode == GIVEN:
        for i in range(len(port.disturbance)):
            plant.disturbance.value[i] = port.disturbance[i]
    call(job.advance, (plant,))
    port.outcome = plant.outcome
    port.truncated = plant.steps >= job.episode_steps


@kernel
def _sense(job: Record, port: Record, plant: Record, shield: Record) -> None:
    if plant.noise.mode == GIVEN:
        for j in range(len(port.noise)):
            plant.noise.value[j] = port.noise[j]
    call(job.measure, (plant,))
    if not job.shielded:
        for j in range(len(plant.observation)):
            port.observation[j] = plant.observation[j]
        return
    for j in range(len(plant.observation)):
        shield.sensor.reading[j] = plant.observation[j]
    call(job.observe, (shield,))
    size = len(plant.state)
    for i in range(size):
        port.observation[i], port.observation[size + i] = (
            shield.belief.estimate[i],
            shield.belief.half_widths[i],
        )
    port.verdict = shield.verdict
