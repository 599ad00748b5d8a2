"""The true state stays in every guaranteed error set, and each observer is the one that it claims to be."""

import numpy as np
import pytest
from scipy import linalg, stats

from core import plants, truth
from core.plants import cart, swing, tilts, walls
from safeshield import Shield, observers, sets

GUARANTEED = [
    observers.Zonotopic(),
    observers.Zonotopic("box"),
    observers.Membership(),
    observers.DEKF(sound=True),
    observers.Luenberger(shape="ball"),
    observers.Luenberger(shape="ellipsoid"),
]


def escapes(shield, seeds=range(3), steps=250, **options):
    """How many times the true state was outside the set or the alarm was on, and the largest error share."""
    count, largest = 0, 0.0
    for seed in seeds:
        for step in truth.episode(shield, seed, steps, **options):
            region = shield.error_set
            count += step.decision.bounds_broken or not region.contains(step.state)
            largest = max(largest, np.max(np.abs(step.state - region.center) / region.half_widths))
    return count, largest


@pytest.mark.parametrize("observer", GUARANTEED, ids=repr)
def test_true_state_stays_in_the_error_set_of_a_linear_system(observer):
    assert escapes(Shield(*plants.design("cart"), observer=observer))[0] == 0


@pytest.mark.parametrize("name", ["swing", "cruise", "quad", "arm"])
def test_true_state_stays_in_the_zonotope_of_a_nonlinear_system(name):
    count, largest = escapes(Shield(*plants.design(name)), seeds=range(2), steps=200)
    assert count == 0
    assert largest > 0.9  # The set is tight, so this test would notice a small loss.


@pytest.mark.parametrize("name", ["swing", "cruise", "quad"])
def test_the_membership_set_holds_the_true_state_and_is_never_wider_than_the_zonotope(name):
    shield, other = (Shield(*plants.design(name), observer=o) for o in ("membership", "zonotope"))
    sent = [None]

    def sensor(step, reading):
        other.observe(reading, applied=sent[-1])
        return reading

    for step in truth.episode(shield, 0, 300, sensor=sensor):
        sent.append(step.decision.input)
        assert shield.error_set.contains(step.state)
        assert not step.decision.bounds_broken
        assert np.all(shield.error_set.half_widths <= other.error_set.half_widths * (1 + 1e-9))


@pytest.mark.parametrize("observer", GUARANTEED, ids=repr)
def test_true_state_stays_in_the_error_set_through_dropouts(observer):
    def sensor(step, reading):
        return reading * np.nan if step % 50 > 40 or step % 7 == 0 else reading

    assert escapes(Shield(*plants.design("cart"), observer=observer), sensor=sensor)[0] == 0


@pytest.mark.filterwarnings("ignore::safeshield.BoundsWarning")
@pytest.mark.parametrize(
    ("term", "changes"),
    [
        ("remainder in time", {"noise_bound": 1e-6}),
        ("remainder of the dynamics", {"start": sets.Box([0.7, 0], [0.6, 1e-3]), "noise_bound": 10}),
        ("remainder of the sensor", {"start": sets.Box([0.7, 0], [0.6, 1e-3]), "noise_bound": 1e-6}),
    ],
)
def test_the_true_state_escapes_without_a_remainder(term, changes):
    system = swing(**changes, disturbance_bound=0)
    assert escapes(Shield(system, tilts(system), "none"), range(6), 10)[0] == 0
    assert escapes(truth.sabotage(Shield(system, tilts(system), "none"), term), range(6), 10)[0] > 0


@pytest.mark.parametrize("observer", ["dekf", "ekf"])
def test_a_merely_probable_set_tracks_the_state_and_never_certifies(observer):
    shield = Shield(*plants.design("swing"), observer=observer)
    for index, step in enumerate(truth.episode(shield, 0, 300)):
        assert not step.decision.certified
        assert not step.decision.bounds_broken
        assert index < 50 or np.all(np.abs(shield.estimate - step.state) < [0.05, 0.5])
    assert isinstance(shield.error_set, sets.Ellipsoid)


def test_the_dekf_ellipsoid_holds_the_state_of_a_linear_system():
    assert escapes(Shield(*plants.design("cart"), observer="dekf"))[0] == 0


def settled(observer, system, steps=2000):
    shield = Shield(system, walls(system), "none", observer)
    for _ in range(steps):
        shield.observe([0.0])
    return shield


@pytest.mark.parametrize("confidence", [0.998, 0.9])
def test_the_ekf_settles_on_the_riccati_solution_at_its_confidence(confidence):
    dt, sensor = 0.02, np.array([[1.0, 0.0]])
    process, noise = np.diag([0.2 * dt**2 / 2, 0.2 * dt]) ** 2 / 3, np.array([[0.02**2 / 3]])
    prior = linalg.solve_discrete_are(np.array([[1, dt], [0, 1]]).T, sensor.T, process, noise)
    posterior = np.linalg.inv(np.linalg.inv(prior) + sensor.T @ sensor / noise)
    shape = settled(observers.EKF(confidence), cart()).error_set.generators
    assert shape @ shape.T == pytest.approx(stats.chi2.ppf(confidence, 2) * posterior, rel=1e-3)


def test_the_luenberger_ball_is_the_papers_iss_bound():
    rate, system = 2.0, cart(noise_bound=0, disturbance_bound=0, dt=1e-3, start=sets.Box([0, 0], [0, 0.1]))
    shifted = np.array([[rate, 1], [0, rate]])
    least, most = np.linalg.eigvalsh(linalg.solve_continuous_lyapunov(shifted.T, np.diag([1.0, 0.0])))
    radius = settled(observers.Luenberger(rate, "ball"), system, steps=1001).error_set.radius
    assert radius == pytest.approx(np.sqrt(most / least) * 0.1 * np.exp(-rate), rel=0.02)


def test_the_first_measurement_narrows_the_start_set():
    shield = Shield(*plants.design("cart"))
    assert shield.observe([0.09]) == pytest.approx([0.085, 0], abs=1e-6)  # 0.07 to 0.1 is left
    assert shield.error_set.half_widths == pytest.approx([0.015, 0.1], abs=1e-6)


@pytest.mark.parametrize("observer", ["zonotope", "membership", "luenberger", "dekf", "dekf-sound", "ekf"])
def test_nothing_survives_a_reset(observer):
    def inputs(shield):
        return [step.decision.input[0] for step in truth.episode(shield, 1, 150, lambda _: [2])]

    fresh, used = (Shield(*plants.design("cart"), observer=observer) for _ in range(2))
    list(truth.episode(used, 0, 50))
    assert inputs(used) == inputs(fresh)
