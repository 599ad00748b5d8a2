"""Choices, rate limits, joint input constraints, and late or slow sensors, against the true plant."""

import copy
import functools
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import minimize

from core import truth
from core.plants import cart, u, v, walls, x
from safeshield import Barrier, Shield, Status, System, barriers, observers, sets

CARTS = {
    "rate": {"input_rate_limits": 10},
    "late": {"measurement": [x, v], "sensor_delay": [3, 0]},
    "slow": {"sensor_period": 5},
    "choices": {"input_choices": [-2, 0, 2]},
    "late choices": {"input_choices": [-2, 2], "sensor_delay": 2, "delay": 1, "reference_input": 2},
    "late rate": {"input_rate_limits": 10, "sensor_delay": 2, "delay": 2},
}
y, ax, ay = sp.symbols("y ax ay")


@functools.cache
def shielded(name, approach):
    system = cart(**CARTS[name])
    limits = barriers.box([x], -2, 2) if approach == "predictive" else walls(system)
    return Shield(system, limits, approach, "membership")


def sensor_of(system):
    """Each channel as late and as seldom as is declared. Before its first value is due, it gives nonsense."""
    past = []

    def sensor(step, reading):
        past.append(reading)
        return [
            99.0 if step < late else past[step - late][j] if (step - late + 1) % every == 0 else np.nan
            for j, (late, every) in enumerate(zip(system.sensor_delay, system.sensor_period, strict=True))
        ]

    return sensor


def flight(shield, seed, steps=400):
    """Against the right wall for an even seed, and bang-bang for an odd one."""
    policy = None if seed % 2 else lambda _: [2.0]
    return truth.episode(shield, seed, steps, policy, sensor_of(shield.system), parts=2)


def cases():
    served = [(name, approach) for name in CARTS for approach in (1, 2, "predictive")]
    return [case for case in served if case != ("slow", "predictive")]  # tests/predictive has that one


@pytest.mark.parametrize(("name", "approach"), cases())
def test_the_cart_is_certified_throughout_and_uses_its_room(name, approach):
    shield, furthest = shielded(name, approach), 0.0
    system = shield.system
    for seed in range(2):
        inputs = [system.reference_input]
        for step in flight(shield, seed):
            assert (np.abs(step.state - shield.estimate) <= shield.error_set.half_widths).all()
            assert step.decision.assured if approach == "predictive" else step.decision.certified
            furthest = max(furthest, np.abs(step.path[:, 0]).max())
            inputs.append(step.decision.input)
        assert np.abs(np.diff(inputs, axis=0)).max() <= system.input_rate_limits[0] * system.dt + 1e-12
        assert system.input_choices is None or set(np.ravel(inputs[1:])) <= set(system.input_choices.flat)
    assert (1.85 if approach == "predictive" else 1.7) < furthest <= 2


@pytest.mark.parametrize("approach", [2, "predictive"])
@pytest.mark.parametrize("name", ["rate", "late", "late rate"])
def test_an_input_that_is_safe_and_admissible_passes_unchanged_from_the_first_step(name, approach):
    shield, ramp = shielded(name, approach), iter(np.sin(np.arange(1, 41) / 6))
    steps = truth.episode(shield, 0, 40, lambda _: [next(ramp)], sensor_of(shield.system))
    assert not any(step.decision.intervened for step in steps)


@pytest.mark.parametrize("approach", [2, "predictive"])
@pytest.mark.parametrize("name", ["choices", "late choices"])
def test_the_mask_holds_just_the_choices_that_pass_and_asking_changes_nothing(name, approach):
    shield, masks = shielded(name, approach), set()
    rows = shield.system.input_choices

    def policy(_):
        before = shield.fleet.states.memory.copy()
        mask = shield.allowed()
        shield.fleet.masks[:] = False
        assert (shield.fleet.states.memory == before).all()
        decisions = [shield.filter(row) for row in rows]
        assert mask.tolist() == [not decision.intervened for decision in decisions]
        for row, decision in zip(rows, decisions, strict=True):
            assert decision.input == rows[decision.choice]
            assert abs(decision.input - row) == np.abs(rows[mask] - row).min()
            assert decision.limiting or not decision.intervened or approach == "predictive"
        masks.add(tuple(mask))
        return rows[-1]

    list(truth.episode(shield, 0, 200, policy, sensor_of(shield.system)))
    assert {(True,) * len(rows), (True,) + (False,) * (len(rows) - 1)} <= masks


@pytest.mark.parametrize("approach", [2, "predictive"])
def test_the_mask_holds_the_least_bad_choice_when_none_is_certified(approach):
    shield = shielded("choices", approach)
    shield.reset(start=sets.Box([1.8, 3], 0.01))
    shield.observe([1.8])
    assert shield.allowed().tolist() == [True, False, False]
    assert shield.filter([2]).input == -2
    assert not shield.filter([-2]).certified


