"""The Crazyflie as a Gymnasium env."""

import copy
import gc
import pickle
import re
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import matplotlib
import numpy as np
import pytest
from gymnasium.error import DependencyNotInstalled
from gymnasium.utils.env_checker import check_env

from crazyflie.flights import BACKENDS, HOVER, MANOEUVRE, RAW, SHIELDED, calm, fly
from safeshield import sets


@pytest.mark.parametrize("env_id", [RAW, SHIELDED])
def test_gymnasium_accepts_the_env(env_id):
    matplotlib.use("agg")
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_env(gym.make(env_id))
    expected = "different from the unwrapped|found no screen"
    assert [str(w.message) for w in caught if not re.search(expected, str(w.message))] == []


@pytest.mark.parametrize("env_id", [RAW, SHIELDED])
def test_stable_baselines3_accepts_the_env(env_id):
    checker = pytest.importorskip("stable_baselines3.common.env_checker")
    env = gym.make(env_id)
    with warnings.catch_warnings(action="error"):
        checker.check_env(env)


@pytest.mark.parametrize("backend", BACKENDS)
def test_equal_seeds_give_equal_flights_on_a_reused_env_even_after_a_crash(backend):
    env = gym.make(RAW, backend=backend, noise="switching", terminate_on_violation=False)
    flights = []
    for seed in (3, 4, 3):
        env.reset(seed=seed)
        flights.append(fly(env, [*MANOEUVRE[:24], *[[1, 0, -1]] * 90]))
    assert flights[0][-1, 2] < 0.06
    assert np.array_equal(flights[0], flights[2])
    assert not np.array_equal(flights[0], flights[1])


@pytest.mark.parametrize("backend", BACKENDS)
def test_two_envs_in_one_process_do_not_affect_each_other(backend):
    alone = fly(calm(backend=backend), MANOEUVRE[:30])
    closed = calm(backend=backend)
    closed.close()
    env, other = calm(backend=backend), calm(backend=backend, motor_lag=0.02)  # One has the freed client id.
    together = []
    for step, action in enumerate(MANOEUVRE[:30]):
        other.step(-action)
        together.extend(fly(env, [action]))
        if step == 10:
            other.reset()
            closed.close()
    assert np.array_equal(alone, together)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_thousand_resets_leak_no_memory(backend):
    env = gym.make(SHIELDED, backend=backend)

    def pages_after(resets):
        for _ in range(resets):
            env.reset()
            env.step(HOVER)
        return int(Path("/proc/self/statm").read_text().split()[1])

    before = pages_after(50)
    assert pages_after(1000) - before < 64


def test_a_dropped_env_gives_its_client_back():
    import pybullet

    def clients():
        gc.collect()
        return sum(pybullet.isConnected(client) for client in range(100))

    before, env = clients(), calm()
    assert clients() == before + 1
    del env
    assert clients() == before


def test_a_closed_env_flies_again_after_a_reset():
    env = calm()
    first = fly(env, MANOEUVRE[:10])
    env.close()
    with pytest.raises(gym.error.ResetNeeded):
        env.step(HOVER)
    env.reset(seed=0)
    assert np.array_equal(fly(env, MANOEUVRE[:10]), first)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_flies_on_from_the_same_state(duplicate):
    env = gym.make(SHIELDED)
    env.reset(seed=0)
    fly(env, MANOEUVRE[:30])
    twin = duplicate(env)
    assert fly(twin, MANOEUVRE[30:50]) == pytest.approx(fly(env, MANOEUVRE[30:50]), abs=1e-5)


def test_clearance_counts_the_airframe_and_a_violation_ends_the_episode():
    env = calm(velocity=(1, 0, 0), terminate_on_violation=True, drag=False)
    steps = [env.step(HOVER) for _ in range(22)]
    assert [info["clearance"] for *_, info in steps] == pytest.approx(0.44 - np.arange(1, 23) / 48, abs=1e-5)
    assert [(ended, info["cost"]) for _, _, ended, _, info in steps[-2:]] == [(False, 0.0), (True, 1.0)]
    assert steps[-1][1] == 0 < steps[-2][1]


def test_a_graze_between_two_samples_is_a_violation():
    env = calm(velocity=(4.8, 0, 0), obstacles=[(0.05, 0.1, 1, 0.045)], drag=False)
    info = env.step(HOVER)[4]
    assert np.hypot(env.unwrapped.state[0] - 0.05, 0.1) > 0.045 + 0.06
    assert info["cost"] == 1.0


