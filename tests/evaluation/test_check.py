import numpy as np
import pytest
import sympy as sp

from evaluation import robots
from evaluation.robots import cart, shield, v, x
from safeshield import Status, System, barriers, sets
from safeshield_agents import check
from safeshield_envs.policies import plain_constraints
from safeshield_envs.policies.levers import levers, numeric

FEW = {"episodes": 20, "steps": 200}


def test_a_sound_shield_passes_and_is_left_as_it_was():
    sound = shield()
    estimate = sound.observe([0.01])
    found = check(sound, **FEW)
    assert found.passed
    assert (found.summary.steps, found.troubles, found.advice) == (4000, [], ())
    assert 0 < found.summary.least_clearance < 0.1
    np.testing.assert_array_equal(sound.estimate, estimate)


def test_a_deceleration_beyond_the_plants_is_found_and_the_advice_mends_it():
    found = check(shield(deceleration=3.0), **FEW)  # The cart has 2 m/s², less 0.2 for the wind.
    trouble = found.troubles[0]
    assert not found.passed
    assert (trouble.status, trouble.saturated) == (Status.INFEASIBLE, ("force",))
    assert trouble.limiting == ("x <= 1" if trouble.state["v"] > 0 else "x >= -1",)
    assert any("deceleration by 0.5. That gave 0 of 20" in advice for advice in found.advice)
    assert not any("deceleration by 2" in advice for advice in found.advice)


def test_walls_too_close_for_the_noise_are_named_together():
    with pytest.warns(UserWarning, match="start set"):
        narrow = shield(limits=barriers.box([x], -0.055, 0.055))
    assert check(narrow, **FEW, advice=False).troubles[0].limiting == ("x >= -0.055", "x <= 0.055")


def test_a_constraint_that_no_barrier_guards_is_reported():
    found = check(shield(), [x <= 1, v <= 0.5], **FEW)
    assert list(found.broken) == ["v <= 0.5"]
    assert "do not guard all the constraints" in str(found)


def test_a_shield_that_promises_nothing_does_not_pass():
    found = check(shield("baseline"), **FEW)
    assert not found.passed
    assert "no claim" in str(found)


def test_an_env_is_checked_with_the_walls_that_its_resets_draw():
    env = robots.trolley(2, deceleration=9.0)  # Its shield's own wall, at 50 m, is out of reach.
    assert "wall" in check(env, episodes=20, advice=False).broken
    assert "wall" not in check(env.shield, episodes=20, steps=100, advice=False).broken


def test_no_episode_starts_in_the_unsafe_part_of_a_start_set():
    wide = cart(start=sets.Box([0, 0], [1.5, 0]))
    assert check(shield(system=wide), episodes=40, steps=1, advice=False).summary.violations == 0


def test_a_wall_that_may_move_is_seen_with_each_reading():
    side = barriers.half_space([x], 1, robots.wall, parameters={robots.wall: 1}, moving={robots.wall: 0.3})
    assert check(shield(limits=[side, *barriers.box([x], -1, np.inf)]), **FEW).passed


def test_the_command_fails_the_quadrotor_with_too_little_torque(command):
    assert command("check double-integrator --episodes 8").status == 0
    result = command("check ShieldedQuad-v0 -o torque_limit=1 -o max_episode_steps=100 --episodes 8")
    assert result.status == 1
    assert "torque at a limit" in " ".join(result.out.split())
    assert max(map(len, result.out.splitlines())) <= 100


@pytest.mark.parametrize(("given", "message"), [({"shield": cart()}, "takes a"), ({"steps": 0}, "steps")])
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        check(**{"shield": shield()} | given)


def test_a_built_barrier_stands_for_its_plain_constraint():
    for build in (lambda c: barriers.braking(cart(), c, 1.0), lambda c: barriers.high_order(cart(), c, 2.0)):
        assert plain_constraints(cart(), build(x <= 1)) == [1 - x]


def test_the_numeric_form_of_our_curves_and_their_slopes_agrees_with_sympy():
    (wall,) = barriers.box([x], -np.inf, 1)
    disc = barriers.keep_out([x, v], [0.3, 0.1], 0.2)
    shapes = [barriers.stopping_speed(x, 2, 0.5), barriers.ramp(x, 0.3), disc.h.subs(disc.parameters)]
    points, step = np.array([[0.7, -0.4], [-0.2, 0.9]]), np.array([1e-6, 0])
    own = np.array([list(wall.parameters.values())])
    expected = [[float(shape.subs({x: a, v: b})) for shape in shapes] for a, b in points]
    np.testing.assert_allclose(numeric(cart(), wall, shapes)(points, own), expected)
    for _ in range(2):
        value, shapes = numeric(cart(), wall, shapes), [shape.diff(x) for shape in shapes]
        slopes = (value(points + step, own) - value(points - step, own)) / 2e-6
        np.testing.assert_allclose(numeric(cart(), wall, shapes)(points, own), slopes, atol=1e-6)


def test_the_rammer_steers_a_unicycle_towards_a_hazard():
    y, heading, speed, turn = sp.symbols("y heading speed turn")
    dynamics = [speed * sp.cos(heading), speed * sp.sin(heading), turn]
    robot = System([x, y, heading], [speed, turn], dynamics, [x, y], dt=0.1, start=sets.Box([0] * 3, 0))
    hazard = barriers.keep_out([x, y], [1, 1], 0.2)  # ahead, and to the left
    effects = levers(robot, hazard)(np.zeros((1, 3)), np.array([list(hazard.parameters.values())]))
    np.testing.assert_allclose(effects, -np.sqrt([[0.5, 0.5]]))