def test_choices_keep_their_rate_limits_and_constraints_with_no_barrier_at_work():
    system = cart(input_choices=[-2, -1, 0, 1, 2], input_rate_limits=50, input_constraints=u >= -1)
    shield, applied = Shield(system, Barrier(v <= 9), "none"), []
    for asked in [2, 2, -2, -2, -2, -2]:
        shield.observe([np.nan])
        applied.append(shield.filter([asked]).input[0])
    assert applied == [1, 2, 1, 0, -1, -1]
    assert shield.allowed().tolist() == [False, True, True, False, False]


@pytest.mark.parametrize("name", ["late rate", "late choices"])
def test_a_copy_decides_alike_and_a_plan_starts_from_the_present_state(name):
    shield = shielded(name, "predictive")
    for count, step in enumerate(flight(shield, 0, 120)):
        plan = shield.plan
        assert plan.times[0] == 0
        assert (np.abs(step.state - plan.centers[0]) <= plan.half_widths[0]).all()
        if count in (1, 100):
            for twin in copy.deepcopy(shield), pickle.loads(pickle.dumps(shield)):
                assert twin.filter([2.0]).input == step.decision.input


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("approach", [2, "predictive"])
@pytest.mark.parametrize("name", ["rate", "late rate", "late choices"])
def test_the_shield_takes_over_again_after_a_pilot_who_breaks_the_actuators_rules(name, approach):
    shield, state, sent = shielded(name, approach), np.zeros(2), None
    sensor, in_flight = sensor_of(shield.system), [shield.system.reference_input[0]] * shield.system.delay
    shield.reset()
    for step in range(300):
        shield.observe(sensor(step, state[:1]), applied=sent)
        decision = shield.filter([2.0])
        sent = [1.7 * (-1) ** step] if 20 <= step < 30 else decision.input
        assert decision.certified or 20 < step < 35
        in_flight.append(sent[0])
        state = state + 0.02 * np.array([state[1] + 0.01 * in_flight[0], in_flight.pop(0)])
        assert state[0] <= 2


def test_a_prompt_channel_still_narrows_the_set_beside_a_late_one():
    widths = {}
    for delays in (3, 0), (3, 3):
        shield = Shield(cart(measurement=[x, v], sensor_delay=delays), Barrier(v <= 9), "none", "membership")
        steps = truth.episode(shield, 0, 50, lambda _: [0.0], sensor_of(shield.system), noise_scale=0)
        widths[delays] = [shield.error_set.half_widths[1] for _ in steps][-1]
    assert widths[3, 0] == pytest.approx(0.02, rel=1e-3)
    assert widths[3, 3] == pytest.approx(0.02 + 3 * 0.02 * 0.2, rel=1e-3)


@pytest.mark.parametrize("observer", ["zonotope", "luenberger", "dekf-sound"])
def test_every_guaranteed_observer_holds_the_present_state_behind_a_late_channel(observer):
    shield = Shield(cart(sensor_delay=4), Barrier(v <= 9), "none", observer)
    for step in flight(shield, 1, 200):
        assert (np.abs(step.state - shield.estimate) <= shield.error_set.half_widths).all()
        assert not step.decision.bounds_broken


@pytest.mark.parametrize("approach", [2, "predictive"])
def test_a_late_channel_that_breaks_its_bound_raises_the_alarm(approach):
    shield = copy.deepcopy(shielded("late", approach))
    shield.reset()
    with pytest.warns(UserWarning, match=r"channel 0 \(x\)"):
        statuses = [(shield.observe([0.5 * (k == 9), 0]), shield.filter([0]).status)[1] for k in range(12)]
    assert statuses == [Status.CERTIFIED] * 9 + [Status.BOUNDS_BROKEN] * 3


def puck(**changes):
    """Its two inputs are its speeds, and share a supply."""
    options = {"dt": 0.1, "start": sets.Box([0, 0], 0.05), "input_limits": (-2, 2), "noise_bound": 0.01}
    options |= {"input_constraints": [abs(ax) + abs(ay) <= 2.5]}
    return System([x, y], [ax, ay], [ax, ay], [x, y], **options | changes)


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize("approach", [2, "baseline", "none"])
@pytest.mark.parametrize("rate", [None, 3])
def test_a_shared_supply_is_never_exceeded_even_when_the_bounds_break(approach, rate):
    shield = Shield(puck(input_rate_limits=rate), barriers.box([x, y], -1, 1, alpha=5), approach)
    steps = [step for scale in (1, 100) for step in truth.episode(shield, 0, 300, noise_scale=scale)]
    inputs = np.array([step.decision.input for step in steps])
    assert 2.499 < np.abs(inputs.astype(np.float32)).sum(axis=1, dtype=float).max() <= 2.5
    assert np.abs(np.diff(inputs.reshape(2, -1, 2), axis=1)).max() <= (rate or np.inf) * 0.1 + 1e-12
    assert all(step.decision.certified for step in steps[:300]) == (approach == 2)
    assert approach == "none" or not all(step.decision.feasible for step in steps[300:]) or not rate


