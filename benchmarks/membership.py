"""The set-membership observer: how wide its sets are, and what they cost."""

import mmap
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy import optimize, sparse

from benchmarks import flown_sets
from benchmarks.timing import Row, interleave
from safeshield.runtime.fleet import Fleet

_VEHICLES = {"Quad": {"x": 0, "z": 1, "vx": 3, "vz": 4}, "DoubleIntegrator": {"position": 0, "velocity": 1}}


def _cpu_time(work: Callable[[], object], count: int) -> Callable[[], float]:
    def run() -> float:
        start = time.thread_time()
        work()
        return (time.thread_time() - start) * 1e6 / count

    return run


def set_widths() -> Iterator[Row]:
    """Median half-widths under the rammer, beside those of the exact sets."""
    for vehicle, states in _VEHICLES.items():
        for noise in flown_sets.NOISES:
            ours, exact = flown_sets.median_widths(vehicle, noise, episodes=4, steps=500)
            for name, i in states.items():
                measure = f"{vehicle}, {name}, noise {noise}"
                yield Row(measure, "the exact set", "m or m/s", ours[[i]], exact[[i]])


def set_costs() -> Iterator[Row]:
    """A batch's env-step beside the zonotope's, and the memory that a million steps take, on Linux."""

    def contestant(name: str) -> Callable[[], float]:
        envs = gym.make_vec(f"safeshield:{name}", 1024, threads=1)
        actions = np.random.default_rng(0).uniform(-1, 1, (20, *envs.action_space.shape))
        envs.reset(seed=0)
        return _cpu_time(lambda: [envs.step(action) for action in actions], 20 * 1024)

    for vehicle in _VEHICLES:
        ours, zonotope = interleave([contestant(f"Shielded{vehicle}-v{version}") for version in (1, 0)], 15)
        yield Row(f"1,024 of `Shielded{vehicle}-v1`, an env-step", "`-v0`", "µs", ours, zonotope)

    env = gym.make("safeshield:ShieldedQuad-v1", max_episode_steps=-1, terminate_on_violation=False)
    actions = list(np.random.default_rng(0).uniform(-1, 1, (1000, 2)))
    env.reset(seed=0)
    resident = []
    for _ in range(1000):
        for action in actions:
            env.step(action)
        resident[1:] = [int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6]
    early, late = np.array(resident)[:, None]
    yield Row("Resident memory after 10⁶ steps of one episode", "after 1,000", "MB", late, early)


def against_zonoopt() -> Iterator[Row]:
    """Both filter the same 100 steps of the double integrator, under uniform noise.

    `zonoopt` holds the disturbance for a period, which makes its set a little smaller. Its time leaves out
    finding the set's widths, and ours includes that.
    """
    import zonoopt

    envs = flown_sets.batch("DoubleIntegrator", 1, "uniform", "uniform")
    readings, inputs, widths = (part[0] for part in flown_sets.record(envs, "rammer", 0, 100))
    system, dt, matrix = envs.system, envs.system.dt, sparse.csc_matrix
    step, push, sensor = matrix([[1, dt], [0, 1]]), np.array([dt**2 / 2, dt]), matrix([[1.0, 0.0]])
    disturbance = zonoopt.Zono(matrix(system.disturbance_bound * push[:, None]), np.zeros(2))
    noise = matrix(system.noise_bound[None])

    def theirs(most_constraints: float) -> list:
        region, found = zonoopt.Zono(matrix(np.diag(system.start.half_widths)), system.start.center), []
        for reading, applied in zip(readings, inputs, strict=True):
            if found:
                region = zonoopt.minkowski_sum(zonoopt.affine_map(region, step, push * applied), disturbance)
            region = zonoopt.intersection(region, zonoopt.Zono(noise, reading), sensor)
            region = region.remove_redundancy() if region.nC > most_constraints else region
            while region.nC > most_constraints:
                region = region.constraint_reduction()
            found.append(region)
        return found

    def half_width(region: zonoopt.ConZono, state: int) -> float:
        row = region.G.toarray()[state]
        ends = [
            optimize.linprog(side * row, A_eq=region.A, b_eq=region.b, bounds=(-1, 1)) for side in (1, -1)
        ]
        return -(ends[0].fun + ends[1].fun) / 2

    fleet = Fleet(envs.fleet.design)

    def ours() -> None:
        fleet.reset()
        for reading, applied in zip(readings, inputs, strict=True):
            fleet.states.rows["latest_input"] = applied
            fleet.observe(reading)

    for most, peer in ((np.inf, "`zonoopt`, unreduced"), (10, "`zonoopt`, 10 constraints")):
        regions = theirs(most)
        for name, i in _VEHICLES["DoubleIntegrator"].items():
            peers = np.median([half_width(region, i) for region in regions], keepdims=True)
            median = np.median(widths[:, i], keepdims=True)
            yield Row(f"Median half-width of the {name}", peer, "m or m/s", median, peers)
        runs = ours, lambda most=most: theirs(most)
        times = interleave([_cpu_time(run, len(readings)) for run in runs], 5)
        yield Row("An update, from Python", peer, "µs", *times)
