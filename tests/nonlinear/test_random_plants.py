"""Seeded random nonlinear plants, against a simulator that shares no code with the shield.

All have the same equations with other numbers, so that they are compiled once. The last tests take a term out
of the checker, and see the true state leave what is left.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
import sympy as sp

from safeshield import Shield, System, barriers, sets
from safeshield.approaches.predictive.nonlinear import store
from safeshield.approaches.predictive.nonlinear.online import (
    checker,
    gains,
    perturbation,
    search,
    stage,
    taylor,
    tube,
)
from safeshield.approaches.predictive.nonlinear.online.checker import CheckerScratch
from safeshield.approaches.predictive.nonlinear.online.records import Model, Path, Question, State, Tube
from safeshield.native import Block, Out, address, kernel, raw, routine

TOP_INPUT, WALL, START = 4.0, 1.2, 0.02
PARTS = 4  # of a period, at the end of each of which the state is judged


class Numbers(NamedTuple):
    sway: float
    gravity: float
    leverage: float
    bend: float
    swirl: float
    drag: float
    exposure: float
    distortion: float


LEAST = Numbers(-0.1, -2, -0.25, -0.04, -0.5, 0, -0.5, 0)
MOST = Numbers(0.1, 1, 0.25, 0.04, 0.5, 0.5, 0.5, 0.4)


def rates(numbers, x, v, u, push, sin=math.sin):
    """It is kinked, not affine in the input, and pushed by an amount that depends on the state."""
    drive = u * (1 + numbers.leverage * sin(2 * x + 1)) + numbers.bend * u**2
    own = numbers.gravity * sin(x) + numbers.swirl * v**2 - numbers.drag * v * abs(v)
    return v + numbers.sway * sin(3 * x), drive + own + (1 + numbers.exposure * sin(x)) * push


def sense(numbers, x):
    return x + numbers.distortion * x**3


def clearances(x, v):
    """A wall, and a limit on speed that is lower towards the sides."""
    return WALL - x, 1 - (x / 1.5) ** 2 - (v / 2.5) ** 2


class Plant(NamedTuple):
    numbers: Numbers
    dt: float
    noise: float
    push: float
    integrator: str

    def period(self, state, u, push):
        """The state after each part of a period: by Runge-Kutta, or on a simulator's straight line."""

        def rate(at):
            return np.array(rates(self.numbers, *at, u, push))

        h, change, states = self.dt / PARTS, rate(state), []
        for _ in range(PARTS):
            if self.integrator == "continuous":
                a = rate(state)
                b = rate(state + h / 2 * a)
                c = rate(state + h / 2 * b)
                change = (a + 2 * b + 2 * c + rate(state + h * c)) / 6
            state = state + h * change
            states.append(state)
        return states


def draw(seed, integrator="continuous"):
    rng = np.random.default_rng(seed)
    numbers = Numbers(*rng.uniform(LEAST, MOST).tolist())
    return Plant(numbers, *rng.uniform([0.04, 0.001, 0.03], [0.08, 0.004, 0.15]).tolist(), integrator)


@functools.cache
def declare(plant):
    x, v, u, push = sp.symbols("x v u push")
    symbols = Numbers(*sp.symbols(Numbers._fields))
    pushed = sp.Matrix(rates(symbols, x, v, u, push, sp.sin))
    system = System(
        [x, v], [u], pushed.subs(push, 0), [sense(symbols, x)], dt=plant.dt, start=sets.Box([0, 0], START),
        input_limits=(-TOP_INPUT, TOP_INPUT), noise_bound=plant.noise, disturbance_gain=pushed.diff(push),
        disturbance_bound=plant.push, parameters=dict(zip(symbols, plant.numbers, strict=True)),
        integrator=plant.integrator,
    )  # fmt: skip
    return system, tuple(barriers.Barrier(h) for h in clearances(x, v))


