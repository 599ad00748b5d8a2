"""The exact solver against OSQP, and the fallback against a linear program, on random rows."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

from core import plants, truth
from safeshield import Shield
from safeshield.native import Block, raw, routine
from safeshield.qp import fallback, lifted
from safeshield.qp import problem as records


class Problem:
    """Random rows, among them twins, opposites and zeros, with slopes of either sign or of both."""

    def __init__(self, rng, inputs):
        count = int(rng.integers(1, 9))
        self.sizes = {"inputs": inputs, "rows": count, "slots": inputs + 1}
        self.blocks = [Block(kind, self.sizes) for kind in (records.Problem, fallback.Work, records.Solution)]
        self.record = record = self.blocks[0].first
        self.rows, self.window = rows, window = raw(record.rows), raw(record.window.inputs)
        self.reference, self.desired = record.window.reference, record.desired
        scale = record.scale[:] = 10 ** rng.uniform(-1, 1.5, inputs)
        window["low"] = -scale * rng.random(inputs)
        window["high"] = window["low"] + scale
        self.reference[:], self.desired[:] = rng.uniform(window["low"], window["high"], (2, inputs))
        middle = rng.normal(size=(count, inputs)) * (rng.random((count, inputs)) < 0.8) / scale
        middle[-1] = rng.choice([1, -1]) * middle[0] if rng.random() < 0.3 else middle[-1]
        spread = rng.choice([0, 0.05, 0.5]) * rng.random((count, inputs)) / scale
        rows["slopes"]["low"], rows["slopes"]["high"] = middle - spread, middle + spread
        rows["offset"], rows["weight"] = rng.normal(0.15, 0.25, count), rng.choice([1, 1, 25], count)

    def choose(self):
        """The input of the exact solver, or of its fallback, and whether it is reported as feasible."""
        routine(fallback.choose_input, self.sizes).run(*(block.address for block in self.blocks))
        return self.blocks[2].first.input.copy(), self.blocks[2].first.feasible

    def linear_rows(self):
        """Each row as 2^m linear ones, weighted: matrix·u + constants ≥ 0."""
        matrix, constants = [], []
        for row in self.rows:
            for slopes in itertools.product(*row["slopes"].tolist()):
                matrix.append(row["weight"] * np.array(slopes))
                constants.append(row["weight"] * (row["offset"] - np.dot(slopes, self.reference)))
        return np.array(matrix), np.array(constants)

    def least_violation(self):
        matrix, constants = self.linear_rows()
        cost, limits = [0] * matrix.shape[1] + [1], [*self.window.tolist(), (0, None)]
        return linprog(cost, -np.column_stack([matrix, np.ones(len(matrix))]), constants, bounds=limits).fun


def problems(inputs, count):
    rng = np.random.default_rng(inputs)
    return (Problem(rng, inputs) for _ in range(count))


@pytest.mark.parametrize("inputs", [2, 6])
def test_the_two_solvers_agree_on_the_answer_and_on_infeasibility(inputs):
    moved = infeasible = 0
    for problem in problems(inputs, 150):
        answer, feasible = problem.choose()
        other = lifted.solve(problem.record)
        assert (other is not None) == feasible
        if feasible:
            assert other == pytest.approx(answer, abs=1e-6)
        moved += feasible and np.any(answer != problem.desired)
        infeasible += not feasible
    assert min(moved, infeasible) >= 15


@pytest.mark.parametrize("inputs", [2, 6])
def test_the_fallback_has_the_least_worst_violation_within_the_limits(inputs):
    for problem in problems(inputs, 200):
        answer, _ = problem.choose()
        (matrix, constants), window = problem.linear_rows(), problem.window
        assert np.all((window["low"] <= answer) & (answer <= window["high"]))
        worst = max(0, -np.min(matrix @ answer + constants))
        assert worst == pytest.approx(problem.least_violation(), abs=1e-7)


def test_a_hopeless_row_gives_the_policy_no_licence_to_break_the_others():
    problem = next(p for p in problems(6, 50) if len(p.rows) == 3)
    problem.window["low"], problem.window["high"], problem.reference[:] = -1, 1, 0
    problem.rows["slopes"]["low"] = problem.rows["slopes"]["high"] = np.eye(3, 6)
    problem.rows["offset"], problem.rows["weight"], problem.desired[:] = [-9, -2, -0.5], 1, -1
    answer, feasible = problem.choose()
    assert not feasible
    assert answer == pytest.approx([1, 1, 0.5, -1, -1, -1], abs=1e-7)


@pytest.mark.parametrize("name", ["swing", "quad"])
def test_a_shield_on_osqp_decides_as_the_exact_one_does(name):
    def run(solver):
        shield = Shield(*plants.design(name), solver=solver)
        return [
            step.decision for step in truth.episode(shield, 0, 80, lambda _: shield.system.input_limits[1])
        ]

    exact, iterative = run("exact"), run("osqp")
    assert any(decision.intervened for decision in exact)
    for first, second in zip(exact, iterative, strict=True):
        assert second.input == pytest.approx(first.input, abs=1e-5)
        assert (second.intervened, second.certified) == (first.intervened, first.certified)


INTERRUPTS = """
import os, signal, threading, time
from core import plants
from safeshield import Shield

def work():
    shield = Shield(*plants.design("cart"), solver="osqp")
    shield.observe([0.0])
    return lambda: [shield.filter([2.0]) for _ in range(10)]

signal.signal(signal.SIGINT, signal.default_int_handler)
threads, solve, raised = [threading.Thread(target=work()) for _ in range(3)], work(), 0
[thread.start() for thread in threads], [thread.join() for thread in threads]
for k in range(40):
    timer = threading.Timer(0.005 + k / 7000, os.kill, (os.getpid(), signal.SIGINT))
    try:
        timer.start()
        while timer.is_alive():
            solve()
        time.sleep(0.2)
    except KeyboardInterrupt:
        raised += 1
print(raised)
"""


def test_ctrl_c_interrupts_osqp_also_after_it_ran_in_threads():
    command, folder = [sys.executable, "-c", INTERRUPTS], Path(__file__).parents[1]
    said = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    assert said.splitlines()[-1] == "40"  # OSQP prints a line too, if a signal meets it in a solve.
