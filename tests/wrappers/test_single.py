"""The wrapper's options, on an env that declares nothing."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers import TransformObservation

from safeshield import BoundsWarning, ShieldWrapper, Status
from wrappers.carts import OPTIONS, Cart, make_shield, wall


def wrapped(env=None, approach=2, **options):
    return ShieldWrapper(env or Cart(), shield=make_shield(approach), **OPTIONS | options)


def charge(env, seed=0):
    env.reset(seed=seed)
    infos = [env.step([9.0])[4] for _ in range(300)]
    return min(info["clearance"] for info in infos), {Status(info["status"]) for info in infos}


@pytest.mark.parametrize("seed", range(3))
def test_a_cart_backs_away_from_a_moving_wall_wherever_its_episode_starts(seed):
    assert charge(wrapped(approach="none"), seed)[0] < 0
    least, statuses = charge(wrapped(), seed)
    assert 0 < least < 0.5
    assert statuses == {Status.CERTIFIED}


def test_a_wall_that_is_not_seen_is_taken_to_come_at_its_top_speed():
    env = wrapped(Cart(wall_speed=0), moving=lambda *_: None)
    assert charge(env)[1] == {Status.CERTIFIED}
    assert env.unwrapped.wall - env.unwrapped.state[0] > 300 * 0.02 * 0.2


def test_a_wall_that_outruns_its_top_speed_raises_the_alarm():
    with pytest.warns(BoundsWarning, match="top speed"):
        assert charge(wrapped(Cart(wall_speed=0.3)))[1] == {Status.BOUNDS_BROKEN}


SHAPES = {
    "dict": (Cart.observation_space, lambda seen: seen, OPTIONS["measure"]),
    "vector": (
        gym.spaces.Box(-99, 99, (2,), np.float64),
        lambda seen: np.append(seen["sensor"], 7),
        lambda y: y[0],
    ),
    "tuple": (
        gym.spaces.Tuple([Cart.observation_space["sensor"]]),
        lambda seen: (seen["sensor"],),
        lambda y: y[0],
    ),
}


@pytest.mark.filterwarnings("ignore:.*(unwrapped|spec|symmetric)")
@pytest.mark.parametrize("shape", SHAPES)
def test_the_policy_sees_the_estimate_the_original_or_both(shape):
    space, change, measure = SHAPES[shape]
    seen = {}
    for choice in ("estimate", "original", "both"):
        env = wrapped(TransformObservation(Cart(), change, space), measure=measure, observation=choice)
        check_env(env)
        seen[choice] = env.reset(seed=0)[0]
    own, estimate = change(Cart().reset(seed=0)[0]), seen["estimate"]
    assert estimate == pytest.approx([*env.shield.estimate, *env.shield.error_set.half_widths])
    np.testing.assert_equal(seen["original"], own)
    if shape == "vector":
        np.testing.assert_equal(seen["both"], np.append(own, estimate))
    else:
        np.testing.assert_equal(
            seen["both"], (own if shape == "dict" else {"observation": own}) | {"estimate": estimate}
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measure": None}, "measure=lambda"),
        ({"measure": [0]}, "measure must be a function"),
        ({"measure": lambda seen: [1, 2]}, "measure must return 1 number"),
        ({"measure": lambda seen: seen}, "real numbers"),
        ({"observation": "orignal"}, "Did you mean 'original'"),
        ({"on_reset": lambda *_: {"parameter": {}}}, "Did you mean 'parameters'"),
        ({"on_reset": lambda *_: [0, 0]}, "on_reset must return a dict"),
        ({"on_reset": lambda *_: {"start": [0, 0]}}, "start must be a set"),
        ({"moving": lambda *_: {wall: np.nan}}, "wall"),
        ({"observer": "ekf"}, "carries its own observer"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        wrapped(**options).reset(seed=0)


def test_after_a_reading_was_lost_to_an_error_nothing_is_certified_until_a_reset():
    keys = iter(["sensor", "typo", "sensor", "sensor"])
    env = wrapped(measure=lambda seen: seen[next(keys)])
    env.reset(seed=0)
    with pytest.raises(KeyError):
        env.step([1.0])
    with pytest.raises(RuntimeError, match="reset"):
        env.step([1.0])
    env.reset(seed=0)
    assert env.step([1.0])[4]["certified"]


def test_two_wrappers_that_are_given_one_shield_each_follow_their_own_plant():
    shield = make_shield()
    envs = [ShieldWrapper(Cart(), shield=shield, **OPTIONS) for _ in range(2)]
    for seed, env in enumerate(envs):
        env.reset(seed=seed)
    assert envs[0].shield is shield
    assert all(env.shield.error_set.contains(env.unwrapped.state) for env in envs)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_keeps_its_episodes_start_and_parameters(duplicate):
    env = wrapped()
    env.reset(seed=4)
    twin = duplicate(env)
    np.testing.assert_equal(*([each.step([2.0]) for _ in range(60)] for each in (env, twin)))


@pytest.mark.parametrize("name", ["shield", "approach", "measure", "observation"])
def test_an_option_cannot_be_set_afterwards(name):
    with pytest.raises(AttributeError, match="cannot be changed"):
        setattr(wrapped(), name, None)
