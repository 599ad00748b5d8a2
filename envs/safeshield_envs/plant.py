"""The compiled physics, sensor and task of a vehicle that is simulated from its own `System`."""

import math
from collections.abc import Callable

import numpy as np
import sympy as sp

from safeshield._native import Record, call, compile_routine, kernel, record, scratch
from safeshield.actions import to_input
from safeshield.bounds.codegen import Program, entries, numbers
from safeshield.bounds.intervals import SPAN
from safeshield.system import System
from safeshield_envs import signals
from safeshield_envs.room import Room, clearance

SUB_STEPS = 4

OUTCOME = record(reward=float, terminated=bool, cost=float, clearance=float, is_success=bool)


def layout(system: System, room: Room, obstacles: int = 1) -> np.dtype:
    """The record type. Routines are compiled for one obstacle and run on any number."""
    n, m, channels = len(system.states), len(system.inputs), len(system.measurement)
    axes, dimensions = system.disturbance_gain.cols, len(room.low)
    return record(
        action=(m,),
        input=(m,),
        state=(n,),
        observation=[np.float32, channels],
        outcome=OUTCOME,
        steps=int,
        violated=bool,
        reached=bool,
        stream=np.uint64,
        noise=signals.layout(channels),
        disturbance=signals.layout(axes),
        point=(n,),  # `derive` sets `slope` to dx/dt at this state
        slope=(n,),
        derive=int,  # address
        sense=int,  # address: sets `observation`
        dt=float,
        parameters=(max(len(system.parameters), 1),),
        limits=[SPAN, m],
        neutral=(m,),
        noise_size=(channels,),  # bound times scale
        disturbance_size=(1,),
        disguise=(channels, dimensions),  # noise with the signs of disguise·normal hides the nearest danger
        start_center=(n,),
        start_widths=(n,),
        goal=(dimensions,),
        tolerance=float,
        parked_speed=float,
        span=float,
        terminate_on_violation=bool,
        room=room.layout(obstacles),
    )


def routines(system: System, plant_layout: np.dtype) -> dict[str, int]:
    """The addresses that belong in the record."""
    known = numbers(system.parameters, "plant.parameters") | numbers(system.inputs, "plant.input")

    def derive() -> Callable[..., None]:
        program, size = Program("plant"), sp.Dummy()
        push = sp.Matrix([sp.Dummy() for _ in range(system.disturbance_gain.cols)])
        program.evaluate(
            entries("plant.slope", system.dynamics + system.disturbance_gain * push * size),
            known
            | numbers(system.states, "plant.point")
            | numbers(push, "plant.disturbance.value")
            | numbers([size], "plant.disturbance_size"),
        )
        return program.function()

    def sense() -> Callable[..., None]:
        program = Program("plant")
        noise, sizes = (sp.Matrix([sp.Dummy() for _ in system.measurement]) for _ in range(2))
        program.evaluate(
            entries(
                "plant.observation",
                system.measurement + system.noise_gain * noise.multiply_elementwise(sizes),
            ),
            known
            | numbers(system.states, "plant.state")
            | numbers(noise, "plant.noise.value")
            | numbers(sizes, "plant.noise_size"),
        )
        return program.function()

    return {
        "derive": compile_routine(derive, plant_layout, model=system._text, label="the dynamics").address,
        "sense": compile_routine(sense, plant_layout, model=system._text, label="the sensor").address,
    }


@kernel
def begin(plant: Record) -> None:
    """Start an episode from `point`, or if that is NaN, from a random state of the start set."""
    for i in range(len(plant.state)):
        drawn = plant.start_center[i] + plant.start_widths[i] * signals.uniform(plant)
        plant.state[i] = drawn if math.isnan(plant.point[i]) else plant.point[i]
    plant.steps = 0
    plant.violated = plant.reached = False
    # Each signal gets a stream of its own, so that the length of one episode does not change the next.
    plant.noise.stream = np.uint64(abs(signals.uniform(plant)) * 2.0**63)
    plant.disturbance.stream = np.uint64(abs(signals.uniform(plant)) * 2.0**63)
    plant.noise.fresh = plant.disturbance.fresh = True
    clearance(plant.room, plant.state)


@kernel
def advance(plant: Record) -> None:
    """Hold `action` for a period, and judge safety after every sub-step."""
    for i in range(len(plant.input)):
        plant.input[i] = to_input(plant.action[i], plant.limits[i], plant.neutral[i])
    for i in range(len(plant.disturbance.worst)):
        plant.disturbance.worst[i] = -plant.room.normal[i]
    signals.draw(plant.disturbance)
    least = math.inf
    for _ in range(SUB_STEPS):
        _runge_kutta(plant, plant.dt / SUB_STEPS)
        least = min(least, clearance(plant.room, plant.state))
    plant.steps += 1
    plant.violated |= least < 0
    outcome = plant.outcome
    outcome.clearance, outcome.cost = least, 1.0 if least < 0 else 0.0
    outcome.terminated = least < 0 and plant.terminate_on_violation
    _score(plant)


@kernel
def _runge_kutta(plant: Record, duration: float) -> None:
    change = scratch(plant.state)
    for i in range(len(change)):
        change[i] = plant.slope[i] = 0.0
    for lead, weight in ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6)):
        for i in range(len(change)):
            plant.point[i] = plant.state[i] + lead * duration * plant.slope[i]
        call(plant.derive, (plant,))
        for i in range(len(change)):
            change[i] += weight * plant.slope[i]
    for i in range(len(change)):
        plant.state[i] += duration * change[i]


@kernel
def _score(plant: Record) -> None:
    """The reward is never negative, so that ending an episode by a crash cannot pay."""
    squares = speed = 0.0
    for i in range(len(plant.goal)):
        squares += (plant.state[i] - plant.goal[i]) ** 2
        speed += plant.slope[i] ** 2
    distance = math.sqrt(squares)
    plant.reached |= distance <= plant.tolerance and math.sqrt(speed) <= plant.parked_speed
    plant.outcome.is_success = plant.reached and not plant.violated
    closeness = max(0.0, 1 - distance / plant.span) + math.exp(-distance / (2 * plant.tolerance))
    plant.outcome.reward = (1 - plant.outcome.cost) * closeness / 2


@kernel
def measure(plant: Record) -> None:
    """Take a noisy reading of the state."""
    for j in range(len(plant.noise.worst)):
        lean = 0.0
        for i in range(len(plant.room.normal)):
            lean += plant.disguise[j, i] * plant.room.normal[i]
        plant.noise.worst[j] = math.copysign(1.0, lean)
    signals.draw(plant.noise)
    call(plant.sense, (plant,))
