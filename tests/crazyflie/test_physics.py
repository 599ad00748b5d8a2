"""The plant against closed forms, and the two backends against each other."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from crazyflie.flights import BACKENDS, HOVER, MANOEUVRE, calm, fly, needs_aviary


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("height", [0.08, 1.0])
def test_action_zero_hovers_in_and_out_of_ground_effect(backend, height):
    states = fly(calm(height, backend=backend), [HOVER] * 48)
    assert states[-1, :6] == pytest.approx([0, 0, height, 0, 0, 0], abs=1e-4)


@pytest.mark.parametrize("axis", range(3))
def test_a_held_command_gives_the_step_response_of_the_filter(axis):
    state = fly(calm(command_lag=0.25), [np.eye(3)[axis]] * 48)[-1]
    assert state[3:6] == pytest.approx(4.5 * (1 - 0.25 * (1 - np.exp(-4))) * np.eye(3)[axis], abs=0.05)


def test_the_vehicle_tilts_to_accelerate():
    pitch = fly(calm(drag=False), [[1, 0, 0]] * 120)[-1, 7]
    assert pitch == pytest.approx(np.arctan(4.5 / 9.81), abs=1e-3)


def test_steady_flight_leans_into_the_published_drag():
    state = fly(calm(velocity=(-2, 0, 0)), [HOVER] * 48)[-1]
    hover_speed = np.sqrt(0.027 * 9.81 / 4 / 3.16e-10) * np.pi / 30
    assert np.tan(state[7]) == pytest.approx(
        9.1785e-7 * 4 * hover_speed * state[3] / (0.027 * 9.81), rel=0.01
    )


def test_wind_is_an_acceleration_and_scales():
    env = calm(disturbance=lambda *_: [0.6, 0, -0.8], disturbance_scale=2)
    assert fly(env, [HOVER] * 48)[-1, 3:6] == pytest.approx([0.48, 0, -0.64], abs=0.01)


def test_rotors_cannot_pass_the_thrust_to_weight_ratio():
    states = fly(calm(acceleration_limit=9.5, drag=False, ground_effect=False), [[1, 1, 1]] * 96)
    specific_force = np.diff(states[:, 3:6], axis=0) * 48 + [0, 0, 9.81]
    assert np.linalg.norm(specific_force, axis=1).max() == pytest.approx(2.25 * 9.81, rel=1e-3)


def test_motor_lag_delays_a_climb_by_its_time_constant():
    quick, slow = (fly(calm(motor_lag=lag, drag=False), [[0, 0, 0.2]] * 96)[-1, 5] for lag in (0, 0.05))
    assert quick - slow == pytest.approx(0.05 * 0.2 * 4.5, rel=0.1)


def test_the_inner_loop_believes_its_noisy_attitude():
    state = fly(calm(noise=lambda *_: np.eye(13)[5]), [HOVER] * 24)[-1]
    assert np.degrees(state[7]) == pytest.approx(-1, abs=0.15)


def test_the_floor_stops_a_fall():
    assert fly(calm(0.2), [[0, 0, -1]] * 96)[-1, 2] == pytest.approx(0.025 / 2, abs=2e-3)


def test_sensors_read_the_true_state_within_their_bounds():
    env = calm(noise="switching", drag=False)
    fly(env, [[0.5, -1, 0.3]] * 47)
    reading, state = env.step([0.5, -1, 0.3])[0][:13], env.unwrapped.state
    errors = np.abs(reading[:10] - state[[0, 1, 2, 2, *range(6, 12)]])
    assert errors == pytest.approx([0.005] * 3 + [0.1] + [np.radians(1)] * 3 + [0.02] * 3, abs=1e-6)
    assert np.abs(reading[10:12]) == pytest.approx(0.3, abs=0.01)  # The body turns within a sub-step.


def test_the_accelerometer_reads_specific_force_in_the_body_frame():
    env = calm(disturbance=lambda *_: [0, 1, 0])
    before = fly(env, [[1, 0, 0.5]] * 72)[-1]
    reading, after = env.step([1, 0, 0.5])[0][10:13], env.unwrapped.state
    expected = Rotation.from_euler("xyz", after[6:9]).inv().apply((after - before)[3:6] * 48 + [0, 0, 9.81])
    assert reading == pytest.approx(expected, abs=0.02)


@needs_aviary
@pytest.mark.parametrize(
    ("drag", "ground_effect"), [(False, False), (True, False), (False, True), (True, True)]
)
def test_the_backends_agree_to_a_millimetre_over_a_manoeuvre(drag, ground_effect):
    ours, theirs = (
        fly(calm(0.1, backend=backend, drag=drag, ground_effect=ground_effect), MANOEUVRE)[:, :3]
        for backend in ("pybullet", "aviary")
    )
    assert np.ptp(ours, axis=0).min() > 0.4
    assert np.linalg.norm(ours - theirs, axis=1).max() < 1e-3
