"""The predictive shield on the arm of examples/two_link_arm.py, beside a nominal safety filter in CasADi."""

import contextlib
import runpy
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import sympy as sp

from benchmarks.timing import Row, interleave
from safeshield import Shield

EXAMPLE = Path(__file__).parents[1] / "examples" / "two_link_arm.py"
_QUAD = "ShieldedQuad-v1"
_POLICIES = ("random", "bang-bang")
_STEPS, _ROUNDS = 300, 5
_HOLD = 50  # steps for which bang-bang keeps a corner of the limits
_TOLERANCE = 1e-4  # of the peer's solvers
_SMOOTHING = 1e-4  # the weight of the peer's later inputs, which makes its plan unique
_ITERATIONS = 30  # of SQP
_STRIDES = {"x": 6, "lam_x": 6, "lam_g": 5}  # entries for each period in its plan and multipliers

_FLAGS = {"flags": ["-O2", "-march=native"], "cleanup": False}
_JIT = {"jit": True, "jit_cleanup": False, "compiler": "shell", "jit_options": _FLAGS}
_SQP = {"max_iter": _ITERATIONS, "tol_pr": _TOLERANCE, "tol_du": _TOLERANCE, "gauss_newton": True}
_SQP |= dict.fromkeys(["print_header", "print_iteration", "print_status", "error_on_fail"], False)
_QRQP = {"max_iter": 50} | dict.fromkeys(["print_header", "print_iter", "print_info", "error_on_fail"], False)
_FATROP = {"print_level": 0, "tol": _TOLERANCE, "mu_init": 1e-4}
SOLVERS: dict[str, dict[str, Any]] = {
    "fatrop": {"structure_detection": "auto", "fatrop": _FATROP},
    "sqpmethod": _SQP | {"qpsol": "qrqp", "qpsol_options": _QRQP},
}
"""The fastest that always converges, and the fastest of all. IPOPT and the other QP solvers are slower."""


