"""Delay, ranged parameters, angles, simulators, and what an episode or a reading may change."""

import numpy as np
import pytest
import sympy as sp

from core import truth
from core.plants import cart, swing, tilts, u, v, walls, x
from safeshield import Barrier, BoundsWarning, Shield, Status, barriers, sets
from safeshield.stages import actions

mass, place = sp.Symbol("mass", positive=True), sp.Symbol("place")
pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")
SHIELDS = pytest.mark.parametrize("choice", [(2, "zonotope"), (2, "membership"), (1, "membership")], ids=str)


def furthest(shield, policy=lambda _: [100], steps=300):
    """The largest x, with every step certified and the true state in every error set."""
    top = -np.inf
    for seed in range(2):
        for step in truth.episode(shield, seed, steps, policy):
            assert step.decision.certified
            assert shield.error_set.contains(step.state)
            top = max(top, step.path[:, 0].max())
    return top


@pytest.mark.parametrize("observer", ["zonotope", "membership"])
@pytest.mark.parametrize(
    ("changes", "gap"),
    [({"delay": 1}, 0.15), ({"delay": 4}, 0.15), ({"parameters": {mass: (1.6, 2.4)}}, 0.2)],
)
def test_the_manuals_cart_comes_close_with_a_delay_or_an_unknown_mass(changes, gap, observer):
    system = cart(dynamics=[v, u / mass], parameters={mass: 2.0}, input_limits=(-4, 4)).replace(**changes)
    sides = [barriers.braking(system, wall, 1.2, alpha=8) for wall in barriers.box([x], -2, 2)]
    assert 2 - gap < furthest(Shield(system, sides, observer=observer)) <= 2


def test_a_delay_that_is_not_declared_raises_the_alarm():
    shield, plant, state, late = Shield(cart(), walls(cart())), truth.plant_of(cart()), np.zeros(2), [[0]] * 9
    with pytest.warns(BoundsWarning):
        for step in range(100):
            shield.observe(state[:1])
            late.append(shield.filter([2 if step < 40 else -2]).input)
            state = plant.path(state, late.pop(0), [[0]])[-1]


def test_the_first_step_is_not_certified_if_the_inputs_in_flight_would_cross():
    system = cart(delay=10, reference_input=[2.0], input_limits=(-200, 200), start=sets.Box([0, 0.7], 0.01))
    shield = Shield(system, Barrier(v <= 1, alpha=20))
    shield.observe([0.0])
    assert shield.filter([0.0]).status is Status.NOT_INSIDE


@SHIELDS
@pytest.mark.parametrize("integrator", ["euler", "semi-implicit"])
def test_a_simulator_with_long_steps_is_kept_safe(integrator, choice):
    system = swing(integrator=integrator, dt=0.05, input_limits=(-15, 15), noise_bound=0.002)
    assert 0.85 < furthest(Shield(system, tilts(system), *choice), steps=120) <= 1


def test_a_simulator_is_never_certified_through_a_wall_that_its_barrier_alone_would_allow():
    system = cart(integrator="euler", dt=0.1, noise_bound=1e-4, input_limits=(-300, 300), disturbance_bound=0)
    shield = Shield(system, barriers.high_order(system, x <= 1, rates=25, alpha=10))  # rate·dt is above 1
    steps = list(truth.episode(shield, 0, 30, lambda _: [20]))
    assert max(step.path[:, 0].max() for step in steps) > 1
    assert max(step.path[:, 0].max() for step in steps if step.decision.certified) <= 1


def wrapped(step, reading):
    return (reading + np.pi) % (2 * np.pi) - np.pi


@SHIELDS
@pytest.mark.parametrize("width", [0.1, 4.0], ids=["known", "anywhere"])
def test_a_compass_may_cross_pi_again_and_again(choice, width):
    system = cart(dynamics=[v, u + sp.sin(x)], angles=[x], start=sets.Box([3, 0], [width, 0.1]))
    shield = Shield(system, Barrier(v <= 4, alpha=3), *choice)
    for step in truth.episode(shield, 0, 400, lambda _: [2], wrapped):
        assert step.decision.certified
        assert shield.error_set.contains(step.state)
    assert step.state[0] > 6 * np.pi
    assert shield.error_set.half_widths[0] < 0.05


def test_an_angle_whose_turns_matter_is_not_guessed_from_a_wrapped_reading():
    system = cart(angles=[x], start=sets.Box([0, 0], [7, 0.1]))
    shield = Shield(system, barriers.braking(system, x <= 1, 1.0))
    shield.observe([0.0])  # or 2π
    assert not shield.filter([0.0]).certified


def test_a_start_set_may_overlap_the_unsafe_set():
    system = cart(start=sets.Box([0, 0], [3, 0.05]))
    shield, statuses = Shield(system, walls(system)), []
    for position in (1.0, 2.01):
        shield.reset()
        shield.observe([position])
        statuses.append(shield.filter([0.0]).certified)
    assert statuses == [True, False]


def movable_wall(**options):
    wall = barriers.half_space([x], [1], place, parameters={place: 2.0}, **options)
    return Shield(cart(), barriers.braking(cart(), wall, 1.2, 0.7, alpha=8))


