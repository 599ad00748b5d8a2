"""`measure_bounds` on plants whose noise and disturbance are known."""

import json
import re
import warnings

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.stats import binom

from data import carts
from data.carts import DT, NOISE, PUSH, force, mass, v, x
from safeshield import BoundsWarning, System, sets
from safeshield_agents import load_bounds, measure_bounds, replay
from safeshield_agents.bounds.risk import over_splits
from safeshield_agents.data.bounds.risk import confident_risk, cover

pytestmark = pytest.mark.filterwarnings("error::safeshield.BoundsWarning")


def test_the_true_bounds_are_found():
    found = measure_bounds(carts.system(), carts.episodes(39))
    assert found.system.noise_bound == pytest.approx([NOISE], rel=0.03)
    assert found.system.disturbance_bound == pytest.approx(PUSH, rel=1e-3)
    assert (found.risk, found.periods, found.warnings) == (2 / 40, (3900, 3900), [])
    wider = measure_bounds(carts.system(), carts.episodes(39), margin=1.5)
    assert wider.system.disturbance_bound == pytest.approx(1.5 * PUSH, rel=1e-3)


@pytest.mark.parametrize("observer", ["zonotope", "membership"])
@pytest.mark.parametrize("pieces", [1, 2, 4])
def test_the_observer_holds_recorded_states_though_the_disturbance_switches_within_a_period(pieces, observer):
    recorded = carts.episodes(3, pieces=pieces)
    found = measure_bounds(carts.system(), recorded)
    assert PUSH <= found.system.disturbance_bound < 1.1 * PUSH
    shield = carts.shield(found.system, observer=observer)
    for episode in recorded:
        result = replay(shield, episode)
        assert not (result.outside | result.alarm).any()


def test_a_disturbance_that_no_velocity_sample_shows_is_found_from_the_position():
    states = np.column_stack([np.arange(50) * PUSH * DT**2 / 4, np.zeros(50)])  # +d, then −d, each period
    with pytest.warns(BoundsWarning, match="steady disturbance cannot explain the error in x"):
        found = measure_bounds(
            carts.system(), [{"states": states, "inputs": np.zeros(49), "measurements": states[:, 0]}]
        )
    assert PUSH <= found.system.disturbance_bound < 1.1 * PUSH


def test_a_jump_in_position_is_reported_with_its_row_and_covered():
    recorded = carts.episodes(8)
    for key in ("states", "measurements"):
        recorded[5][key][31:, 0] += 0.01
    with pytest.warns(BoundsWarning):
        found = measure_bounds(carts.system(), recorded)
    assert [(f.name, f.episode, f.row) for f in found.unexplained] == [("x", 5, 30)]
    assert found.unexplained[0].size == pytest.approx(0.01 / DT, rel=1e-3)
    assert not replay(carts.shield(found.system), recorded[5]).outside.any()


@pytest.mark.parametrize(("gain", "columns"), [(None, [0, 1]), ([1, 0], [1, 0, 0, 1])])
def test_a_state_that_the_gain_cannot_reach_gets_a_column_of_its_own(gain, columns):
    with pytest.warns(BoundsWarning, match=r"cannot explain the error in v \(its row 1\)"):
        found = measure_bounds(carts.system(disturbance_gain=gain), carts.episodes(5))
    assert list(found.system.disturbance_gain) == columns
    assert np.ravel(found.system.disturbance_bound)[-1] == pytest.approx(PUSH, rel=1e-3)


def test_a_reading_that_is_declared_exact_and_is_not_gets_a_column_too():
    with pytest.warns(BoundsWarning, match="noise_gain cannot explain the reading of x"):
        found = measure_bounds(carts.system(noise_gain=[0]), carts.episodes(5))
    assert found.system.noise_bound == pytest.approx([NOISE], rel=0.1)


def test_an_outlier_is_named_and_covered_and_does_not_widen_the_other_bounds():
    recorded = carts.episodes(30)
    recorded[7]["measurements"][40] = recorded[7]["states"][40, 0] + 0.5
    with pytest.warns(BoundsWarning, match="episode 7, row 40 is an outlier"):
        found = measure_bounds(carts.system(), recorded)
    assert [(f.episode, f.row) for f in found.outliers] == [(7, 40)]
    assert found.system.noise_bound == pytest.approx([0.5], rel=1e-3)
    assert found.system.disturbance_bound == pytest.approx(PUSH, rel=1e-3)


