"""The builder for wheeled robots: its proof, its detours, its refusals, and the example."""

import copy
import pickle

import numpy as np
import pytest
import sympy as sp

from core import robots
from core.plants import example
from core.robots import POSE, first, heading, robot, second, v, x, y
from safeshield import Shield, barriers, sets
from safeshield.barriers import keep_out, steering
from safeshield.bounds import norms

DISC = keep_out([x, y], [1, 0], 0.3)
START = sets.Box([0, 0, 0], [0.7, 0.5, 0.1])


@pytest.mark.parametrize("kind", list(robots.KINDS))
@pytest.mark.parametrize(
    "constraint",
    [DISC, keep_out([x, y], [1, 0], [0.2, 0.9]), 2 * x + y <= 1, x**2 + y**2 <= 4],
    ids=["disc", "ellipse", "wall", "round room"],
)
def test_the_barrier_is_never_above_its_constraint(kind, constraint):
    system = robot(kind)
    barrier = steering(system, constraint, POSE)
    (clearance,) = barrier.conditions
    room = norms.written_out(clearance - barrier.h).xreplace(dict(barrier.parameters))
    function = sp.lambdify(system.states, room, [{"Ramp": lambda z: (z + np.hypot(z, 1)) / 2}, "numpy"])
    assert function(*np.random.default_rng(0).uniform(-4, 4, (len(system.states), 5000))).min() >= -1e-12


def test_the_example_arrives_certified_where_the_bare_policy_crashes():
    module, ends, certified = example("unicycle"), {"none": [], 2: []}, []
    for approach, infos in ends.items():
        env = module.make_env(approach)
        for seed in range(20):
            seen, ended = env.reset(seed=seed)[0], [False]
            while not any(ended):
                seen, _, *ended, info = env.step(module.to_goal(seen))
                certified += [info["certified"]] * (approach == 2)
            infos.append((info["cost"], info["is_success"]))
    assert np.mean(ends["none"], axis=0)[0] > 0.5
    assert np.mean(ends[2], axis=0)[0] == 0
    assert np.mean(ends[2], axis=0)[1] >= 0.9
    assert np.mean(certified) >= 0.999


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize(("approach", "crashes"), [("none", 4), (2, 0)])
def test_in_the_example_only_the_shield_stops_a_policy_that_hunts_hazards(approach, crashes):
    module = example("unicycle")
    env, costs = module.make_env(approach), 0
    for seed in range(4):  # The first two hazards move.
        (seen, info), ended = env.reset(seed=seed), [False]
        while not any(ended):
            seen, _, *ended, info = env.step(module.to_goal(np.r_[seen[:3], info["hazards"][seed]]))
        costs += info["cost"]
    assert costs == crashes


@pytest.mark.parametrize("kind", ["forward only", "wheel speeds", "acceleration and turn rate"])
def test_other_robots_arrive_and_survive_hostile_policies_and_slip(kind):
    calm, rough = robots.drive(kind, 30), robots.drive(kind, 12, hostile=True)
    assert calm.arrived.mean() >= 0.85
    assert calm.certified >= 0.995
    assert min(calm.least_clearance.min(), rough.least_clearance.min()) > 0
    assert rough.least_clearance.min() < 0.15
    assert robots.drive(kind, 12, hostile=True, approach="none").least_clearance.min() < 0


def test_without_detours_most_robots_park():
    assert robots.drive("speed and turn rate", 30, detour=False).arrived.mean() < 0.6


def decide(barrier, reading, desired, copier=lambda shield: shield):
    shield = copier(Shield(robot(start=START), barrier, observer="membership"))
    shield.observe(reading)
    return shield.filter(desired)


@pytest.mark.parametrize("copier", [copy.deepcopy, lambda shield: pickle.loads(pickle.dumps(shield))])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_robot_that_is_nearly_head_on_is_turned_to_the_nearer_side(side, copier):
    barrier = steering(robot(), DISC, POSE).with_values(radius=0.31)
    decision = decide(barrier, [0.45, 0.01 * side, 0], [1, 0], copier)
    assert decision.input[1] * side > 1
    assert (decision.certified, decision.intervened, decision.limiting) == (True, True, ("obstacle",))
    assert abs(decide(steering(robot(), DISC, POSE, detour=False), [0.45, 0, 0], [1, 0]).input[1]) < 0.1


@pytest.mark.parametrize("desired", [[0.1, 0.3], [-1, 0], [0, -2]])
def test_a_safe_input_is_not_turned(desired):
    decision = decide(steering(robot(), DISC, POSE), [0.4, 0, 0], desired)
    assert (decision.input.tolist(), decision.intervened, decision.limiting) == (desired, False, ())


def test_a_compass_bearing_serves_as_the_heading():
    compass = robot(dynamics=[first * sp.sin(heading), first * sp.cos(heading), -second])
    assert steering(compass, DISC, [x, y, sp.pi / 2 - heading]).values == pytest.approx(
        steering(robot(), DISC, POSE).values
    )
    with pytest.raises(ValueError, match="anticlockwise from the x axis"):
        steering(compass, DISC, POSE)


def test_slip_in_the_body_frame_and_a_ranged_gain_are_read_from_the_model():
    grip = sp.Symbol("grip")
    system = robot(
        dynamics=[grip * first * sp.cos(heading), grip * first * sp.sin(heading), second],
        parameters={grip: (0.8, 1.2)},
        disturbance_gain=[-sp.sin(heading), sp.cos(heading), 0],
        disturbance_bound=0.2,
    )
    assert steering(system, DISC, POSE).values["look_ahead"] == pytest.approx(1.5 * 0.2 / 2 + 0.1 * 0.05)


CAR = [v * sp.cos(heading), v * sp.sin(heading), v * second, first]


@pytest.mark.parametrize(
    ("system", "constraint", "pose", "message"),
    [
        (robot("acceleration and turn rate", dynamics=CAR), DISC, POSE, "stop and turn on the spot"),
        (robot(dynamics=[sp.cos(heading), sp.sin(heading), second]), DISC, POSE, "stop and turn on the spot"),
        (robot(input_limits=([0.2, -2], [1, 2])), DISC, POSE, "input limits .* do not allow"),
        (robot("wheel speeds", input_limits=(0, 20)), DISC, POSE, "input limits .* do not allow"),
        (robot(input_limits=None), DISC, POSE, "Give the system input_limits"),
        (robot(dynamics=[first, second, 0]), DISC, POSE, "move sideways needs no steering"),
        (robot(), heading <= 1, POSE, "on the position x, y alone"),
        (robot(), abs(x) <= 1, POSE, "has a kink"),
        (robot(), barriers.box([x], -1, 1), POSE, "one constraint, not a list"),
        (robot(), DISC, [x, y], "pose has the wrong shape"),
        (robot(), DISC, [x, y, first], "pose must be three of the states"),
        (robot(), DISC, [x, y, heading / 57], "must be in radians"),
    ],
)
def test_what_cannot_be_served_is_refused_with_the_reason(system, constraint, pose, message):
    with pytest.raises(ValueError, match=message):
        steering(system, constraint, pose)
