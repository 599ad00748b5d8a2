"""What cannot be proved is refused when the shield is made, with the cause and a way out."""

import re

import numpy as np
import pytest

from predictive import plants
from predictive.plants import ox, x, y
from predictive.simulator import Simulator
from safeshield import Barrier, Shield, barriers, sets
from safeshield.approaches.predictive import store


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


def refusal(system, constraints):
    with pytest.raises(ValueError, match="predictive shield") as caught:
        Shield(system, constraints, "predictive")
    return str(caught.value)


def scaled(system, message):
    """The system with the share of its bounds that a message asks for."""
    found = re.search(r"multiply both (?:bounds )?by ([\d.e-]+\d)", message)
    share = float(found[1]) if found else 1.0
    return system.replace(
        noise_bound=share * system.noise_bound, disturbance_bound=share * system.disturbance_bound
    )


def is_served(system, constraints):
    flight = Simulator(Shield(system, constraints, "predictive")).fly(
        lambda _: [2], np.random.default_rng(0), 60
    )
    return flight.decisions[-1].assured and flight.clearances.min() >= 0


@pytest.mark.parametrize("changes", [{"disturbance_bound": 1e8}, {"noise_bound": 1e5}])
def test_a_share_is_offered_however_small_it_must_be_and_it_serves(changes):
    system, walls = plants.cart(**changes)
    message = refusal(system, walls)
    assert "No share" not in message
    assert is_served(scaled(system, message), walls)


@pytest.mark.filterwarnings("ignore:The state x starts at")
def test_where_the_rounding_of_a_far_state_fills_the_room_double_precision_is_advised_and_serves():
    system = plants.cart(start=sets.Box([5e6, 0], 0.1), precision="single")[0]
    walls = barriers.box([x], 5e6 - 2, 5e6 + 2)
    message = refusal(system, walls)
    assert 'precision="double"' in message
    assert is_served(scaled(system.replace(precision="double"), message), walls)


def test_where_a_parameters_range_fills_the_room_a_narrower_one_is_advised_and_serves():
    system, walls = plants.cart(
        dynamics=[plants.v, plants.u + plants.mass], parameters={plants.mass: (-3, 3)}
    )
    with pytest.raises(ValueError, match="narrow the parameters' ranges, as far as mass = 0") as caught:
        store.fetch(system, walls)
    assert is_served(scaled(system.replace(parameters={plants.mass: 0.0}), str(caught.value)), walls)


def test_where_nothing_else_helps_wider_limits_are_advised_and_serve():
    system, walls = plants.cart(input_limits=(0.1, 2))
    assert "Widen the limits" in refusal(system, walls)
    assert is_served(system.replace(input_limits=(-2, 2)), walls)


def test_a_state_that_cannot_be_estimated_is_served_once_it_has_a_sensor():
    system, walls = plants.cart(measurement=[plants.v])
    with pytest.raises(ValueError, match=r"cannot estimate x, v.*Declare a sensor"):
        store.fetch(system, walls)
    assert is_served(system.replace(measurement=[x]), walls)


def test_another_vehicles_speed_cannot_be_steered_and_is_served_as_a_disturbance():
    changes = {"dynamics": [plants.u - plants.v, 0], "measurement": [x], "disturbance_gain": [0, 1]}
    system, walls = plants.cart(**changes)
    with pytest.raises(ValueError, match=r"cannot steer x, v.*or a disturbance"):
        store.fetch(system, walls)
    assert is_served(system.replace(dynamics=[plants.u, -plants.v], disturbance_gain=[1, 0]), walls)


def test_approach_2_with_braking_serves_a_cart_whose_tube_does_not_fit():
    system, walls = plants.cart(input_limits=(-2, 0.1))
    assert "barriers.braking" in refusal(system, walls)
    shield = Shield(system, [barriers.braking(system, wall, 1.0) for wall in walls], 2)
    shield.observe([0.0])
    assert shield.filter([0.0]).certified
