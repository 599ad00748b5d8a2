"""The paper's lifted QP on OSQP, with a variable k_ji ≤ min(b⁻_ji·δ_i, b⁺_ji·δ_i) for every term."""

import ctypes
import functools
import os
import signal
import sys
import threading
from typing import Any

import numpy as np

from safeshield.native import Routine, Sizes, call, python_routine, raw, routine
from safeshield.qp import fallback
from safeshield.qp.problem import Problem, Solution

_TIGHTENING = 1e-9  # so that an answer within OSQP's tolerance still meets the rows

# Each solve puts its own handler on Ctrl-C, and keeps the old one in a global. Two at once would lose it.
_ONE_AT_A_TIME = threading.Lock()


def choose_routine(sizes: Sizes) -> Routine:
    """As `fallback.choose_input`, which still serves when OSQP has no answer that meets the rows."""
    exact = routine(fallback.choose_input, sizes)

    def choose_input(problem: Problem, work: fallback.Work, solution: Solution) -> None:
        answer = solve(problem)
        if answer is not None:
            fallback.accept(problem, answer, solution)
        if answer is None or not solution.feasible:
            call(exact.address, (problem, work, solution))

    return python_routine(choose_input, sizes)


def solve(problem: Problem) -> np.ndarray | None:
    """The answer, if there is one. Each problem gets a new solver, so none depends on the last."""
    import osqp  # slow to import
    from scipy import sparse

    rows, scale, reference = raw(problem.rows), problem.scale, problem.window.reference
    inputs, count = len(scale), len(rows)
    low, high = (rows["slopes"][end] * scale for end in ("low", "high"))
    sizes = np.maximum(np.abs(np.hstack([low, high])).max(axis=1), 1e-6)
    terms = count * inputs
    pick = np.tile(np.eye(inputs), (count, 1))
    matrix = sparse.bmat(
        [
            [pick * (low / sizes[:, None]).reshape(-1, 1), -sparse.eye(terms)],
            [pick * (high / sizes[:, None]).reshape(-1, 1), -sparse.eye(terms)],
            [None, sparse.kron(sparse.eye(count), np.ones((1, inputs)))],
            [sparse.eye(inputs), None],
        ]
    )
    least, most = ((raw(problem.window.inputs)[end] - reference) / scale for end in ("low", "high"))
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(sparse.diags(np.append(np.ones(inputs), np.zeros(terms)))),
        np.append((reference - problem.desired) / scale, np.zeros(terms)),
        sparse.csc_matrix(matrix),
        np.concatenate([np.zeros(2 * terms), _TIGHTENING - rows["offset"] / sizes, least]),
        np.append(np.full(2 * terms + count, np.inf), most),
        eps_abs=1e-10,
        eps_rel=1e-12,
        eps_prim_inf=1e-7,
        max_iter=200_000,
        adaptive_rho_interval=50,
        polishing=False,
        verbose=False,
    )
    with _ONE_AT_A_TIME:
        result = solver.solve(raise_error=False)
        interrupted = result.info.status == "interrupted" or _interrupted(solver.ext.__name__)
    if interrupted:  # OSQP kept the signal to itself: hand it on.
        signal.raise_signal(signal.SIGINT) if sys.platform == "win32" else os.kill(os.getpid(), signal.SIGINT)
    if result.info.status != "solved":
        return None
    answer = reference + scale * result.x[:inputs]
    return problem.desired if np.abs(answer - problem.desired).max() <= 1e-8 * scale.min() else answer


def _interrupted(extension: str) -> bool:
    """Whether Ctrl-C came during the last solve. The status misses one after the last iteration."""
    flag = _interrupt_flag(extension)
    return bool(flag and flag())


@functools.cache
def _interrupt_flag(extension: str) -> Any:
    return getattr(ctypes.CDLL(sys.modules[extension].__file__), "osqp_is_interrupted", None)