def test_discarded_episodes_are_the_roughest_and_count_in_the_risk():
    recorded = carts.episodes(19)
    recorded[3], recorded[11] = carts.episode(3, noise=50 * NOISE), carts.episode(11, push=9 * PUSH)
    found = measure_bounds(carts.system(), recorded, discard=2)
    assert (found.discarded, found.risk) == ([3, 11], (2 + 2) / 20)
    assert found.system.noise_bound == pytest.approx([NOISE], rel=0.03)
    assert np.flatnonzero(np.logical_not(found.covers(recorded))).tolist() == [3, 11]
    with pytest.raises(ValueError, match="below the 19 episodes"):
        measure_bounds(carts.system(), recorded, discard=19)


def test_delay_is_not_counted_as_disturbance():
    found = measure_bounds(carts.system(delay=2), carts.episodes(4, delay=2))
    assert found.system.disturbance_bound == pytest.approx(PUSH, rel=1e-3)


def test_a_parameter_within_its_range_is_not_counted_as_disturbance_but_one_outside_is():
    cart = carts.system(parameters={mass: (1.6, 2.4)})
    inside = [carts.episode(seed, 400, true_mass=m) for seed, m in enumerate([1.6, 1.9, 2.3])]
    assert PUSH <= measure_bounds(cart, inside).system.disturbance_bound < 1.15 * PUSH
    beyond = measure_bounds(cart, [carts.episode(0, true_mass=1.0)])
    assert beyond.system.disturbance_bound == pytest.approx(PUSH + 4 / 1.0 - 4 / 1.6, rel=1e-3)
    assert beyond.system.parameters[mass] == (1.6, 2.4)


def test_the_observer_holds_episodes_with_delay_and_a_mass_at_either_end_of_its_range():
    recorded = [carts.episode(seed, true_mass=m, delay=1) for seed, m in enumerate([1.6, 2.4])]
    found = measure_bounds(carts.system(parameters={mass: (1.6, 2.4)}, delay=1), recorded)
    shield = carts.shield(found.system, approach="none", observer="membership")
    for episode in recorded:
        result = replay(shield, episode)
        assert not (result.outside | result.alarm).any()


def test_a_nonlinear_plant_with_gains_that_vary_and_an_angle_that_wraps():
    def rates(_, state, torque, push):
        return [state[1], -30 * np.sin(state[0]) + torque + (2 + np.cos(state[0])) * push]

    rng = np.random.default_rng(0)
    states, inputs = [np.array([0.0, 14.0])], rng.uniform(-1, 1, 60)
    for torque in inputs:
        arguments = (torque, rng.choice([-0.3, 0.3]))
        states.append(
            solve_ivp(rates, (0, 0.05), states[-1], args=arguments, rtol=1e-12, atol=1e-12).y[:, -1]
        )
    angle, speed = np.array(states).T
    reading = angle + 0.001 * speed * rng.choice([-1, 1], 61)
    assert angle[-1] > 4 * np.pi
    rotor = System(
        [x, v], [force], [v, -30 * sp.sin(x) + force], [x], dt=0.05, start=sets.Box([0, 14], 0.1),
        noise_gain=[v], disturbance_gain=[0, 2 + sp.cos(x)], angles=[x],
    )  # fmt: skip
    wrapped = np.column_stack([angle % (2 * np.pi), speed])
    found = measure_bounds(
        rotor, [{"states": wrapped, "inputs": inputs, "measurements": np.angle(np.exp(1j * reading))}]
    )
    assert found.system.noise_bound == pytest.approx([0.001], rel=2e-3)
    assert found.system.disturbance_bound == pytest.approx(0.3, rel=2e-3)


def test_lost_values_are_counted_and_too_many_are_refused():
    recorded = carts.episodes(4)
    recorded[0]["states"][10] = recorded[1]["inputs"][5] = recorded[2]["measurements"][::2] = np.nan
    found = measure_bounds(carts.system(), recorded)
    assert found.periods == (397, 400)
    assert found.system.disturbance_bound == pytest.approx(PUSH, rel=1e-3)
    for episode in recorded:
        episode["states"][::3, 1] = np.nan
    with pytest.raises(ValueError, match="too little"):
        measure_bounds(carts.system(), recorded)