def test_the_reference_is_an_eight_across_the_wall_with_its_own_derivatives():
    env = calm()
    reference = np.array([env.step(HOVER)[0][13:] for _ in range(576)], dtype=float)
    assert reference[:, :2].max(axis=0) == pytest.approx([1, 0.5], abs=1e-3)
    assert reference[:, :2].min(axis=0) == pytest.approx([-1, -0.5], abs=1e-3)
    assert np.gradient(reference[:, :6], 1 / 48, axis=0)[1:-1] == pytest.approx(reference[1:-1, 3:], abs=0.01)


def test_a_dropout_hides_a_reading_from_the_shield_but_not_from_the_inner_loop():
    env = calm(noise=lambda t, *_: np.nan if t > 0.1 else 0.0)
    assert np.array_equal(fly(env, MANOEUVRE[:20]), fly(calm(), MANOEUVRE[:20]))
    assert np.isnan(env.step(HOVER)[0]).tolist() == [True] * 13 + [False] * 9


def test_a_bad_action_or_callable_advances_nothing():
    answers = {"noise": 0.0, "disturbance": 0.0}
    env = calm(**{kind: lambda *_, kind=kind: answers[kind] for kind in answers})
    fly(env, MANOEUVRE[:5])
    for action in ([np.nan, 0, 0], [0, 0]):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
    for kind in answers:
        answers[kind] = 7.0
        with pytest.raises(ValueError, match=kind):
            env.step(HOVER)
        answers[kind] = 0.0
    assert fly(env, MANOEUVRE[5:10]) == pytest.approx(fly(calm(), MANOEUVRE[:10])[5:], abs=1e-9)


def test_a_reset_takes_a_state_of_the_start_set_only():
    env, state = gym.make(RAW), [0.01, -0.02, 1.03, 0, 0.04, 0]
    env.reset(options={"state": state})
    assert env.unwrapped.state.tolist() == state + [0] * 6
    for outside in ([0.3, 0, 1, 0, 0, 0], state + [0.1] * 6, [0, 0, 1]):
        with pytest.raises(ValueError, match="start set"):
            env.reset(options={"state": outside})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"backend": "aviari"}, "Did you mean 'aviary'"),
        ({"motorlag": 0.1}, "Did you mean 'motor_lag'"),
        ({"motor_lag": -1}, "motor_lag"),
        ({"drag": "no"}, "drag"),
        ({"noise_bound": [0.1] * 3}, "noise_bound"),
        ({"acceleration_limit": 12}, "acceleration_limit"),
        ({"z_limits": (-1, 3)}, "z_limits"),
        ({"x_limits": (-2, 0.1)}, "start set"),
        ({"start": sets.Box([0, 0, 1], 0.1)}, "start"),
        ({"bounds": 5}, "nothing to brake with"),
        ({"log": 3}, "log"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        gym.make(SHIELDED, **options)


@pytest.mark.parametrize(
    ("module", "backend", "remedy"),
    [
        ("pybullet", "pybullet", r"\.\[crazyflie\]"),
        ("gym_pybullet_drones.envs.CtrlAviary", "aviary", "github.com/utiasDSL/gym-pybullet-drones"),
    ],
)
def test_a_missing_simulator_names_its_remedy(monkeypatch, module, backend, remedy):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DependencyNotInstalled, match=remedy):
        gym.make(RAW, backend=backend)


def test_the_picture_follows_the_vehicle_and_shows_the_shield_acting():
    env = gym.make(SHIELDED, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    fly(env, [[1, 0, 0]] * 48)
    last = env.render()

    def left_edge(picture, color):
        columns = (np.abs(picture[40:-40].astype(int) - color).sum(axis=2) < 40).any(axis=0)
        return columns.argmax() if columns.any() else None

    assert (first.dtype, first.shape[2]) == (np.uint8, 3)
    assert left_edge(last, (26, 26, 26)) > left_edge(first, (26, 26, 26)) + 10
    assert left_edge(first, (224, 123, 0)) is None
    assert left_edge(last, (224, 123, 0)) is not None


def test_human_rendering_with_no_screen_says_so_and_flies_on():
    matplotlib.use("agg")
    with pytest.warns(UserWarning, match="found no screen"):
        env = calm(render_mode="human")
    assert np.array_equal(fly(env, MANOEUVRE[:3]), fly(calm(), MANOEUVRE[:3]))
    env.close()