def _desired(shield: Shield, policy: str) -> np.ndarray:
    """A row for each step: uniform within the limits, or a corner of them that is held."""
    top = shield.system.input_limits[1]
    draws = np.random.default_rng(0).uniform(-1, 1, (_STEPS, len(top)))
    return top * (draws if policy == "random" else np.sign(draws[np.arange(_STEPS) // _HOLD]))


def _microseconds(call: Callable[[], object]) -> float:
    start = time.thread_time_ns()
    call()
    return (time.thread_time_ns() - start) / 1e3


def _ours(example: dict, shield: Shield, desired: np.ndarray) -> Callable[[], float]:
    """A contestant: the median CPU time of `observe` + `filter`, along one flight under uniform noise."""
    wishes, rng = iter(desired), np.random.default_rng(0)
    flight = list(example["swing"](shield, lambda _: next(wishes), lambda: rng.uniform(-1, 1, 2), _STEPS))
    if not all(decision.assured and example["clearance"](state) >= 0 for state, _, decision in flight):
        raise RuntimeError("The flight that is to be timed was not assured and safe throughout.")

    def step(reading: np.ndarray, wish: np.ndarray) -> None:
        shield.observe(reading)
        shield.filter(wish)

    def replay() -> float:
        shield.reset()
        steps = zip(flight, desired, strict=True)
        return float(np.median([_microseconds(partial(step, seen[1], wish)) for seen, wish in steps]))

    return replay


def _quad() -> Callable[[], float]:
    """A contestant: the median CPU time of the env's whole step, under random actions."""
    env = gym.make(f"safeshield:{_QUAD}")
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(2000)]

    def play() -> float:
        env.reset(seed=0)
        times = []
        for action in actions:
            start = time.thread_time_ns()
            _, _, terminated, truncated, _ = env.step(action)
            times.append((time.thread_time_ns() - start) / 1e3)
            if terminated or truncated:
                env.reset()
        return float(np.median(times))

    return play


def nonlinear() -> Iterator[Row]:
    """Against a step of the quadrotor's env, which includes its physics and its shield of Approach 2."""
    example = runpy.run_path(str(EXAMPLE))
    shield = Shield(example["system"], example["limits"], "predictive", "membership")
    for policy in _POLICIES:
        times = interleave([_ours(example, shield, _desired(shield, policy)), _quad()], _ROUNDS)
        yield Row(f"Two links, {policy}: median", f"A step of `{_QUAD}`", "µs", *times)


class NominalFilter:
    """The input nearest to the desired one from which a path within the constraints comes to rest.

    It is multiple shooting, with one Runge-Kutta step a period, and its derivatives are compiled to C. It
    knows the true state, allows for no noise or disturbance, and tests the constraints only at the samples.
    The variables are (x₀, u₀, x₁, u₁, ..., x_N), with each input in units of its limit.
    """

    def __init__(self, example: dict, horizon: int, solver: str, options: dict[str, Any]) -> None:
        import casadi as ca

        system = example["system"]
        self._top = system.input_limits[1]
        state, share, wish = ca.SX.sym("state", 4), ca.SX.sym("share", 2), ca.MX.sym("wish", 2)

        def translated(expressions: Any, at: Any) -> Any:
            names = {"sin": ca.sin, "cos": ca.cos}
            function = sp.lambdify([*system.states, *system.inputs], list(expressions), [names], cse=True)
            return ca.vertcat(*function(*ca.vertsplit(at), *ca.vertsplit(share * self._top)))

        a = translated(system.dynamics, state)
        b = translated(system.dynamics, state + system.dt / 2 * a)
        c = translated(system.dynamics, state + system.dt / 2 * b)
        d = translated(system.dynamics, state + system.dt * c)
        self._move = ca.Function("move", [state, share], [state + system.dt * (a + 2 * b + 2 * c + d) / 6])
        outside = ca.sumsqr(translated(example["tip"], state) - example["CENTER"]) - example["RADIUS"] ** 2
        room = ca.Function("room", [state], [outside])
        holding = -ca.solve(ca.jacobian(a[2:], share), ca.substitute(a[2:], share, ca.SX.zeros(2)))
        self._hold = ca.Function("hold", [state], [holding])  # the input that keeps the arm at rest

        states = [ca.MX.sym(f"x{k}", 4) for k in range(horizon + 1)]
        shares = [ca.MX.sym(f"u{k}", 2) for k in range(horizon)]
        rows, upper = [], []  # in the order of time, as fatrop needs. Each is at least 0
        for k in range(horizon + 1):
            if k < horizon:
                rows.append(states[k + 1] - self._move(states[k], shares[k]))
                upper += [0.0] * 4
            rows.append(room(states[k]))
            upper.append(np.inf)
        problem = {
            "x": ca.vertcat(*(v for pair in zip(states, shares, strict=False) for v in pair), states[-1]),
            "p": wish,
            "f": ca.sumsqr(shares[0] - wish) + _SMOOTHING * ca.sumsqr(ca.vertcat(*shares[1:])),
            "g": ca.vertcat(*rows),
        }
        settings = {"print_time": False, "equality": [end == 0 for end in upper], "calc_lam_p": False}
        settings |= _JIT | options
        if settings.pop("gauss_newton", False):  # The Hessian is the cost's alone.
            weight, multipliers = ca.MX.sym("weight"), ca.MX.sym("multipliers", len(upper))
            hessian = weight * ca.hessian(problem["f"], problem["x"])[0]
            settings["hess_lag"] = ca.Function(
                "hessian", [problem["x"], wish, weight, multipliers], [hessian]
            )
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self._solver = ca.nlpsol("filter", solver, problem, settings)
        self._upper = np.array(upper)
        self._high = np.tile([*example["RANGES"], np.inf, np.inf, 1, 1], horizon + 1)[:-2]
        self._high[-2:] = 0.0  # at rest
        self.converged = np.nan

    def fly(self, desired: np.ndarray) -> float:
        """The median CPU time of a solve, in µs. `converged` is then the share of the solves that did.

        The plant is the filter's own model, so the last plan, moved on by a period, is a feasible start.
        """
        solver = self._solver
        given = {name: np.zeros(solver.nnz_in(name)) for name in solver.name_in()}
        found = {name: np.zeros(solver.nnz_out(name)) for name in solver.name_out()}
        given |= {"lbx": -self._high, "ubx": self._high.copy(), "ubg": self._upper}
        given["lbg"][4] = -np.inf  # No input can move the present state out of the disc.
        buffer, solve = solver.buffer()  # This skips the conversions of an ordinary call.
        for k, values in enumerate(given.values()):
            buffer.set_arg(k, memoryview(values))
        for k, values in enumerate(found.values()):
            buffer.set_res(k, memoryview(values))

        state, times, converged = np.zeros(4), [], []
        for wish in desired:
            given["lbx"][:4] = given["ubx"][:4] = given["x0"][:4] = state
            given["p"][:] = wish / self._top
            times.append(_microseconds(solve))
            converged.append(buffer.stats()["success"])
            for name in _STRIDES if converged[-1] else ():  # If not, the last plan is flown on.
                given[f"{name}0"][:] = found[name]
            state = self._move(state, given["x0"][4:6]).full().ravel()
            for name, stride in _STRIDES.items():
                given[f"{name}0"][:-stride] = given[f"{name}0"][stride:].copy()
            given["x0"][-6:-4] = self._hold(given["x0"][-4:]).full().ravel()
            given["lam_x0"][-8:-4] = 0.0  # Only the last state is held at rest.
        self.converged = float(np.mean(converged))
        return float(np.median(times))


def nonlinear_peer() -> Iterator[Row]:
    """Against CasADi, with our horizon and the same desired inputs. It needs a C compiler."""
    example = runpy.run_path(str(EXAMPLE))
    shield = Shield(example["system"], example["limits"], "predictive", "membership")
    shield.observe([0.0, 0.0])
    shield.filter([0.0, 0.0])
    assert shield.plan is not None
    horizon = len(shield.plan.times) - 1
    for solver, options in SOLVERS.items():
        peer = NominalFilter(example, horizon, solver, options)
        for policy in _POLICIES:
            desired = _desired(shield, policy)
            times = interleave([_ours(example, shield, desired), partial(peer.fly, desired)], _ROUNDS)
            name = f"CasADi on {solver}, {horizon} steps, {peer.converged:.0%} converged"
            yield Row(f"Two links, {policy}: median", name, "µs", *times)
