"""What cannot be proved is refused when the shield is made, with the cause and a way out."""

import re

import numpy as np
import pytest

from predictive import plants
from predictive.plants import ox, x, y
from predictive.simulator import Simulator
from safeshield import Barrier, Shield, barriers, sets


def test_a_gap_too_narrow_is_named_and_the_share_that_is_offered_does_serve():
    system, gap = plants.cart(start=sets.Box([0, 0], 0.005))[0], barriers.box([x], -0.04, 0.04)
    with pytest.raises(ValueError, match=r'constraint "x .= -?0.04" is short by 0\.0') as refusal:
        Shield(system, gap, "predictive")
    assert "approach=2" in str(refusal.value)
    share = float(re.search(r"multiply both by ([\d.]+\d)", str(refusal.value))[1])
    served = system.replace(noise_bound=0.02 * share, disturbance_bound=0.2 * share)
    flights = Simulator(Shield(served, gap, "predictive")).attack(np.random.default_rng(0), 100)
    assert all(flight.assured and flight.clearances.min() >= 0 for flight in flights)
    with pytest.raises(ValueError, match="No tube fits"):
        Shield(system.replace(noise_bound=0.025 * share, disturbance_bound=0.25 * share), gap, "predictive")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"disturbance_bound": 2.5}, r"limit of u is short by [\s\S]* would do"),
        ({"input_limits": (0.1, 2)}, r"lower limit of u [\s\S]* equilibrium is 0.1 beyond it[\s\S]*No share"),
    ],
)
def test_an_input_that_is_too_weak_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Shield(*plants.cart(**changes), "predictive")


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (barriers.braking(plants.puck()[0], barriers.half_space([x], 1, 2), 1.0), "without braking"),
        (
            barriers.keep_out([x, y], [plants.a, 0], 0.3, speed=0.1, parameters={plants.a: 0}),
            "moves.*all time",
        ),
        (barriers.half_space([x], 1, -3), "No state meets both"),
    ],
)
def test_a_constraint_of_another_kind_is_refused(constraint, message):
    system, room = plants.puck()
    with pytest.raises(ValueError, match=message):
        Shield(system, [*room, constraint], "predictive")


def test_a_gap_between_balls_that_is_too_narrow_is_refused_if_it_is_the_only_one_and_else_announced():
    system, walls = plants.cart(start=sets.Box([0, 0], 0.005))
    near, far = ([barriers.keep_out([x], side * (r + 0.03), r, "post") for side in (-1, 1)] for r in (0.1, 1))
    with pytest.warns(UserWarning, match='From the start set.*no room beside "post"'):
        Shield(system, [*walls, *near], "predictive")
    with pytest.raises(ValueError, match=r'no room beside "post".*±0\.\d+ in x') as refusal:
        Shield(system, [*walls, *far], "predictive")
    share = float(re.search(r"multiply both by ([\d.]+\d)", str(refusal.value))[1])
    served = Shield(
        system.replace(noise_bound=0.02 * share, disturbance_bound=0.2 * share), [*walls, *far], "predictive"
    )
    served.observe([0.0])
    assert served.filter([0.0]).assured


def test_an_episode_may_not_turn_a_wall():
    shield = Shield(plants.puck()[0], Barrier(x + ox * y <= 2, parameters={ox: 0.5}), "predictive")
    with pytest.raises(ValueError, match="ox"):
        shield.reset(parameters={ox: 1.0})


def test_another_solver_is_refused():
    with pytest.raises(ValueError, match="solver of its own"):
        Shield(*plants.cart(), "predictive", solver="osqp")


def test_a_start_set_too_wide_for_a_first_plan_is_announced():
    with pytest.warns(UserWarning, match="start set is so wide"):
        Shield(*plants.cart(start=sets.Box([0, 0], [0.1, 5])), "predictive")