SEEDS = range(4)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_rammed_plant_is_assured_stays_in_its_tube_and_reaches_its_limits(seed):
    plant, rng = draw(seed), np.random.default_rng(seed)
    shield = Shield(*declare(plant), approach="predictive")
    state, signs = START * rng.choice([-1, 1], 2), np.ones(2)
    least, kept = np.full(2, np.inf), []
    for k in range(400):
        signs *= np.where(rng.random(2) < 0.15, -1, 1)
        shield.observe([sense(plant.numbers, state[0]) + signs[0] * plant.noise])
        decision = shield.filter([TOP_INPUT * (-1) ** (k // 80 if k < 320 else k // 7)])
        assert decision.assured
        assert abs(decision.input[0]) <= TOP_INPUT
        kept.append(decision.kept_plan)
        states = plant.period(state, decision.input[0], signs[1] * plant.push)
        least = np.min([least, *(clearances(*each) for each in states)], axis=0)
        state, plan = states[-1], shield.plan
        assert (np.abs(state - plan.centers[1]) <= plan.half_widths[1]).all()
    assert (least >= 0).all()
    assert (least < 0.15).all()
    assert np.mean(kept) < 0.2


@kernel
def refuse(model: Model, question: Question, path: Path, work: CheckerScratch, found: Out[Tube]) -> None:
    """A checker that accepts nothing, so that the kept plan is flown on."""
    found.path_safe = found.tail_safe = False


class Reached(NamedTuple):
    """How near the true state came to what a plan's proof claims. A share above 1 refutes it."""

    tube: float  # the share of the half-widths
    error: float  # likewise, of those of the tracker's error
    undercut: float  # the most by which a clearance was below its bound, between samples too
    alarms: int


class OnePlan:
    """A plan from a box, with no observer, so that the true state may be in any corner of it."""

    def __init__(self, plant, center, half_widths, desired):
        self.plant, self.design = plant, store.fetch(*declare(plant)).model.repeat(1)
        stage.link(self.design)
        self.blocks = Block(State, self.design.sizes), Block(search.Work, self.design.sizes)
        self.model, self.state, self.work = self.design.first, self.blocks[0].first, self.blocks[1].first
        question = self.work.question
        question.center[:], question.half_widths[:] = center, half_widths
        question.desired[:] = desired
        question.trusted = True
        self._seek()
        assert self.state.ages.flown == 0
        self.path, self.tube = self.state.draft.path, self.state.draft.tube
        self.knots = raw(self.path.knots).copy()
        self.model.check = routine(refuse, self.design.sizes).address

    def _seek(self):
        routine(search.seek, self.design.sizes).run(*map(address, (self.model, self.state, self.work)))

    def check_in_python(self, half_widths, steps):
        """Derive the tube of the first periods anew, from another box, by the kernels as they now stand.

        The input gets no feedback, so that it stays within its limits however wide the box is.
        """
        self.model.steps = steps
        self.model.has_tail = False
        self.work.question.half_widths[:] = half_widths
        gains.choose_gains(self.model, self.work.question, self.work.gains, self.path)
        raw(self.path.knots)["feedback"] = 0
        self.knots = raw(self.path.knots).copy()
        checker.check(self.model, self.work.question, self.path, self.work.checker, self.tube)
        assert self.tube.bounded == steps

    def attack(self, times):
        """Fly the plan once for each face of its tube at each of these samples, aiming at that face."""
        aims = itertools.product(times, [*np.eye(4), *-np.eye(4)])
        return Reached(*np.max([self._fly(*self._worst_signs(*aim)) for aim in aims], axis=0))

    def _knot(self, k):
        return min(k, self.model.steps)

    def _worst_signs(self, time, direction):
        """The corner, and each period's push and noise, that most raise direction·(δ, e) at a sample.

        They come from the adjoint of the tracker's linear recursion.
        """
        on_deviation, on_error, signs = direction[:2], direction[2:], []
        for k in reversed(range(time)):
            knot, following = self.knots[self._knot(k)], self.knots[self._knot(k + 1)]
            motion, steering = knot["step"][:, :2], knot["step"][:, 2:] @ knot["feedback"]
            on_prior = on_error - on_error @ following["correction"] @ following["sensor"]
            signs.insert(0, [(on_deviation + on_prior)[1], -(on_error @ following["correction"])[0]])
            on_error = on_prior @ motion - on_deviation @ steering
            on_deviation = on_deviation @ (motion + steering)
        return np.copysign(1, on_deviation + on_error), np.copysign(1, signs)

    def _fly(self, corner, signs):
        plant, question, saved = self.plant, self.work.question, self.blocks[0].memory.copy()
        widths, margins = raw(self.tube.widths).copy(), raw(self.tube.margins).copy()
        state, u = self.knots[0]["point"][:2] + corner * widths[0]["deviation"][:2], self.knots[0]["point"][2]
        bounds, found = self._least_clearances(margins), []
        question.followed = question.lost = True  # Then the question's box becomes the tracker's own.
        for k, (push, noise) in enumerate(signs):
            states = [state, *plant.period(state, u, push * plant.push)]
            undercut = np.linspace(*bounds[self._knot(k)], PARTS + 1) - [clearances(*each) for each in states]
            state, now = states[-1], self._knot(k + 1)
            question.reading[:] = sense(plant.numbers, state[0]) + noise * plant.noise
            self._seek()
            assert self.state.ages.flown == k + 1
            u = self.work.result.input[0]
            deviation = np.abs([*state, u] - self.knots[now]["point"]) / (widths[now]["deviation"] + 1e-15)
            error = np.abs(state - question.center) / question.half_widths
            found.append([deviation.max(), error.max(), undercut.max(), self.work.result.alarm.broken])
        self.blocks[0].memory[:] = saved
        return np.max(found, axis=0)

    def _least_clearances(self, margins):
        """What the checker proved of each clearance, of shape (knots, the period's two ends, clearances)."""
        faces = raw(self.path.faces).reshape(len(self.knots), -1)
        ends = np.stack([self.knots["point"][:, :2], self.knots["following"]], axis=1)
        tangents = np.einsum("kei,kci->kec", ends - self.knots["middle"][:, None], faces["gradient"])
        spare = np.stack([margins[end].reshape(faces.shape) for end in ("start", "end")], axis=1)
        return faces["value"][:, None] + tangents - spare


def assert_sound(reached):
    assert reached.tube <= 1
    assert reached.error <= 1
    assert reached.undercut <= 0
    assert not reached.alarms


@pytest.mark.parametrize("plant", [*map(draw, SEEDS), draw(4, "euler"), draw(5, "euler")], ids=range(6))
def test_a_kept_plan_holds_against_errors_aimed_at_its_tube_long_after_its_path_ends(plant):
    plan = OnePlan(plant, [0.3, 0.8], [0.01, 0.06], TOP_INPUT)
    assert plan.tube.tail_safe
    reached = plan.attack([1, 6, plan.model.steps + 30])
    assert_sound(reached)
    assert reached.tube > 0.9  # Or else the attack is too weak to show anything.


def without_remainder_of(operation):
    whole = taylor._own_remainder

    def patched(instruction, *nodes):
        return (0.0, 0.0) if instruction.operation == operation else whole(instruction, *nodes)

    return taylor, "_own_remainder", patched


FLAT = Numbers(*[0.0] * len(Numbers._fields))
SWING = Plant(FLAT._replace(gravity=-2.0), 0.06, 0.002, 0.05, "continuous")
SWIRL = SWING._replace(numbers=FLAT._replace(swirl=0.5, exposure=0.8, distortion=0.4))
WIDE_IN_X, WIDE_IN_V, NARROW = [0.2, 0.001], [0.001, 0.3], [0.001, 0.001]

# How to take each term out; a plant and a start box for which it matters most; and the claim that fails.
TERMS = {
    "product": (without_remainder_of(taylor.PRODUCT), SWIRL, WIDE_IN_X, "tube"),
    "square": (without_remainder_of(taylor.SQUARE), SWIRL, WIDE_IN_V, "tube"),
    "sine": (without_remainder_of(taylor.SIN), SWING, WIDE_IN_X, "tube"),
    "foreseen remainder": ((tube, "add_foreseen_columns", lambda *_: None), SWING, WIDE_IN_X, "tube"),
    "unforeseen remainder": ((taylor, "_own_gap", lambda *_: 0.0), SWING, WIDE_IN_X, "error"),
    "curve of the sensor": (without_remainder_of(taylor.POWER), SWIRL, WIDE_IN_X, "error"),
    "curve of a constraint": (without_remainder_of(taylor.SQUARE), SWING, WIDE_IN_X, "undercut"),
    "bulge": ((perturbation, "_bound_bulge", lambda *given: given[-1].fill(0)), SWING, NARROW, "undercut"),
}


@pytest.mark.parametrize("term", TERMS)
def test_the_true_state_refutes_a_checker_that_lacks_a_term(term, monkeypatch):
    patch, plant, half_widths, claim = TERMS[term]

    def reached():
        plan = OnePlan(plant, [0.5, 0], NARROW, 0)
        plan.check_in_python(half_widths, steps=8)
        return plan.attack([6])

    assert_sound(reached())
    monkeypatch.setattr(*patch)
    assert getattr(reached(), claim) > (0 if claim == "undercut" else 1)
