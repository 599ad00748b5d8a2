"""Record episodes of Gymnasium envs, measure their bounds, and shield them with no guessed number."""

import gymnasium as gym
import numpy as np
import pytest
import sympy as sp

from predictive.plants import cart_pole
from safeshield import BoundsWarning, Shield, ShieldWrapper, System, barriers, sets
from safeshield_agents import measure_bounds, record_episodes

angle, speed, u = sp.symbols("angle speed u")
NEAR_UPRIGHT = {"x_init": 0.05, "y_init": 0.05}


def pendulum(integrator="semi-implicit"):
    return System(
        [angle, speed], [u], [speed, 15 * sp.sin(angle) + 3 * u], [angle], dt=0.05,
        start=sets.Box([0, 0], 0.05), input_limits=(-2, 2), disturbance_gain=[0, 1], integrator=integrator,
    )  # fmt: skip


def with_sensor(env, read, size, noise):
    rng = np.random.default_rng(0)
    space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float64)
    return gym.wrappers.TransformObservation(
        env, lambda seen: read(seen) + rng.uniform(-noise, noise, size), space
    )


def noisy_pendulum():
    return with_sensor(
        gym.make("Pendulum-v1"), lambda seen: np.arctan2(seen[1], seen[0], dtype=float), 1, 0.005
    )


def record_pendulum(system):
    return record_episodes(
        noisy_pendulum(), system, 30, until=lambda s: abs(s[0]) > 0.5, options=NEAR_UPRIGHT
    )


def hostile_episodes(env, system, **options):
    full = env.action_space.high
    pushes = [lambda _: full, lambda _: -full, None]
    return [
        e
        for push in pushes
        for e in record_episodes(env, system, 2, policy=push, steps=150, seed=999, **options)
    ]


def test_pendulum_is_shielded_from_recorded_episodes():
    found = measure_bounds(pendulum(), record_pendulum(pendulum()))
    assert found.system.noise_bound == pytest.approx([0.005], rel=0.2)
    assert found.system.disturbance_bound < 1e-4
    shield = Shield(found.system, barriers.box([angle], -0.3, 0.3), approach="predictive")
    flown = hostile_episodes(
        ShieldWrapper(noisy_pendulum(), shield=shield), found.system, options=NEAR_UPRIGHT
    )
    assert 0.2 < max(np.abs(episode["states"][:, 0]).max() for episode in flown) <= 0.3


def test_a_simulator_that_is_declared_continuous_is_questioned():
    system = pendulum("continuous")
    with pytest.warns(BoundsWarning, match="error in angle .* check `integrator`"):
        measure_bounds(system, record_pendulum(system))


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
def test_mujoco_cart_pole_is_shielded_from_recorded_episodes():
    env = with_sensor(gym.make("InvertedPendulum-v5"), lambda seen: seen[:2], 2, 0.002)
    system, limits = cart_pole(noise_bound=0, disturbance_bound=[0, 0])
    found = measure_bounds(system, record_episodes(env, system, 100))
    assert (np.abs(found.system.noise_bound - 0.0026) < 0.0006).all()  # Short episodes vary, which widens it.
    shielded = ShieldWrapper(env, shield=Shield(found.system, limits, approach="predictive"))
    for episode in hostile_episodes(shielded, found.system):
        assert len(episode["states"]) == 151
        assert (np.abs(episode["states"][:, :2]) <= [0.9, 0.2]).all()


@pytest.mark.parametrize(
    "name", ["SafeObsDoubleIntegrator-v0", "ShieldedDoubleIntegrator-v0", "SafeObsQuad-v0"]
)
def test_the_declared_bounds_of_our_envs_are_found_again(name):
    env = gym.make(name, noise="switching", disturbance="switching")
    system, layers = env.unwrapped.system, str(env)
    found = measure_bounds(system, record_episodes(env, system, 5, steps=200))
    assert found.system.noise_bound == pytest.approx(system.noise_bound, rel=2e-3)
    assert found.system.disturbance_bound == pytest.approx(system.disturbance_bound, rel=0.01)
    assert (found.unexplained, str(env)) == ([], layers)


def test_an_observation_that_is_not_the_measurement_is_refused():
    with pytest.raises(ValueError, match="Pass measure="):
        record_episodes(gym.make("Pendulum-v1"), pendulum(), 1)


def test_a_stop_that_is_hit_in_the_step_past_until_is_named_and_can_be_left_out():
    """Pendulum-v1 clips its speed at 8 rad/s, which the model does not know."""
    system = pendulum().replace(start=sets.Box([0, 0], 8))
    options = {
        "until": lambda state: abs(state[1]) >= 8,
        "steps": 60,
        "options": {"x_init": 0.5, "y_init": 6},
    }
    with pytest.warns(BoundsWarning) as caught:
        found = measure_bounds(system, record_episodes(noisy_pendulum(), system, 10, **options))
    assert found.system.disturbance_bound > 1
    assert "keep_crossing=False" in str(caught[0].message)
    found = measure_bounds(
        system, record_episodes(noisy_pendulum(), system, 10, keep_crossing=False, **options)
    )
    assert found.system.disturbance_bound < 1e-4


def test_a_discrete_env_is_recorded_by_its_choices():
    """MountainCar-v0 adds 0.001 to the speed for each unit of push, and gravity of 0.0025·cos(3x)."""
    car = System(
        [angle, speed], [u], [speed, 0.001 * u - 0.0025 * sp.cos(3 * angle)], [angle, speed], dt=1,
        start=sets.Box([-0.5, 0], 0.1), input_choices=[[-1], [0], [1]], disturbance_gain=[0, 1],
        integrator="semi-implicit",
    )  # fmt: skip
    episodes = record_episodes(gym.make("MountainCar-v0"), car, 5, steps=20)
    assert {*np.concatenate([episode["inputs"][:, 0] for episode in episodes])} == {-1, 0, 1}
    assert max(measure_bounds(car, episodes).bounds.values()) < 1e-6


def test_the_arguments_that_the_errors_of_recording_ask_for_work():
    turner = System([angle], [u], [u], [angle], dt=0.05, start=sets.Box([0], 4))
    env = gym.make("Pendulum-v1")
    with pytest.raises(ValueError, match="Give the system input_limits, or pass policy="):
        record_episodes(gym.wrappers.ClipAction(env), turner, 1)
    options = {"policy": lambda _: np.ones(1, np.float32), "steps": 3}
    with pytest.raises(ValueError, match="Pass state="):
        record_episodes(env, turner, 1, **options)
    options |= {"state": lambda plant: plant.state[:1], "measure": lambda seen: np.arctan2(seen[1], seen[0])}
    (episode,) = record_episodes(env, turner, 1, **options)
    assert episode["measurements"] == pytest.approx(episode["states"], abs=1e-6)