def test_copies_of_an_episode_do_not_lower_the_risk():
    assert measure_bounds(carts.system(), carts.episodes(9) * 5).risk == 2 / 10


def test_gentle_inputs_and_starts_outside_the_start_set_are_noted():
    cart = carts.system(input_limits=(-20, 20), start=sets.Box([1, 0], 0.1))
    notes = " ".join(measure_bounds(cart, carts.episodes(3)).warnings)
    assert "force went from -4 to 4" in notes
    assert "3 of 3 episodes begin outside the start set" in notes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"states": np.zeros((101, 3))}, "must have a row a sample and 2 columns"),
        ({"inputs": np.zeros(50)}, "101 rows of states, 101 of measurements and 50 of inputs"),
        ({"inputs": ["a"] * 101}, "must hold real numbers"),
        ({"measurements": np.full(101, np.inf)}, "infinite in row 0"),
        ({"measurements": np.full(101, np.nan)}, "x was never read"),
    ],
)
def test_a_faulty_episode_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        measure_bounds(carts.system(), [carts.episode(0) | change])


def test_further_episodes_break_the_bounds_no_more_often_than_stated():
    rng = np.random.default_rng(0)
    scales = rng.lognormal(0, 0.3, (400, 2))
    pool = [carts.episode(i, 10, noise=NOISE * a, push=PUSH * b) for i, (a, b) in enumerate(scales)]
    broken = []
    for first in range(0, 400, 40):
        with warnings.catch_warnings(action="ignore", category=BoundsWarning):  # Some are outliers.
            found = measure_bounds(carts.system(), pool[first : first + 9])
        rest = pool[first + 9 : first + 40]
        truly = [
            np.abs(episode["measurements"][:, 0] - episode["states"][:, 0]).max()
            <= found.system.noise_bound[0]
            and PUSH * scale <= found.system.disturbance_bound
            for episode, scale in zip(rest, scales[first + 9 :, 1], strict=False)
        ]
        assert found.covers(rest) == truly
        broken += [not held for held in truly]
    assert found.risk == 0.2
    assert 0.05 < np.mean(broken) < found.risk + 0.08  # two standard errors of ten trials


PEAKS = {
    "light tails": lambda rng, shape: rng.uniform(size=shape),
    "heavy tails": lambda rng, shape: rng.pareto(1, shape),
    "correlated": lambda rng, shape: rng.lognormal(size=(shape[0], 1)) * rng.uniform(1, 2, shape),
    "mostly zero": lambda rng, shape: rng.random(shape) * (rng.random(shape) < 0.05),
    "ties": lambda rng, shape: rng.poisson(1, shape).astype(float),
}


@pytest.mark.parametrize("kind", PEAKS)
@pytest.mark.parametrize("shape", [(3, 1), (3, 4), (6, 3), (20, 1), (20, 12), (40, 6)])
@pytest.mark.parametrize("discard", [0, 1])
def test_of_any_episodes_at_most_the_stated_share_break_the_bounds_of_the_rest(kind, shape, discard):
    """This is the theorem itself, which holds for every table of peaks and so needs no tolerance."""
    rng = np.random.default_rng(0)
    for _ in range(10):
        peaks = PEAKS[kind](rng, shape)
        results = [cover(np.delete(peaks, i, axis=0), discard) for i in range(len(peaks))]
        breaks = [risk for (bounds, risk), row in zip(results, peaks, strict=True) if (row > bounds).any()]
        for stated in set(breaks):
            assert sum(risk <= stated for risk in breaks) <= stated * len(peaks) + 1e-9


@pytest.mark.parametrize("kind", PEAKS)
@pytest.mark.parametrize("discard", [0, 4])
def test_over_many_random_splits_the_measured_rate_is_within_the_stated_risk(kind, discard):
    stated, measured = over_splits(PEAKS[kind](np.random.default_rng(0), (200, 4)), 39, discard, 500, seed=0)
    assert 0 < measured < stated + 0.005
    assert (2 + discard) / 40 - 1e-9 < stated < (4 + discard) / 40 + 1e-9


