"""Logs on other clocks than the system's give the true bounds. SciPy, or a closed form, moves the plants."""

import itertools

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

from data import carts
from data.carts import DT, NOISE, PUSH, force, mass, v, x
from safeshield import System, sets
from safeshield_agents import load_bounds

HEADER = "time,x,v,force,measured_x"
CLOCKS = {
    "a little jitter": lambda rng: rng.uniform(0.96, 1.04, 150) * DT,
    "much jitter": lambda rng: rng.uniform(0.3, 1.7, 150) * DT,
    "random arrivals": lambda rng: (0.02 + rng.exponential(0.4, 300)) * DT,
    "faster, with jitter": lambda rng: rng.uniform(0.15, 0.35, 400) * DT,
    "faster, and even": lambda rng: np.full(400, DT / 5),
    "even, at another rate": lambda rng: np.full(200, 0.7 * DT),
    "a little slow": lambda rng: np.full(150, 1.004 * DT),
}


def clock(name, seed=0):
    return np.append(0, np.cumsum(CLOCKS[name](np.random.default_rng(seed))))


def cart(times, sent_at, forces, push=0.0, true_mass=2.0):
    """Position and velocity at `times`: each change of force adds a parabola."""
    since = np.maximum(times[:, None] - sent_at, 0)
    jumps = np.diff(forces, prepend=0) / true_mass
    return since**2 / 2 @ jumps + push * times**2 / 2, since @ jumps + push * times


def rows(times, delay=0, noise=0.0, **options):
    rng = np.random.default_rng(1)
    forces = rng.uniform(-4, 4, len(times))
    position, speed = cart(times, times + delay * DT, forces, **options)
    return np.column_stack(
        [times, position, speed, forces, position + noise * rng.choice([-1, 1], len(times))]
    )


@pytest.mark.parametrize("name", CLOCKS)
def test_exact_data_give_bounds_near_zero(measure, name):
    found = measure({"log.csv": (HEADER, rows(clock(name)))})
    assert max(found.bounds.values()) < 1e-5
    assert found.periods_used > 0.75 * found.periods_recorded
    assert found.unexplained == []


@pytest.mark.parametrize("name", CLOCKS)
def test_noise_and_a_steady_push_keep_their_size(measure, name):
    found = measure({"log.csv": (HEADER, rows(clock(name), noise=NOISE, push=PUSH))})
    assert found.bounds["noise on x"] == pytest.approx(NOISE, rel=1e-3)
    assert found.bounds["disturbance on v"] == pytest.approx(PUSH, rel=1e-3)


@pytest.mark.parametrize("jitter", [0.03, 0.3])
def test_jitter_in_the_stamps_alone_is_not_counted_either(measure, jitter):
    table = rows(np.arange(150) * DT, push=PUSH)
    table[:, 0] += np.random.default_rng(0).uniform(-jitter, jitter, 150) * DT
    found = measure({"log.csv": (HEADER, table)})
    assert found.bounds["disturbance on v"] == pytest.approx(PUSH, rel=1e-3)


def test_every_column_may_have_a_clock_of_its_own(measure):
    sent_at = clock("much jitter", 1)[:100]
    forces = np.random.default_rng(0).uniform(-4, 4, 100)
    files = {"u.csv": ("time,force", np.column_stack([sent_at, forces]))}
    for seed, (name, state) in enumerate([("x", 0), ("v", 1), ("measured_x", 0)]):
        times = clock("faster, with jitter", seed)
        files[f"{name}.csv"] = f"time,{name}", np.column_stack([times, cart(times, sent_at, forces)[state]])
    assert max(measure(files).bounds.values()) < 1e-5


def delayed():
    return carts.system(delay=2)


def ranged():
    return carts.system(parameters={mass: (1.6, 2.4)})


def pendulum():
    rates = [v, -30 * sp.sin(x) + force]
    return System([x, v], [force], rates, [sp.sin(x)], dt=DT, start=sets.Box([0, 0], 20), angles=[x])


@pytest.mark.parametrize("times", [clock("much jitter"), np.arange(150) * DT], ids=["irregular", "regular"])
@pytest.mark.parametrize("start", ["0", "1"])
def test_delayed_inputs_add_nothing_even_when_the_start_is_cut_off(measure, times, start):
    found = measure(
        {"log.csv": (HEADER, rows(times, delay=2))}, "--start", start, model=f"{__name__}:delayed"
    )
    assert max(found.bounds.values()) < 1e-5


def test_a_parameter_within_its_range_adds_nothing(measure):
    table = rows(clock("much jitter"), true_mass=1.7)
    assert max(measure({"log.csv": (HEADER, table)}, model=f"{__name__}:ranged").bounds.values()) < 1e-3


def test_a_nonlinear_plant_whose_angle_wraps_gives_bounds_near_zero(measure):
    times = clock("much jitter")
    torques = np.random.default_rng(0).uniform(-4, 4, len(times))
    states = [[0.0, 14.0]]
    for span, torque in zip(itertools.pairwise(times), torques, strict=False):
        flow = solve_ivp(
            lambda _, s, u: [s[1], u - 30 * np.sin(s[0])],
            span,
            states[-1],
            args=(torque,),
            rtol=1e-12,
            atol=1e-12,
        )
        states.append(flow.y[:, -1])
    angle, speed = np.transpose(states)
    table = np.column_stack([times, angle % (2 * np.pi), speed, torques, np.sin(angle)])
    found = measure({"log.csv": ("t,x,v,force,measurement_0", table)}, model=f"{__name__}:pendulum")
    assert max(found.bounds.values()) < 1e-5
    assert load_bounds(pendulum(), "out/measured.json").disturbance_gain == pendulum().disturbance_gain


def late_sensor():
    return carts.system(sensor_delay=3)


@pytest.mark.parametrize("times", [clock("much jitter"), np.arange(150) * DT], ids=["irregular", "regular"])
def test_a_late_sensor_is_compared_with_the_state_that_it_read(measure, times):
    table = rows(times)
    table[:, 4] = cart(times - 3 * DT, times, table[:, 3])[0] + NOISE
    found = measure({"log.csv": (HEADER, table)}, model=f"{__name__}:late_sensor")
    assert found.bounds["noise on x"] == pytest.approx(NOISE, rel=1e-3)
    with pytest.raises(ValueError, match="sensor_delay"):
        load_bounds(carts.system(), "out/measured.json")
