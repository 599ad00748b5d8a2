"""The membership observer's sets along hostile flights of the built-in vehicles. The tests use this too."""

import itertools

import gymnasium as gym
import numpy as np

from benchmarks import exact_sets
from safeshield_envs import Batch
from safeshield_envs.policies import HOSTILE, Layout, named_policy

NOISES = ("uniform", "switching", "adversarial", "none")
SIGNALS = (*((kind, kind) for kind in NOISES[:3]), ("none", "adversarial"), ("given", "given"))
"""Pairs of a noise and a disturbance. `fly` gives a new extreme at every step, for the thinnest sets."""


def batch(vehicle, count, noise, disturbance, **options):
    env = gym.make(f"Shielded{vehicle}-v1", **options)
    return Batch(env, count, threads=1, noise=noise, disturbance=disturbance)


def fly(envs, policy, seed, steps=500):
    """Yield after the reset, and after each step."""
    act, rng = named_policy(policy, Layout.of(envs)), np.random.default_rng(seed)
    act.reset(range(seed, seed + envs.num_envs))
    noises = rng.choice([-1.0, 1.0], (steps, *envs.given_noise.shape))
    pushes = rng.standard_normal((steps, *envs.given_disturbance.shape))
    observations, _ = envs.reset(seed=seed)
    yield
    for noise, push in zip(noises, pushes / np.linalg.norm(pushes, axis=2, keepdims=True), strict=True):
        envs.given_noise[:], envs.given_disturbance[:] = noise, push
        observations = envs.step(act(observations))[0]
        yield


def record(envs, policy, seed, steps):
    """The readings, the input before each, and the observer's half-widths, by env and then by step."""
    fleet = envs.fleet
    columns = fleet.ports["reading"], fleet.states.rows["latest_input"], fleet.half_widths
    rows = [[column.copy() for column in columns] for _ in fly(envs, policy, seed, steps)]
    return [np.stack(column, axis=1) for column in zip(*rows, strict=True)]


def median_widths(vehicle, noise, episodes, steps):
    """The observer's and the exact sets' median half-widths for each state, under the rammer."""
    envs = batch(vehicle, episodes, noise, noise)
    readings, inputs, ours = record(envs, "rammer", 0, steps)
    exact = [exact_sets.half_widths(envs.system, y, u[1:]) for y, u in zip(readings, inputs, strict=True)]
    return np.median(ours, axis=(0, 1)), np.median(exact, axis=(0, 1))


def escaped(fleet, states):
    """For each env, whether its true state is outside the box or a polygon. There is no tolerance."""
    errors = states - fleet.estimates[:, : states.shape[1]]
    outside = (np.abs(errors) > fleet.half_widths[:, : states.shape[1]]).any(axis=1)
    for polygons in fleet.states.column("belief", "polygons").T:
        counts = polygons["count"][:, None]
        places = np.arange(counts.max() + 1)
        x, y = (
            np.where(places < counts, polygons[axis][:, : len(places)], polygons[axis][:, :1])
            - errors[:, polygons[state][0], None]
            for axis, state in (("x", "position"), ("y", "rate"))
        )
        # From a point inside, each edge of an anticlockwise ring is seen to turn left.
        outside |= (x[:, :-1] * np.diff(y) < y[:, :-1] * np.diff(x)).any(axis=1)
    return outside


def alarmed(fleet):
    audit = fleet.states.rows["belief"]["audit"]
    return audit["broken"] | (audit["lost"] != 0)


def hostile_tally(vehicle, count, rounds=1, steps=500, signals=SIGNALS, **options):
    """The steps, escapes and alarms of `count` episodes a round, for each hostile policy and signal."""
    tally, seeds = np.zeros(3, int), itertools.count(0, count)
    for noise, disturbance in signals:
        envs = batch(vehicle, count, noise, disturbance, **options)
        for policy in rounds * list(HOSTILE):
            for _ in fly(envs, policy, next(seeds), steps):
                tally += count, escaped(envs.fleet, envs.states).sum(), alarmed(envs.fleet).sum()
    return tally