@pytest.mark.parametrize("kind", ["light tails", "heavy tails"])
@pytest.mark.parametrize(("columns", "discard"), [(1, 0), (3, 0), (3, 2)])
def test_the_bounds_in_hand_are_worse_than_the_confident_risk_in_under_one_recording_of_twenty(
    kind, columns, discard
):
    rng = np.random.default_rng(0)
    bounds = np.array([cover(PEAKS[kind](rng, (19, columns)), discard)[0] for _ in range(400)])
    held = (
        np.minimum(bounds, 1) if kind == "light tails" else bounds / (1 + bounds)
    )  # the distribution functions
    assert np.mean(1 - held.prod(axis=1) > confident_risk(19, discard, columns, 0, 0.95)) < 0.05


def test_the_confident_risk_is_a_binomial_tail():
    found = measure_bounds(carts.system(), carts.episodes(19, steps=10))
    assert binom.cdf(2, 19, found.risk_95) == pytest.approx(0.025)  # two bounds, and one block for the rest


def test_the_discard_that_an_outliers_warning_names_leaves_it_out():
    recorded = [carts.episode(seed, 20, noise=NOISE * (1 + seed / 20)) for seed in range(20)]
    recorded[7] = carts.episode(7, 20, noise=9 * NOISE, push=PUSH / 5)
    with pytest.warns(BoundsWarning, match=r"discard=\d+") as caught:
        measure_bounds(carts.system(), recorded)
    count = int(re.search(r"discard=(\d+)", str(caught[0].message))[1])
    assert measure_bounds(carts.system(), recorded, discard=count).bounds["noise on x"] < 3 * NOISE


def test_the_start_set_that_a_warning_names_holds_the_starts():
    cart = carts.system(start=sets.Box([1, 0], 0.1))
    widths = json.loads(re.search(r"\[.*\]", measure_bounds(cart, carts.episodes(3)).warnings[0])[0])
    assert not measure_bounds(cart.replace(start=sets.Box([1, 0], widths)), carts.episodes(3)).warnings


def test_a_gain_of_floats_names_its_bounds_as_whole_numbers_do_and_older_names_still_load(tmp_path):
    cart = carts.system(disturbance_gain=np.array([0.0, 1.0]))
    found = measure_bounds(cart, carts.episodes(3))
    assert list(found.bounds)[:2] == ["noise on x", "disturbance on v"]
    found.save(path := tmp_path / "measured.json")
    path.write_text(path.read_text().replace("disturbance on v", "disturbance on x, v"))
    for same in (cart, carts.system()):
        assert load_bounds(same, path).disturbance_bound == pytest.approx(PUSH, rel=1e-3)


def test_an_episode_whose_own_clock_has_another_period_is_questioned():
    episode = carts.episode(0) | {"time": np.arange(101) * DT}
    with pytest.warns(BoundsWarning) as caught:
        measure_bounds(carts.system(dt=0.1), [episode])
    assert 'The "time" of episode 0 steps by 0.02' in str(caught[0].message)
    assert measure_bounds(carts.system(), [episode]).warnings == []


def test_the_angle_that_a_warning_asks_to_declare_removes_the_error():
    episode = carts.episode(0)
    episode["states"][50:, 0] -= 2 * np.pi
    with pytest.warns(BoundsWarning) as caught:
        measure_bounds(carts.system(), [episode])
    assert any("declare it in `angles`" in str(warning.message) for warning in caught)
    found = measure_bounds(carts.system(angles=[x]), [episode])
    assert found.system.disturbance_bound == pytest.approx(PUSH, rel=1e-3)


def test_the_column_that_a_warning_calls_tighter_is():
    episode = carts.episode(0)
    episode["states"][:, 0] += 0.01 * DT * np.arange(101)
    with pytest.warns(BoundsWarning, match="A column of disturbance_gain for x would be tighter"):
        measure_bounds(carts.system(), [episode])
    found = measure_bounds(carts.system(disturbance_gain=np.eye(2)), [episode])
    assert found.system.disturbance_bound == pytest.approx([0.01, PUSH], rel=0.1)
