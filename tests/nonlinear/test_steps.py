"""What a nonlinear plan does with delay, angles, lost readings, copies and the like, on the pendulum."""

import copy
import re

import numpy as np
import pytest
import sympy as sp

from nonlinear import plants
from nonlinear.plants import fly
from safeshield import Barrier, Shield, ShieldWrapper, Status, barriers, sets
from safeshield.observers import Observer
from safeshield_envs import Batch, SystemEnv

angle, rate, torque, length, wall = sp.symbols("angle rate torque length wall")


def swing(k, estimate):
    return [5.0 if estimate[1] >= 0 else -5.0]


def protect(constraints=None, **changes):
    system, walls = plants.pendulum(**changes)
    return Shield(system, constraints or walls, "predictive", "membership")


def wrapped(k, values):
    return (values + np.pi) % (2 * np.pi) - np.pi


@pytest.mark.parametrize(
    ("changes", "reading"),
    [
        ({"delay": 1}, lambda k, values: values),
        ({"integrator": "semi-implicit", "angles": [angle]}, wrapped),
        (
            {
                "dynamics": [rate, torque - 9.81 / length * sp.sin(angle)],
                "parameters": {length: (0.98, 1.02)},
            },
            lambda k, values: values,
        ),
        ({"dynamics": [rate, 8 * sp.tanh(torque / 7) - 9.81 * sp.sin(angle)]}, lambda k, values: values),
    ],
    ids=["delay", "simulator with a wrapped angle", "ranged length", "not affine in the input"],
)
def test_the_true_state_stays_in_the_tube_and_comes_near_the_walls(changes, reading):
    flight = fly(protect(**changes), swing, 400, reading=reading)
    assert flight.share("assured") == 1
    assert flight.escapes == 0
    assert 0 <= flight.clearances.max() < 0.1
    assert flight.clearances.min() >= 0


class Encoder(Observer):
    """It gives the angle between −π and π. The rate is off by the noise, and by half a period's change."""

    guaranteed = True

    def reset(self, system, start):
        self.last = None

    def update(self, measurement, applied):
        last, self.last = self.last, float(measurement[0])
        if last is None:
            return sets.Box([self.last, 0], [1e-4, 0.02])
        return sets.Box([self.last, wrapped(0, self.last - last) / 0.02], [1e-4, 0.01 + 0.25])


@pytest.mark.parametrize("observer", ["membership", Encoder()], ids=["unwrapping", "wrapping"])
def test_an_angle_that_is_read_modulo_a_turn_is_held_at_a_wall_beyond_pi(observer):
    system, _ = plants.pendulum(angles=[angle], input_limits=(-15, 15), noise_bound=1e-4)
    shield = Shield(
        system, [barriers.box([angle], -4, 4), Barrier(rate**2 + angle**2 <= 400)], "predictive", observer
    )
    flight = fly(shield, lambda k, estimate: [15], 200, reading=wrapped)
    assert flight.share("assured") == 1
    assert 0 <= flight.clearances[1] < 0.05


def test_an_episode_may_move_a_curved_wall():
    shield = protect([Barrier(sp.cos(angle) >= wall, parameters={wall: -0.5})])
    shield.reset(parameters={wall: 0.8})
    state, lowest = np.zeros(2), 1.0
    for k in range(200):
        decision = shield.filter(swing(k, shield.observe(state[:1])))
        assert decision.assured
        for _ in range(20):
            state += 0.001 * np.array([state[1], decision.input[0] - 9.81 * np.sin(state[0])])
            lowest = min(lowest, np.cos(state[0]))
    assert 0.8 <= lowest < 0.81


def test_a_gentle_input_passes_untouched():
    flight = fly(protect(), lambda k, estimate: [5 * np.sin(k)], 100)
    assert flight.share("intervened") == 0


def test_steps_are_safe_when_readings_drop_out():
    flight = fly(protect(), swing, 400, reading=lambda k, values: values * (np.nan if k % 7 == 3 else 1))
    assert flight.share("assured") > 0.95
    assert flight.clearances.min() >= 0


def test_a_second_request_replaces_the_first_and_a_copy_and_a_reset_decide_alike():
    shield = protect()
    first = fly(shield, swing, 150)
    again = fly(shield, lambda k, estimate: (shield.filter([-3.0]), swing(k, estimate))[1], 150)
    assert [d.input[0] for d in again.decisions] == [d.input[0] for d in first.decisions]
    twin = copy.deepcopy(shield)
    assert twin.filter([1.0]).input == shield.filter([1.0]).input


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
def test_a_reading_beyond_the_bounds_ends_the_claim():
    flight = fly(protect(), swing, 30, reading=lambda k, values: values + (k == 20))
    assert [d.status for d in flight.decisions[19:22]] == [Status.CERTIFIED, *[Status.BOUNDS_BROKEN] * 2]


def test_a_refusal_names_the_limit_and_a_share_that_serves():
    gap = barriers.box([sp.sin(angle)], -0.05, 0.05)
    with pytest.raises(
        ValueError, match=r"No tube fits[\s\S]*sin\(angle\) .= -?0.05\" is short by"
    ) as refusal:
        protect(gap, noise_bound=0.03, disturbance_bound=1.0)
    share = float(re.search(r"multiply both by ([\d.]+\d)", str(refusal.value))[1])
    flight = fly(protect(gap, noise_bound=0.03 * share, disturbance_bound=share), swing, 100)
    assert flight.decisions[-1].assured
    assert flight.clearances.min() >= 0


def test_a_batch_of_envs_is_assured_near_the_walls():
    system, walls = plants.pendulum()
    env = SystemEnv(system, walls, reward=angle, noise="adversarial", disturbance="adversarial")
    envs = Batch(ShieldWrapper(env, approach="predictive", observer="membership", observation="estimate"), 3)
    observations, _ = envs.reset(seed=0)
    least = np.inf
    for _ in range(300):
        observations, *_, info = envs.step(np.sign(observations[:, 1:2] + 1e-9))
        assert info["assured"].all()
        least = min(least, info["clearance"].min())
    assert 0 <= least < 0.05
