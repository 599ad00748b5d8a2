"""Ties, stiff lags and hidden states: models on which the guarantee is easy to lose in silence."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

from core import truth
from core.plants import cart, u, v, x
from safeshield import Barrier, Shield, barriers, sets
from safeshield.runtime.fleet import Fleet

a, b = sp.symbols("a b")
pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")


@pytest.mark.parametrize("approach", [1, 2])
def test_two_equal_speed_limits_are_kept(approach):
    limit = Barrier(sp.Min(a - v, b - v), parameters={a: 1.0, b: 1.0}, alpha=5)
    steps = list(truth.episode(Shield(cart(noise_bound=1e-4), limit, approach), 0, 150, lambda _: [2]))
    assert all(step.decision.certified for step in steps)
    assert 0.9 < max(step.path[:, 1].max() for step in steps) <= 1


@pytest.mark.parametrize("observer", ["zonotope", "membership"])
def test_the_set_follows_a_spring_against_two_equal_stops(observer):
    system = cart(
        dynamics=[v, u + 4 * sp.Min(a - x, b - x)],
        parameters={a: 2.0, b: 2.0},
        start=sets.Box([2, 0], 0.5),
        disturbance_bound=0,
    )
    shield = Shield(system, Barrier(9 - v), "none", observer)
    for time in np.arange(150) * 0.02:
        shield.observe([np.nan])
        assert shield.error_set.contains([2 + 0.499 * np.cos(2 * time), -0.998 * np.sin(2 * time)])


@pytest.mark.parametrize("observer", ["zonotope", "membership"])
@pytest.mark.parametrize(("lag", "approach"), [(0.02, 2), (0.01, 1), (0.005, 2)])
def test_a_lag_down_to_a_quarter_of_the_period_is_certified_and_lets_the_plant_move(lag, approach, observer):
    """x is a speed here, and v the acceleration that follows the input."""
    system = cart(dynamics=[v, (u - v) / a], parameters={a: lag}, noise_bound=0.01, disturbance_bound=0)
    shield = Shield(system, barriers.high_order(system, x <= 1, rates=5.0, alpha=10), approach, observer)
    part = expm(0.001 * np.array([[0, 1, 0], [0, -1 / lag, 1 / lag], [0, 0, 0]]))[:2]
    state, noise = np.array([0.1, 0.1]), truth.signs(np.random.default_rng(0), 1)
    for _ in range(300):
        shield.observe(state[:1] + 0.01 * noise())
        decision = shield.filter([2.0])
        assert decision.certified
        assert shield.error_set.contains(state)
        for _ in range(20):
            state = part @ [*state, *decision.input]
            assert state[0] <= 1
    assert state[0] > 0.9


def run_long(shield, rates, sensor, steps, desired=2.0):
    """A linear plant, simulated exactly. Returns the last state."""
    size = len(rates)
    step = expm(shield.system.dt * np.vstack([rates, np.zeros(size + 1)]))[:size]
    state, noises = np.zeros(size), np.random.default_rng(0).uniform(-0.01, 0.01, (steps, 1))
    widths, wanted = shield.fleet.half_widths[0], np.array([desired])
    for noise in noises:
        estimate = shield.observe(sensor(state) + noise)
        decision = shield.filter(wanted)
        assert decision.certified
        assert all(abs(state - estimate) <= widths)
        state = step[:, :size] @ state + step[:, size] * decision.input
    return state


@pytest.mark.parametrize("observer", ["zonotope", "membership", "dekf-sound"])
@pytest.mark.parametrize(
    ("rates", "mix"),
    [([[-1, 0, 1], [0, -0.1, 2]], [1, 0]), ([[-0.5, 0, 1], [0, -0.5, 9]], [1, 1])],
    ids=["a hidden state", "a hidden difference"],
)
def test_what_is_unmeasured_and_settles_by_itself_stays_certified_for_long(rates, mix, observer):
    system = cart(
        dynamics=list(np.dot(rates, [x, v, u])),
        measurement=[np.dot(mix, [x, v])],
        input_limits=(0, 2),
        noise_bound=0.01,
        disturbance_bound=0,
    )
    shield = Shield(system, Barrier(v <= 30), observer=observer)
    assert 29 < run_long(shield, np.array(rates), np.array([mix]).dot, 30_000)[1] <= 30


@pytest.mark.parametrize("observer", ["zonotope", "membership"])
def test_a_state_that_is_unobservable_for_long_is_seen_again(observer):
    """v shows in x only while the input is on."""
    system = cart(dynamics=[u * v - x, -v / 1000], start=sets.Box([0, 1], [0.1, 0.5]), disturbance_bound=0)
    shield = Shield(system, Barrier(x <= 9), observer=observer)
    for _ in range(40_000):
        shield.observe([0.0])
        assert shield.filter([0.0]).certified
    state = np.array([0, 1.3 * np.exp(-0.8)])
    for _ in range(200):
        shield.observe(state[:1])
        state = truth.plant_of(system).path(state, shield.filter([2.0]).input, [[0]])[-1]
    assert abs(shield.estimate[1] - state[1]) <= shield.error_set.half_widths[1] < 0.05


def test_a_million_steps_stay_certified():
    system = cart(
        dynamics=[u - x, 2 * u - v / 10], input_limits=(0, 2), noise_bound=0.01, disturbance_bound=0
    )
    fleet = Fleet(Shield(system, Barrier(v <= 30), observer="membership").design)
    blocks, port = (fleet.model.address, fleet.states.address, fleet.work.address), fleet.states.first.port
    reading, applied, status = (
        port.reading.data,
        port.applied_action.data,
        fleet.ports["verdict"]["status"].data,
    )
    port.action[0], speed, heat, worst = 2.0, 0.0, 0.0, 0
    for noise in np.random.default_rng(0).uniform(-0.01, 0.01, 1_000_000).tolist():
        reading[0] = speed + noise
        fleet.observe_routine.run(*blocks)
        fleet.filter_routine.run(*blocks, fleet.physical.address)
        speed = applied[0] + (speed - applied[0]) * 0.9801986733067553  # exp(−dt)
        heat = 20 * applied[0] + (heat - 20 * applied[0]) * 0.9980019986673331  # exp(−dt/10)
        worst = max(worst, status[0], heat > 30)
    assert worst == 0
    assert heat > 29.9


def test_the_set_of_a_dense_unstable_plant_settles():
    rng, states = np.random.default_rng(7), sp.Matrix(sp.symbols("s:4"))
    inputs, found = sp.Matrix(sp.symbols("w:2")), []
    rates, gain, sensor = rng.normal(size=(4, 4)) / 2, rng.normal(size=(4, 2)), rng.normal(size=(2, 4))
    system = cart(
        states=list(states),
        inputs=list(inputs),
        dynamics=rates * states + gain * inputs,
        measurement=sensor * states,
        dt=0.05,
        start=sets.Box([0] * 4, 0.005),
        noise_bound=0.002,
        disturbance_gain=np.eye(4),
        disturbance_bound=[0.004] * 4,
    )
    shield = Shield(system, Barrier(1 - states[0]), "none")
    for _ in range(3000):
        shield.observe([0.0, 0.0])
        found.append(shield.error_set.half_widths.max())
    assert np.linalg.eigvals(rates).real.max() > 0
    assert shield.fleet.plant.sizes["generators"] > 6 * 6
    assert max(found[1000:]) < 1.05 * found[500] < 0.1


@pytest.mark.parametrize("push", [0.0, 0.3])
def test_a_stiff_model_with_a_kink_is_safe_in_every_part_of_a_certified_step(push):
    system = cart(
        dynamics=[v + u - abs(x) / 10, 100 * (u - v)], noise_bound=1e-4, input_limits=(-9, 9),
        start=sets.Box([0.7, 0], 1e-3), disturbance_gain=[1, 0], disturbance_bound=push,
    )  # fmt: skip
    shield = Shield(system, Barrier(x <= 1, alpha=50))
    steps = [s for seed in range(4) for s in truth.episode(shield, seed, 40, lambda _: [9], parts=40)]
    assert all(step.decision.certified for step in steps)
    assert 0.95 < max(step.path[:, 0].max() for step in steps) <= 1
