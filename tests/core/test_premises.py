"""Where a program meets the proof: rounding, signed symbols, angles, Gaussian noise and combined barriers."""

import pickle

import numpy as np
import pytest
import sympy as sp

from core import truth
from core.plants import cart, u, v, walls, x
from safeshield import Barrier, Gaussian, Shield, Status, System, barriers, sets

level = sp.Symbol("level", positive=True)


def rounded_flight(shield, state, steps=300):
    """A cart whose input, state and reading are all float32. It yields each true state and decision."""
    system, dt = shield.system, np.float32(shield.system.dt)
    position, speed = np.float32(state)
    half = np.float32(system.integrator == "continuous") / 2
    for step in range(steps):
        shield.observe(np.array([position]))
        decision = shield.filter([1.7 * np.sin(step / 20)])
        yield np.array([position, speed], float), decision
        push = np.float32(decision.input[0])
        position, speed = position + dt * speed + half * dt * dt * push, speed + dt * push


@pytest.mark.filterwarnings("ignore:The state x starts at")
@pytest.mark.parametrize("observer", ["membership", "zonotope", "luenberger", "dekf-sound"])
@pytest.mark.parametrize("place", [0.3, 3e4])
def test_a_plant_in_single_precision_stays_in_the_error_set(observer, place):
    system = cart(start=sets.Box([place, 0.1], 0), noise_bound=0, disturbance_bound=0)
    shield = Shield(system, Barrier(v <= 0.5, alpha=5), observer=observer)
    for state, decision in rounded_flight(shield, system.start.center):
        assert (np.abs(state - shield.estimate) <= shield.error_set.half_widths).all()
        assert not decision.bounds_broken
        assert state[1] <= 0.5


def test_the_same_plant_raises_the_alarm_if_it_is_declared_to_round_nothing():
    system = cart(start=sets.Box([3e4, 0.1], 0), noise_bound=0, disturbance_bound=0, precision="double")
    shield = Shield(system, Barrier(v <= 0.5, alpha=5), "none")
    with pytest.warns(UserWarning, match="contradicts the declared bounds"):
        assert list(rounded_flight(shield, system.start.center))[-1][1].bounds_broken


def test_a_far_origin_is_warned_of_unless_the_precision_is_double():
    far = cart(start=sets.Box([5e6, 0], 0.1))
    with pytest.warns(UserWarning, match="x starts at 5e.06.*taken not to keep its state in float32"):
        Shield(far, Barrier(v <= 1), "none")
    with pytest.warns(UserWarning, match='may move it by 0.6 in every period.*precision="double"'):
        Shield(far.replace(precision="single"), Barrier(v <= 1), "none")
    Shield(far.replace(precision="double"), Barrier(v <= 1), "none")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("observer", ["membership", "zonotope"])
def test_the_observers_follow_a_plant_that_is_not_affine_in_its_input(observer):
    system = cart(dynamics=[v, sp.tan(u / 2) * sp.cos(x) - v], disturbance_bound=0.05)
    shield = Shield(system, Barrier(x <= 9), "none", observer)
    for step in truth.episode(shield, 0, 300):
        assert shield.error_set.contains(step.state)
    assert shield.error_set.half_widths.max() < 0.2


def tank(rate=u, **changes):
    options = {"dt": 0.1, "start": sets.Box([0.5], 0.1), "input_limits": (-1, 1), "noise_bound": 0.01}
    return System([level], [u], [rate], [level], **options | changes)


def drain(shield, decay=0.0):
    """The level at the end of each of 40 steps, and their decisions, when the policy only ever drains."""
    height, steps = 0.5, []
    for _ in range(40):
        shield.observe([height])
        decision = shield.filter([-1.0])
        height = height * np.exp(-0.1 * decay) + 0.1 * decision.input[0]
        steps.append((height, decision))
    return steps


def test_steps_are_certified_only_while_a_state_is_known_to_have_its_declared_sign():
    with pytest.warns(UserWarning, match="level was made with a sign that no constraint keeps.*real=True"):
        shield = Shield(tank(), Barrier(abs(level) <= 1, alpha=5))
    steps = drain(shield)
    assert [decision.certified for _, decision in steps] == [height > 0.05 for height, _ in steps]
    assert steps[-1][1].status is Status.NO_CLAIM


@pytest.mark.filterwarnings("error")
def test_a_sign_that_a_constraint_or_the_dynamics_keep_costs_no_certificate():
    guarded = Shield(tank(), barriers.box([level], 0, 1, alpha=5))
    leaking = Shield(tank(u - 3 * level, input_limits=(0, 1)), Barrier(level <= 1, alpha=5))
    for steps in drain(guarded), drain(leaking, 3.0):
        assert all(decision.certified for _, decision in steps)
        assert 0 < steps[-1][0] < 0.02


def test_a_start_set_on_both_sides_of_a_declared_sign_is_never_certified():
    with pytest.warns(UserWarning, match="part of the start set lacks"):
        shield = Shield(tank(start=sets.Box([0], 1)), barriers.box([level], 0, 1))
    assert not any(decision.certified for _, decision in drain(shield))


@pytest.mark.parametrize(
    ("assumption", "statuses"), [("positive", ["CERTIFIED", "NO_CLAIM"]), ("integer", ["NO_CLAIM"] * 2)]
)
def test_an_input_is_certified_only_if_it_is_what_its_symbol_declares(assumption, statuses):
    flow = sp.Symbol("u", **{assumption: True})
    system = System([x], [flow], [flow], [x], dt=0.1, start=sets.Box([0], 0.1), input_limits=(-1, 1))
    with pytest.warns(UserWarning, match="The symbol u was made with"):
        shield = Shield(system, Barrier(x <= 9))
    shield.observe([0.0])
    assert [shield.filter([push]).status.name for push in (0.5, -0.5)] == statuses