def test_the_answer_is_the_nearest_input_within_the_supply_and_a_tie_passes():
    shield = Shield(puck(), barriers.box([x, y], -9, 9, alpha=5))
    shield.observe([0, 0])
    assert not shield.filter([2.0, 0.5]).intervened
    supply = {"type": "ineq", "fun": lambda point: 2.5 - point[0] + point[1]}
    nearest = minimize(lambda point: np.sum((point - [2, -1.2]) ** 2), [0, 0], constraints=supply).x
    assert shield.filter([2, -1.2]).input == pytest.approx(nearest, abs=1e-5)


def test_a_reference_input_outside_the_limits_can_be_declared_as_its_refusal_advises():
    system = cart(input_limits=(0, 3), input_constraints=[u >= 1], reference_input=0, delay=3)
    shield = Shield(system, Barrier(v <= 9, alpha=5))
    shield.observe([0.0])
    decision = shield.filter([0.0])
    assert decision.certified
    assert decision.input[0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input_choices": [[1, 2]]}, "a row for each action"),
        ({"input_choices": [1]}, "from 2 to"),
        ({"input_choices": [0, np.nan]}, "must be finite"),
        ({"input_choices": [0, 3]}, r"choice \[3.0\] is outside the input_limits"),
        ({"input_choices": [1, 1], "input_limits": None}, "it is no input"),
        ({"input_choices": [-2, 2], "delay": 1}, r"none of the input_choices.*reference_input=\[-2.0\]"),
        ({"input_choices": [-2, 0, 2], "input_rate_limits": 10}, "reaches no other"),
        ({"input_choices": [1, 2], "input_constraints": u <= 0}, "None of the input_choices meets"),
        ({"input_rate_limits": 0}, "must be above 0"),
        ({"input_rate_limits": [1, 1]}, "must be 1 numbers"),
        ({"input_rate_limits": 1, "input_constraints": u >= 1}, "breaks the input_constraints"),
        ({"input_constraints": [u**2 <= 1]}, "must be linear"),
        ({"input_constraints": [abs(u) >= 1]}, "must be linear"),
        ({"input_constraints": [u <= x]}, "uses x. Give a constraint on the state to the Shield"),
        ({"input_constraints": [u >= 1, u <= 1]}, "leave no room"),
        ({"input_constraints": [sp.Eq(u, 1)]}, "must be a SymPy expression"),
        ({"sensor_delay": 0.06}, "whole numbers of periods.*divide it by dt"),
        ({"sensor_delay": -1}, "from 0 to 64"),
        ({"sensor_period": 0}, "from 1 to"),
        ({"sensor_period": [1, 2]}, "must be 1 numbers"),
    ],
)
def test_a_mistaken_declaration_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        cart(**changes)


def test_what_cannot_be_proved_is_refused_with_a_way_that_works():
    stepped = cart(input_choices=[-2, -1, 0, 1, 2], input_rate_limits=50)
    with pytest.raises(ValueError, match=r"switch between any two choices.*approach=2 takes all of these"):
        Shield(stepped, barriers.box([x], -2, 2), "predictive")
    assert all(step.decision.certified for step in flight(Shield(stepped, walls(stepped)), 0))
    with pytest.raises(ValueError, match='sensor_period, use observer="membership"'):
        Shield(cart(sensor_period=2), Barrier(v <= 1), observer="luenberger")
    with pytest.raises(ValueError, match="needs a System with input_choices"):
        shielded("rate", 2).allowed()


def test_a_python_observer_must_say_that_it_allows_for_late_channels():
    class Late(observers.Observer):
        guaranteed = True

        def update(self, measurement, applied):
            return sets.Box([5, 0], 0.1)

    with pytest.raises(ValueError, match="handles_sensor_delay = True"):
        Shield(cart(sensor_delay=2), Barrier(v <= 1), observer=Late())
    Late.handles_sensor_delay = True
    shield = Shield(cart(sensor_delay=2), Barrier(v <= 1), observer=Late())
    shield.observe([4.0])  # a position of some time ago
    assert shield.filter([0.0]).certified


def test_choices_allow_for_far_readings_in_single_precision():
    far, room = 1e4, 0.1033
    system = System(
        [x], [u], [u], [x], dt=0.1, start=sets.Box([far], 0.01), noise_bound=1e-5, precision="double",
        input_choices=[-0.1, 0, 0.1], disturbance_gain=[1], disturbance_bound=0.013,
    )  # fmt: skip
    shield = Shield(system, barriers.box([x], far - room, far + room), "predictive")
    steps = list(truth.episode(shield, 0, 400, lambda _: [0.1], lambda _, read: read.astype(np.float32)))
    assert all(step.decision.assured for step in steps)
    assert room / 2 < max(step.path.max() for step in steps) - far <= room


def test_a_late_channel_is_assured_from_a_reference_input_that_breaks_the_constraints():
    system = cart(
        sensor_delay=2, delay=2, input_limits=(-2, 3), input_constraints=u <= 2, reference_input=2.5
    )
    assert all(
        step.decision.assured for step in flight(Shield(system, barriers.box([x], -2, 2), "predictive"), 0)
    )
