"""The predictive shield against Approach 2, against ampyc's safety filter, and against the best possible.

`python -m benchmarks.predictive [PICTURE]` measures the allowed sets, and saves a picture of them.
"""

import sys
import time
import types
from collections.abc import Callable, Iterator, Sequence

import gymnasium as gym
import numpy as np

from benchmarks.timing import Row, interleave
from safeshield import Shield, sets

_ENVS = {"Double integrator": "SafeObsDoubleIntegrator-v0", "Crazyflie": "SafeObsCrazyflie-v0"}
_HOLDS = {"random": 1, "bang-bang": 100}  # steps for which the policy keeps an action
_STEPS, _ROUNDS = 500, 5
_PEER_HORIZON = 50  # A second: ours is 2.5 s, which would take the peer longer.
_SETTLING = 100  # readings before the allowed set is measured

Step = tuple[np.ndarray, np.ndarray, np.ndarray]


def _flight(name: str, approach: int | str, policy: str) -> tuple[Shield, list[Step]]:
    """A shield, and the true state, the reading and the desired input at each step behind it."""
    env, random = gym.make(_ENVS[name]).unwrapped, np.random.default_rng(0)
    shield, top = env.make_shield(approach), env.system.input_limits[1]
    reading, steps = env.reset(seed=0)[0], []
    for k in range(_STEPS):
        if k % _HOLDS[policy] == 0:
            action = random.uniform(-1, 1, len(top))
            desired = top * (action if policy == "random" else np.sign(action))
        steps.append((env.state, reading[: len(env.system.measurement)], desired))
        shield.observe(steps[-1][1])
        reading = env.step(shield.filter(desired).input / top)[0]
    env.close()
    return shield, steps


def _percentiles(call: Callable[..., object], steps: Sequence[Step], reset: Callable[[], None]) -> np.ndarray:
    """Of the CPU time of a step, in µs. Each step's is the least of two replays, to shed interruptions."""
    times = np.empty((2, len(steps)))
    for replay in times:
        reset()
        for k, step in enumerate(steps):
            start = time.thread_time_ns()
            call(*step)
            replay[k] = time.thread_time_ns() - start
    return np.percentile(times.min(axis=0), [50, 99]) / 1e3


def _replay(shield: Shield, steps: Sequence[Step]) -> Callable[[], np.ndarray]:
    def step(state: np.ndarray, reading: np.ndarray, desired: np.ndarray) -> None:
        shield.observe(reading)
        shield.filter(desired)

    return lambda: _percentiles(step, steps, shield.reset)


def predictive() -> Iterator[Row]:
    """`observe` and `filter` alone. With the env's own step added to both, the ratios would be nearer 1."""
    for name in _ENVS:
        for policy in _HOLDS:
            ours, theirs = interleave(
                [_replay(*_flight(name, a, policy)) for a in ("predictive", 2)], _ROUNDS
            )
            for k, measure in enumerate(["median", "99th percentile"]):
                yield Row(f"{name}, {policy}: {measure}", "Approach 2", "µs", ours[:, k], theirs[:, k])


def predictive_peer() -> Iterator[Row]:
    """The peer is given the true state, and allows for no noise or disturbance."""
    from ampyc.controllers import IBSF, PSF

    shield, steps = _flight("Double integrator", "predictive", "bang-bang")
    dt, top, wall, both = shield.system.dt, shield.system.input_limits[1][0], 2.0, np.array([[1.0], [-1.0]])
    plant = types.SimpleNamespace(n=2, m=1, A=np.array([[1, dt], [0, 1]]), B=np.array([[dt**2 / 2], [dt]]))
    plant.X = types.SimpleNamespace(A=both * [1, 0], b=np.full(2, wall))
    plant.U = types.SimpleNamespace(A=both, b=np.full(2, top))
    terminal = IBSF(plant, None).P
    peer = PSF(plant, types.SimpleNamespace(N=_PEER_HORIZON), (terminal + terminal.T) / 2)

    def step(state: np.ndarray, reading: np.ndarray, desired: np.ndarray) -> None:
        if peer.solve(state, additional_parameters={"u_L": desired})[0] is None:
            raise RuntimeError(f"The peer found no plan from {state}.")

    contestants = [_replay(shield, steps), lambda: _percentiles(step, steps[::10], lambda: None)]
    ours, theirs = interleave(contestants, _ROUNDS)
    yield Row("Double integrator, bang-bang: median", "ampyc's PSF", "µs", ours[:, 0], theirs[:, 0])


def top_speed(shield: Shield, position: float) -> float:
    """The highest speed at which a cart that coasts up to this position gets a certified step there."""
    system, slow, fast = shield.system, 0.0, 5.0
    for _ in range(12):
        speed = (slow + fast) / 2
        path = position + speed * system.dt * np.arange(-_SETTLING, 1)
        shield.reset(start=sets.Box([path[0], speed], system.start.half_widths))
        shield.observe(path[:1])
        for reading in path[1:]:
            shield.observe([reading], applied=[0.0])
        slow, fast = (speed, fast) if shield.filter(system.input_limits[0]).certified else (slow, speed)
    return slow


def allowed_sets() -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Positions, and the top speed towards the wall at each. The optimum brakes fully from a known state."""
    env = gym.make(_ENVS["Double integrator"]).unwrapped
    wall, braking = env.room.high[0], env.system.input_limits[1][0] - env.system.disturbance_bound
    positions = wall - (2 * wall - 0.1) * np.linspace(1, 0, 41) ** 2
    speeds = {"Optimum with a known state": np.sqrt(2 * braking * (wall - positions))}
    for title, approach, observer in [
        ("Predictive, membership observer", "predictive", "membership"),
        ("Predictive", "predictive", "zonotope"),
        ("Approach 2", 2, "zonotope"),
    ]:
        shield = env.make_shield(approach, observer)
        speeds[title] = np.array([top_speed(shield, position) for position in positions])
    return positions, speeds


def main(picture: str | None = None) -> None:
    positions, speeds = allowed_sets()
    best = np.trapezoid(next(iter(speeds.values())), positions)
    print("| Shield | Share of the optimum's area |\n|---|---|")
    for title, curve in speeds.items():
        print(f"| {title} | {np.trapezoid(curve, positions) / best:.1%} |")
    if picture:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 3.4), layout="constrained")
        axes = figure.subplots()
        for (title, curve), style in zip(speeds.items(), ["k:", "C0--", "C0-", "C1-"], strict=True):
            axes.plot(positions, curve, style, label=title)
        axes.set(xlabel="position (m)", ylabel="top speed towards the wall (m/s)", ylim=0, xlim=(-2, 2))
        axes.legend(frameon=False)
        figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:2])
