"""Every step says why it is or is not certified, and which barriers shaped it."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import scipy.linalg
import sympy as sp

from core import plants, truth
from core.plants import cart, v, walls
from safeshield import Barrier, BoundsWarning, Gaussian, Shield, Status, System, barriers, sets


def first_decision(state, desired, approach=2, observer="zonotope", **changes):
    system = cart(**changes)
    shield = Shield(system, [*walls(system), Barrier(v <= 2.4, "speed", alpha=1)], approach, observer)
    shield.reset(start=sets.Box(state, 0.01))
    shield.observe(state[:1])
    return shield.filter([desired])


@pytest.mark.parametrize(
    ("arguments", "status", "limiting"),
    [
        (([0, 0], 1), Status.CERTIFIED, ()),
        (([1.5, 0.55], 2), Status.CERTIFIED, ("x <= 2",)),
        (([-1.5, 1.8], 2), Status.CERTIFIED, ("speed",)),
        (([0, 0], 1, "none"), Status.NO_CLAIM, ()),
        (([1.5, 0.55], 2, "baseline"), Status.NO_CLAIM, ("x <= 2",)),
        (([0, 0], 1, 2, "ekf"), Status.NO_CLAIM, ()),
        (([1.5, 2.0], 2), Status.INFEASIBLE, ("x <= 2",)),
        (([2.05, -1.0], 0), Status.NOT_INSIDE, ("x <= 2",)),
    ],
)
def test_the_status_and_the_limiting_barriers(arguments, status, limiting):
    decision = first_decision(*arguments)
    assert (decision.status, decision.limiting) == (status, limiting)
    assert decision.certified == (status is Status.CERTIFIED)
    assert not decision.assured


def test_an_infeasible_step_names_both_barriers_that_conflict():
    limits = [Barrier(v <= 0.12, "slow"), Barrier(v >= -0.12, "fast"), Barrier(v <= 9, "idle")]
    shield = Shield(cart(), limits)
    shield.observe([0.0])
    decision = shield.filter([0.0])
    assert (decision.status, decision.limiting) == (Status.INFEASIBLE, ("slow", "fast"))


def test_a_certified_step_that_is_left_alone_names_no_barrier():
    a, b, u = sp.symbols("a b u")
    system = System(
        [a, b], [u], [b, u - 2 * a - 3 * b], [a - b / 2], dt=0.05, start=sets.Box([0, 0], 0.05), delay=2,
        input_limits=(-6, 6), noise_bound=0.01, disturbance_gain=[0, 1], disturbance_bound=0.1,
    )  # fmt: skip
    shield, untouched = Shield(system, barriers.box([a - b / 2], -1, 1, alpha=15)), []
    period = scipy.linalg.expm(0.05 * np.array([[0, 1, 0], [-2, -3, 1], [0, 0, 0]]))[:2]
    for push in np.linspace(1, 6, 26):
        shield.reset()
        state, in_flight = np.zeros(2), [0.0, 0.0]
        for _ in range(40):
            shield.observe([state @ [1, -0.5]])
            decision = shield.filter([6.0])  # Some of these are feasible only in a narrower window.
            untouched += [decision.limiting] * (decision.certified and not decision.intervened)
            in_flight.append(shield.filter([push]).input[0])
            state = period @ [*state, in_flight.pop(0)]
    assert set(untouched) == {()}


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_decision_has_six_fields_and_a_copy_keeps_its_status(clone):
    decision = first_decision([1.5, 2.0], 2)
    assert len(decision) == 6
    assert (clone(decision).status, clone(decision).limiting) == (Status.INFEASIBLE, ("x <= 2",))


@pytest.mark.parametrize("approach", [2, "baseline"])
def test_the_alarm_names_the_channel_and_the_excess_and_outranks_other_statuses(approach):
    shield = Shield(cart(), walls(cart()), approach)
    with pytest.warns(BoundsWarning, match=r"step 0, channel 0 \(x\) is 0.38 beyond"):
        shield.observe([0.5])  # 0.1 of the start set and 0.02 of noise explain the rest
    assert shield.filter([0.0]).status is Status.BOUNDS_BROKEN


def test_a_lost_set_warns_once_with_its_cause_and_is_reported_until_the_reset():
    shield, statuses = Shield(plants.rooted(start=sets.Box([0.1, -1], 0.01)), Barrier(3 - v, alpha=5)), []
    with pytest.warns(BoundsWarning, match="error set is lost at step .* dynamics are singular") as caught:
        for _ in range(2):
            shield.reset()
            for position in np.arange(0.1, -0.2, -0.02):
                shield.observe([position])
                statuses.append(shield.filter([0.0]).status)
    assert len(caught) == 1
    assert statuses[0] is statuses[len(statuses) // 2] is Status.CERTIFIED
    assert statuses[-5:] == [Status.SET_LOST] * 5


def test_a_set_that_grows_without_bound_is_lost_and_never_reloaded_in_silence():
    system = cart(dynamics=[v, plants.u + 20 * v], input_limits=(-200, 200))
    shield = Shield(system, Barrier(v <= 3))
    with pytest.warns(BoundsWarning, match="grew without bound"):
        for _ in range(200):
            shield.observe([np.nan])
    assert shield.filter([0.0]).status is Status.SET_LOST


def test_an_input_that_overrides_the_decision_is_observed_and_rests_on_no_earlier_proof():
    shield, state, statuses = Shield(*plants.design("cart")), np.zeros(2), []
    with warnings.catch_warnings(action="error"):
        for step in range(100):
            shield.observe(state[:1], applied=[2.0] if step else None)
            assert shield.error_set.contains(state)
            decision = shield.filter([-2.0])
            assert not decision.certified or shield.barrier_values(state).min() >= 0
            statuses.append(decision.status)
            state = state + 0.02 * np.array([state[1] + 0.02, 2.0])
    assert (statuses[0], statuses[-1]) == (Status.CERTIFIED, Status.INFEASIBLE)


def test_gaussian_noise_is_claimed_for_its_steps_and_no_longer():
    system = cart(noise_bound=Gaussian(0.004, risk=0.05, steps=20))
    shield = Shield(system, walls(system))
    statuses = [step.decision.status for step in truth.episode(shield, 0, 25)]
    assert statuses == [Status.CERTIFIED] * 20 + [Status.NO_CLAIM] * 5
    assert shield.risk == 0.05


def test_a_step_in_which_the_decay_gave_way_says_so():
    # At 1 m/s towards the wall, alpha = 0.2 asks for more braking than the drive has.
    system = cart(input_limits=(-0.3, 0.3))
    shield = Shield(system, walls(system, alpha=0.2), observer="membership")
    marks = []
    for speed in (0.0, 1.0):
        shield.reset(start=sets.Box([0, speed], 0.01))
        shield.observe([0.0])
        decision = shield.filter([0.0])
        marks.append((decision.certified, decision.decay_gave_way, decision.kept_plan))
    assert marks == [(True, False, False), (True, True, False)]


def test_an_approach_may_be_numbered_by_a_string():
    assert Shield(cart(), walls(cart()), "2").approach == 2