def test_a_start_set_and_parameters_hold_for_one_episode_and_compile_nothing(monkeypatch):
    shield = movable_wall()
    monkeypatch.setattr("safeshield.native.cache.fetch", None)
    shield.reset(start=sets.Box([5, 0], 0.1), parameters={place: 6.0})
    state = np.array([5.0, 0.0])
    for _ in range(300):
        shield.observe(state[:1])
        state = truth.plant_of(cart()).path(state, shield.filter([2]).input, [[0.2]])[-1]
    assert 5.85 < state[0] <= 6
    assert 1.85 < furthest(shield) <= 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": {mass: 1}}, "mass is no parameter of any barrier.*are place"),
        ({"parameters": {place: np.nan}}, "parameter place must be a finite number"),
        ({"parameters": [1.0]}, "parameters must map symbols"),
        ({"start": sets.Box([0], 1)}, "start must be a set of 2 states"),
    ],
)
def test_a_bad_reset_is_refused_and_the_episode_goes_on(options, message):
    shield = movable_wall()
    shield.observe([0.05])
    with pytest.raises(ValueError, match=message):
        shield.reset(**options)
    assert shield.estimate[0] == pytest.approx(0.05)


@pytest.mark.parametrize("told_every", [1, 5])
def test_a_wall_that_closes_in_at_its_top_speed_never_catches_the_cart(told_every):
    shield, plant, state, gaps = movable_wall(moving={place: 0.3}), truth.plant_of(cart()), np.zeros(2), []
    for step in range(500):
        wall = 2 - 0.3 * 0.02 * step
        shield.observe(state[:1] - 0.02, parameters=None if step % told_every else {place: wall})
        decision = shield.filter([2])
        assert decision.certified
        state = plant.path(state, decision.input, [[0.2]])[-1]
        gaps.append(wall - 0.3 * 0.02 - state[0])
    assert 0 <= min(gaps) < 0.15


def test_a_wall_that_outruns_its_top_speed_raises_the_alarm():
    shield = movable_wall(moving={place: 0.3})
    shield.observe([0.0], parameters={place: 2.0})
    with pytest.warns(BoundsWarning, match='"wall" moved 0.094 further than its top speed'):
        shield.observe([0.0], parameters={place: 1.9})
    assert shield.filter([0.0]).status is Status.BOUNDS_BROKEN


def test_a_parameter_with_no_top_speed_cannot_change_within_an_episode():
    with pytest.raises(ValueError, match="Give the others to reset, or declare a top speed"):
        movable_wall().observe([0.0], parameters={place: 1.0})


def test_fifty_moving_obstacles_share_the_code_of_one(monkeypatch):
    def obstacle(first, second):
        return barriers.keep_out([x, v], [first, second], 1, speed=0.2, parameters={first: 5, second: 5})

    Shield(cart(), obstacle(*sp.symbols("a b")))
    monkeypatch.setattr("safeshield.native.cache.fetch", None)
    shield = Shield(cart(), [obstacle(*sp.symbols(f"a{k} b{k}")) for k in range(50)])
    shield.observe([0.0], parameters={"a7": 0.0, "b7": 1.2})
    assert shield.filter([2.0]).limiting == ("obstacle",)


def test_a_set_that_spans_more_than_a_turn_contains_the_true_angle():
    system = cart(angles=[x], start=sets.Box([0, 0], [0.01, 2]), disturbance_bound=0)
    shield = Shield(system, Barrier(v <= 9), "none")
    for _ in range(101):
        shield.observe([np.nan])
    assert [shield.error_set.contains([angle, 1.9]) for angle in (3.8, 3.8 - 2 * np.pi, 3.0)] == [
        True,
        True,
        False,
    ]


def test_a_rate_with_a_factor_of_one_is_a_velocity_too():
    system = cart(dynamics=[1.0 * v, u], integrator="semi-implicit", start=sets.Box([0, 0], 0))
    shield = Shield(system, Barrier(v <= 9))
    shield.observe([0.0])
    shield.filter([2.0])
    assert shield.observe([np.nan])[0] == pytest.approx(2 * 0.02**2)


def test_a_name_that_two_parameters_share_is_refused():
    twins = [sp.Symbol("top"), sp.Symbol("top", real=True)]
    shield = Shield(cart(), [Barrier(v <= top, parameters={top: 1}) for top in twins])
    with pytest.raises(ValueError, match="Several parameters are named top"):
        shield.reset(parameters={"top": 2})


def test_the_reference_input_in_flight_is_rounded_as_a_single_precision_plant_gets_it():
    system = cart(
        dynamics=[v, u - 9.81], delay=2, dt=0.1, reference_input=9.81, input_limits=(0, 20),
        start=sets.Box([0, 0], 0), noise_bound=0, disturbance_bound=0,
    )  # fmt: skip
    fleet, hover = Shield(system, Barrier(v <= 9)).fleet, float(np.float32(9.81))
    for time in np.arange(4) * 0.1:
        fleet.observe(np.array([[(hover - 9.81) * time**2 / 2]]))
        fleet.filter(np.array([[9.81]]), actions.physical(*system.input_limits, np.float32))
        assert fleet.ports["verdict"]["certified"]


def test_a_single_precision_input_is_rounded_into_its_limits():
    fleet = Shield(cart(input_limits=(-1.1, 1.1)), Barrier(v <= 9)).fleet
    fleet.observe(np.zeros((1, 1)))
    for side in (-1, 1):
        fleet.filter(
            np.array([[5.0 * side]]), actions.physical(np.array([-9.0]), np.array([9.0]), np.float32)
        )
        assert 1.1 - 3e-7 < side * fleet.ports["applied_action"].item() <= 1.1 < float(np.float32(1.1))
