"""What the shield says and does when its assumptions fail."""

import copy
import pickle
import warnings

import numpy as np
import pytest

from core import plants, truth
from core.plants import cart, swing, tilts, v, walls, x
from safeshield import Barrier, BoundsWarning, Shield, sets

quiet = pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")


def flags(steps, name):
    return [getattr(step.decision, name) for step in steps]


def within_limits(steps, system):
    inputs, (low, high) = np.array(flags(steps, "input")), system.input_limits
    return np.all(np.isfinite(inputs) & (low <= inputs) & (inputs <= high))


@pytest.mark.parametrize("observer", ["zonotope", "membership", "luenberger"])
def test_a_jump_is_flagged_at_once_warned_of_once_and_forgotten_at_reset(observer):
    shield = Shield(*plants.design("cart"), observer=observer)
    with pytest.warns(BoundsWarning, match=r"noise \[0.02\]") as caught:
        runs = [
            list(truth.episode(shield, seed, 100, sensor=lambda k, y: y + (k == 40))) for seed in range(2)
        ]
    assert len(caught) == 1
    for steps in runs:
        assert flags(steps, "bounds_broken") == [False] * 40 + [True] * 60
        assert flags(steps, "certified") == [True] * 40 + [False] * 60


@quiet
@pytest.mark.parametrize("spike", [1.0, -1e4, 1e30, 1e300])
@pytest.mark.parametrize("observer", ["zonotope", "membership", "luenberger"])
def test_the_estimate_recovers_after_one_wild_reading(observer, spike):
    shield = Shield(*plants.design("cart"), observer=observer)
    steps = list(truth.episode(shield, 0, 500, lambda _: [0], lambda k, y: y + spike * (k == 20)))
    assert within_limits(steps, shield.system)
    assert np.all(np.abs(shield.estimate - steps[-1].state) < [0.1, 0.5])
    assert shield.error_set.half_widths.max() < 2


@quiet
def test_a_stuck_sensor_is_flagged():
    shield = Shield(*plants.design("cart"))
    steps = list(truth.episode(shield, 0, 40, lambda _: [2], lambda k, y: np.minimum(y, 0.1)))
    assert steps[-1].decision.bounds_broken


@quiet
@pytest.mark.parametrize("scales", [{"noise_scale": 3}, {"disturbance_scale": 8}], ids=str)
def test_understated_bounds_are_flagged_and_the_shield_goes_on_filtering(scales):
    shield = Shield(*plants.design("cart"))
    steps = list(truth.episode(shield, 0, 500, lambda _: [2], **scales))
    first = flags(steps, "bounds_broken").index(True)
    assert not any(flags(steps[first:], "certified"))
    assert max(step.state[0] for step in steps) < 4  # With no shield it would pass 20.


@quiet
def test_a_first_reading_outside_the_start_set_is_flagged_and_believed():
    shield = Shield(*plants.design("cart"))
    assert shield.observe([1.0])[0] == pytest.approx(1.0, abs=0.15)
    decision = shield.filter([0])
    assert (decision.bounds_broken, decision.certified) == (True, False)


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_a_dropout_widens_the_set_and_stays_certified(missing):
    shield = Shield(*plants.design("cart"))
    widths = []
    for step in truth.episode(shield, 0, 200, lambda _: [0], lambda k, y: [missing] if 100 <= k < 125 else y):
        assert step.decision.certified
        widths.append(shield.error_set.half_widths[0])
    assert np.all(np.diff(widths[99:125]) > 0)
    assert widths[-1] == pytest.approx(widths[99], rel=0.05)


def test_a_set_too_wide_to_protect_is_left_as_it_was_and_its_middle_is_kept_safe():
    shield = Shield(*plants.design("quad"), observer="dekf")
    steps = list(truth.episode(shield, 0, 300, lambda _: [0, 0], noise_scale=0.3, disturbance_scale=0.3))
    assert np.mean(flags(steps, "feasible")) < 0.5
    assert min(step.state[1] for step in steps) > 0
    shield.observe(shield.estimate[:3])
    before = shield.error_set
    assert not shield.filter([0, 0]).feasible
    assert shield.error_set == before