@pytest.mark.parametrize(("assumption", "value"), [("integer", 0.5), ("even", 3), ("nonzero", 0)])
def test_a_parameter_must_be_what_its_symbol_declares(assumption, value):
    count = sp.Symbol("count", **{assumption: True})
    assert Barrier(x <= count, parameters={count: 2}).values["count"] == 2
    with pytest.raises(ValueError, match="as its symbol declares"):
        Barrier(x <= count, parameters={count: value})


@pytest.mark.parametrize(
    ("channel", "wraps"),
    [
        (x + 0.02 * sp.sin(2.0 * x), True),
        (1 - x + v * sp.cos(x), True),
        (sp.atan2(sp.sin(x), 1.1 * sp.cos(x)), True),
        (sp.cos(x), False),
    ],
)
def test_a_channel_that_is_itself_an_angle_is_read_modulo_a_turn(channel, wraps):
    assert cart(measurement=[channel], angles=[x]).angle_channels == ({0: 0} if wraps else {})


def test_a_compass_with_a_deviation_wraps_without_an_alarm():
    system = cart(measurement=[x + sp.sin(x) / 10], angles=[x], start=sets.Box([3, 4], 0.1))
    shield = Shield(system, Barrier(v <= 9), "none", "membership")

    def wrap(_, reading):
        return (reading + np.pi) % (2 * np.pi) - np.pi

    steps = list(truth.episode(shield, 0, 200, policy=lambda _: [0.0], sensor=wrap))
    assert not steps[-1].decision.bounds_broken
    assert shield.estimate[0] == pytest.approx(steps[-1].state[0], abs=0.1)
    assert steps[-1].state[0] > 5 * np.pi


def test_a_channel_that_cannot_wrap_with_its_angle_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="scales the angle x"):
        cart(measurement=[57.3 * (x + sp.sin(x) / 10)], angles=[x])
    with pytest.warns(UserWarning, match="does not repeat with each turn"):
        cart(measurement=[x + x**2 / 100], angles=[x])


@pytest.mark.parametrize(("outlier", "status"), [(20, Status.BOUNDS_BROKEN), (21, Status.NO_CLAIM)])
def test_gaussian_noise_raises_the_alarm_only_within_its_steps(outlier, status, recwarn):
    system = cart(noise_bound=Gaussian(0.004, steps=20))
    shield = Shield(system, walls(system), observer="membership")
    for step in range(30):
        shield.observe([0.5 * (step == outlier)])
        decision = shield.filter([0.0])
    assert decision.status is status
    assert len(recwarn) == (status is Status.BOUNDS_BROKEN)


@pytest.mark.parametrize(
    "combine",
    [
        sp.Min,
        lambda a, b: 2 * sp.Min(a, b, 1 - v) - 0.1,
        lambda a, b: sp.Min(a - 0.1, 3 * b),
        lambda a, b: -sp.log(sp.exp(-a) + sp.exp(-b)),
    ],
)
def test_a_combination_of_built_barriers_keeps_their_constraints(combine):
    a, b = pickle.loads(pickle.dumps(walls(cart())))
    b = b.with_values(offset=1.5)
    both = Barrier(combine(a.h, b.h), parameters={**a.parameters, **b.parameters})
    assert {x + 2.0, 1.5 - x} <= {sp.nfloat(c.subs(both.parameters)).subs(1.0, 1) for c in both.conditions}


def test_a_combined_barrier_certifies_nothing_beyond_its_wall():
    a, b = walls(cart())
    shield = Shield(cart(), Barrier(sp.Min(a.h, b.h), parameters=a.parameters | b.parameters, alpha=8))
    shield.reset(start=sets.Box([2.1, -1], 0.01))  # h is above 0 here, since the cart is on its way back.
    assert shield.barrier_values(shield.observe([2.1]))[0] > 0
    assert shield.filter([0.0]).status is Status.NOT_INSIDE


def test_a_combination_keeps_a_top_speed_and_a_union_of_built_barriers_is_refused():
    place = sp.Symbol("place")
    door = barriers.half_space([x], [1], place, parameters={place: 2}, moving={place: 0.3})
    a, b = walls(cart())[0], barriers.braking(cart(), door, 1.2)
    assert Barrier(sp.Min(a.h, b.h), parameters=a.parameters | b.parameters).moving == {(place,): 0.3}
    with pytest.raises(ValueError, match="no longer stands for its constraint"):
        Barrier(sp.Max(a.h, b.h), parameters=a.parameters | b.parameters)


def test_a_reference_input_outside_the_limits_is_never_moved_in_silence():
    with pytest.raises(ValueError, match=r"reference_input is \[0.0\], outside .* first decision arrives"):
        cart(input_limits=(1, 3), reference_input=0, delay=3)
    with pytest.warns(UserWarning, match=r"so \[1.0\] is used"):
        cart(input_limits=(1, 3), reference_input=0)
    with pytest.warns(UserWarning, match=r"by default, outside .* really has"):
        cart(input_limits=(1, 3), delay=3)


def test_rates_that_high_order_cannot_use_are_warned_of():
    with pytest.warns(UserWarning, match="after 0 of its 2 rates"):
        barriers.high_order(cart(), v <= 1, rates=[1, 2])


def test_an_override_beyond_the_limits_can_lose_a_sign_that_the_dynamics_keep():
    shield = Shield(tank(u - 3 * level, input_limits=(0, 1)), Barrier(abs(level) <= 1, alpha=5))
    shield.observe([0.5])
    shield.observe([0.5 * np.exp(-0.3) - 10 * (1 - np.exp(-0.3))], applied=[-30])
    assert shield.filter([0.0]).status is Status.NO_CLAIM
