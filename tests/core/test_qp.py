"""The exact solver against OSQP, and the fallback against a linear program, on random rows."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from core import plants, truth
from safeshield import Shield, memory
from safeshield.native import address_of, allocate, compile_routine
from safeshield.qp import fallback, lifted


def choose_input(shield):
    shield.verdict.feasible = fallback.choose_input(shield)


class Problem:
    """Random rows, among them twins, opposites and zeros, with slopes of either sign or of both."""

    def __init__(self, rng, inputs):
        count = rng.integers(1, 9)
        self.sizes = memory.Sizes(1, inputs, 1, 1, 1)
        self.records = allocate(memory.layout(self.sizes, count))
        self.shield = shield = self.records.view(np.recarray)[0]
        rows, window = shield.barriers, shield.hold.window
        shield.count, shield.qp.scale = count, 10 ** rng.uniform(-1, 1.5, inputs)
        window["low"] = -shield.qp.scale * rng.random(inputs)
        window["high"] = window["low"] + shield.qp.scale
        shield.hold.reference, shield.qp.desired = rng.uniform(window["low"], window["high"], (2, inputs))
        middle = rng.normal(size=(count, inputs)) * (rng.random((count, inputs)) < 0.8) / shield.qp.scale
        middle[-1] = rng.choice([1, -1]) * middle[0] if rng.random() < 0.3 else middle[-1]
        spread = rng.choice([0, 0.05, 0.5]) * rng.random((count, inputs)) / shield.qp.scale
        rows["slopes"]["low"], rows["slopes"]["high"] = middle - spread, middle + spread
        rows["offset"], rows["weight"] = rng.normal(0.15, 0.25, count), rng.choice([1, 1, 25], count)

    def choose(self):
        """The input of the exact solver, or of its fallback, and whether it is reported as feasible."""
        compile_routine(choose_input, memory.layout(self.sizes)).run(address_of(self.records))
        return self.shield.input.copy(), self.shield.verdict.feasible

    def linear_rows(self):
        """Each row as 2^m linear ones, weighted: matrix·u + constants ≥ 0."""
        matrix, constants = [], []
        for row in self.shield.barriers:
            for slopes in itertools.product(*row["slopes"].tolist()):
                matrix.append(row["weight"] * np.array(slopes))
                constants.append(row["weight"] * (row["offset"] - np.dot(slopes, self.shield.hold.reference)))
        return np.array(matrix), np.array(constants)

    def least_violation(self):
        matrix, constants = self.linear_rows()
        cost, limits = [0] * matrix.shape[1] + [1], [*self.shield.hold.window.tolist(), (0, None)]
        return linprog(cost, -np.column_stack([matrix, np.ones(len(matrix))]), constants, bounds=limits).fun


def problems(inputs, count):
    rng = np.random.default_rng(inputs)
    return (Problem(rng, inputs) for _ in range(count))


@pytest.mark.parametrize("inputs", [2, 6])
def test_the_two_solvers_agree_on_the_answer_and_on_infeasibility(inputs):
    moved = infeasible = 0
    for problem in problems(inputs, 150):
        answer, feasible = problem.choose()
        lifted.solve(problem.records[0])
        qp = problem.shield.qp
        assert qp.solved == feasible
        if qp.solved:
            assert qp.answer == pytest.approx(answer, abs=1e-6)
        moved += qp.solved and np.any(answer != qp.desired)
        infeasible += not qp.solved
    assert min(moved, infeasible) >= 15


@pytest.mark.parametrize("inputs", [2, 6])
def test_the_fallback_has_the_least_worst_violation_within_the_limits(inputs):
    for problem in problems(inputs, 200):
        answer, _ = problem.choose()
        (matrix, constants), window = problem.linear_rows(), problem.shield.hold.window
        assert np.all((window["low"] <= answer) & (answer <= window["high"]))
        worst = max(0, -np.min(matrix @ answer + constants))
        assert worst == pytest.approx(problem.least_violation(), abs=1e-7)


def test_a_hopeless_row_gives_the_policy_no_licence_to_break_the_others():
    problem = next(p for p in problems(3, 50) if p.shield.count == 3)
    shield = problem.shield
    shield.hold.window["low"], shield.hold.window["high"], shield.hold.reference[:] = -1, 1, 0
    shield.barriers["slopes"]["low"] = shield.barriers["slopes"]["high"] = np.eye(3)
    shield.barriers["offset"], shield.barriers["weight"], shield.qp.desired[:] = [-9, -2, -0.5], 1, -1
    answer, feasible = problem.choose()
    assert not feasible
    assert answer == pytest.approx([1, 1, 0.5], abs=1e-7)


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