@quiet
@pytest.mark.parametrize("name", ["cart", "swing", "quad"])
def test_a_dead_sensor_ends_certification_before_any_violation_and_raises_no_alarm(name):
    shield = Shield(*plants.design(name))
    steps = list(truth.episode(shield, 0, 1500, sensor=lambda k, y: y * np.nan if 20 < k < 1400 else y))
    assert within_limits(steps, shield.system)
    assert not all(flags(steps, "certified"))
    assert not any(flags(steps, "bounds_broken"))
    certified = [step.path[-1] for step in steps if step.decision.certified]
    assert min(shield.barrier_values(state).min() for state in certified) >= 0


def test_one_channel_may_drop_out_alone():
    shield = Shield(*plants.design("cruise"))
    for step in truth.episode(shield, 0, 60, sensor=lambda k, y: y * [1, np.nan]):
        assert shield.error_set.contains(step.state)
    gap, speed, _ = shield.error_set.half_widths
    assert gap < 1 < speed


def test_an_infeasible_step_applies_the_hardest_braking_and_says_so():
    system = cart(start=sets.Box([0.5, 2.5], 0.01))
    with pytest.warns(UserWarning, match='Barrier "x <= 2" is -1.1'):
        shield = Shield(system, walls(system))
    shield.observe([0.5])
    assert tuple(shield.filter([2])) == (pytest.approx([-2]), True, pytest.approx(4), False, False, False)


def test_a_feasible_step_is_not_certified_until_the_error_set_is_safe():
    system = cart(start=sets.Box([0.5, 1.4], 0.01), input_limits=(-20, 20))
    with pytest.warns(UserWarning, match="uncertified"):
        shield = Shield(system, walls(system))
    steps = list(truth.episode(shield, 0, 100, lambda _: [-1]))
    assert all(flags(steps, "feasible"))
    assert (steps[0].decision.certified, steps[-1].decision.certified) == (False, True)
    assert all(shield.barrier_values(s.state).min() >= 0 for s in steps if s.decision.certified)


@pytest.mark.parametrize("approach", [1, 2, "baseline"])
def test_a_singular_barrier_gives_an_uncertified_finite_input(approach):
    system = cart(start=sets.Box([-0.5, 1], 0.01))
    shield = Shield(system, Barrier(3 - v + 1e-6 / x**2, alpha=5), approach)
    steps = list(truth.episode(shield, 0, 60, lambda _: [0]))
    assert within_limits(steps, system)
    crossing = [step for step in steps if step.path[0, 0] < 0 < step.path[-1, 0]]
    assert flags(crossing, "certified") == [False]
    assert steps[0].decision.certified == steps[-1].decision.certified == (approach != "baseline")


@quiet
def test_singular_dynamics_give_uncertified_finite_inputs_and_no_alarm():
    system = plants.rooted(start=sets.Box([0.5, -1], 0.01))
    shield = Shield(system, Barrier(3 - v, alpha=5))
    steps = []
    for position in np.arange(0.5, -0.5, -0.02):
        assert np.isfinite(shield.observe([position])).all()
        steps.append(truth.Step(position, shield.filter([-0.05]), None))
    assert within_limits(steps, system)
    assert steps[0].decision.certified
    assert not any(step.decision.certified for step in steps if step.state < 0)
    assert not any(flags(steps, "bounds_broken"))


@pytest.mark.parametrize("bad", [[np.nan], [np.inf], [1, 2], "full", None])
def test_a_bad_input_is_refused_and_the_episode_goes_on(bad):
    shield = Shield(*plants.design("cart"))
    shield.observe([0.0])
    with pytest.raises(ValueError, match="input"):
        shield.filter(bad)
    assert shield.filter([1.0]).certified


def test_filter_before_any_measurement_is_refused():
    with pytest.raises(RuntimeError, match="observe"):
        Shield(*plants.design("cart")).filter([0.0])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda shield: pickle.loads(pickle.dumps(shield))])
def test_a_copy_carries_on_as_the_original_would(clone):
    system = swing()
    shield = Shield(system, tilts(system, kappa="sigmoid"))
    state = list(truth.episode(shield, 0, 80, lambda _: [8]))[-1].path[-1]
    reading = truth.plant_of(system).reading(state, [0])
    twin = clone(shield)
    with warnings.catch_warnings(action="error"):
        assert twin.observe(reading).tolist() == shield.observe(reading).tolist()
    assert twin.filter([8]) == shield.filter([8])
