import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import integrate, linalg

from safeshield.observers import DEKF
from safeshield_agents.evaluation.paper import conservatism
from safeshield_agents.evaluation.paper.conservatism import Winner
from safeshield_agents.evaluation.paper.double_integrator import ALPHA, SLOPE


def reproduce(command, name, options=""):
    assert command(f"reproduce {name} {options} --out paper").status == 0
    assert Path(f"paper/{name}.png").is_file()
    return json.loads(Path("paper/summary.json").read_text())["examples"][name]


def violations(figures, setup, approach):
    rows = [row for row in figures["results"] if (row["setup"], row["approach"]) == (setup, approach)]
    assert len(rows) == 3
    return sum(row["violations"] for row in rows)


def test_on_the_double_integrator_only_the_baseline_violates(command):
    results = reproduce(command, "double-integrator")["results"]
    verdicts = {row["approach"]: (row["violated"], row["certified_throughout"]) for row in results}
    assert verdicts == {"baseline": (True, False), 1: (False, True), 2: (False, True)}
    assert all(row["least_clearance"] < 0.01 for row in results)


def test_on_the_quadrotor_the_baseline_violates_and_approach_2_does_not(command):
    figures = reproduce(command, "quad", "--episodes 4")
    for setup in ("paper", "dekf", "dekf-sound", "zonotope"):
        assert violations(figures, setup, "baseline") > 0
        assert violations(figures, setup, 2) == 0
    for setup in ("dekf-sound", "zonotope"):
        assert figures["error_sets"][setup]["steps_inside"] == figures["error_sets"][setup]["steps"] == 500
    rows = {(row["setup"], row["noise"]): row for row in figures["results"] if row["approach"] == 2}
    for noise in ("uniform", "switching", "adversarial"):
        assert rows["paper", noise]["infeasible_rate"] <= 0.01
        assert rows["paper", noise]["uncertified_rate"] == 1
        assert rows["dekf-sound", noise]["uncertified_rate"] <= 0.01
    for setup in ("paper", "dekf-sound"):
        assert rows[setup, "uniform"]["success_rate"]["value"] == 1


def test_the_sound_dekf_has_the_plain_ones_estimate_and_a_set_that_holds_the_state():
    env = gym.make("SafeObsQuad-v0", noise="switching", disturbance="switching", terminate_on_violation=False)
    raw, rng = env.unwrapped, np.random.default_rng(0)
    plain, sound = (raw.make_shield("none", DEKF(2.0, 0.5, sound=flag)) for flag in (False, True))
    for seed in range(2):
        reading, _ = env.reset(seed=seed)
        for shield in (plain, sound):
            shield.reset()
        for step in range(150):
            reading = np.where(rng.random(3) < 0.1, np.nan, reading)  # Channels drop out.
            np.testing.assert_array_equal(sound.observe(reading), plain.observe(reading))
            assert step % 5 or sound.error_set.contains(raw.state)
            action = rng.choice([-0.5, 0.5], 2)
            for shield in (plain, sound):
                shield.filter([9.81 + action[0] * (25 - 9.81 if action[0] > 0 else 9.81), 10 * action[1]])
            reading = env.step(action)[0]


def test_round_one_flight_each_observers_set_is_narrower_than_the_last_and_holds_the_state(command):
    figures = reproduce(command, "error-sets")
    widths = [figures[name]["median_half_widths"] for name in ("dekf", "zonotope", "membership")]
    assert (np.diff(widths, axis=0) < 0).all()
    assert figures["zonotope"]["steps_inside"] == figures["membership"]["steps_inside"] == 500


def test_on_the_crazyflie_the_baseline_hits_the_wall_and_approach_2_does_not(command):
    pytest.importorskip("pybullet")
    figures = reproduce(command, "crazyflie", "--episodes 1 --workers 1")
    assert violations(figures, "zonotope", "baseline") > 0
    assert violations(figures, "zonotope", 2) == 0


@pytest.mark.parametrize("rate", [0.15, 0.5, 3.0])
def test_the_closed_form_lead_is_that_of_the_papers_two_constraints(rate):
    a, c, delta, share = np.array([[0, 1], [0, 0]]), np.array([[1, 0]]), 0.7, 0.6
    p = linalg.solve_continuous_lyapunov((a + rate * np.eye(2)).T, c.T @ c)
    gain, (least, most), gradient = np.linalg.solve(p, c.T) / 2, np.linalg.eigvalsh(p), np.array([-SLOPE, -1])
    times = np.linspace(0, 2 * np.pi / rate, 20)
    errors = integrate.odeint(
        lambda e, t: (a - gain @ c) @ e, [0, share * delta], times, rtol=1e-11, atol=1e-13
    )
    decay, turns = delta * np.exp(-rate * times), np.linspace(0, 2 * np.pi, 100_000)
    margin = np.linalg.norm(gradient) * np.sqrt(most / least) * decay
    rim = np.sqrt(most) * np.linalg.cholesky(np.linalg.inv(p)) @ [np.cos(turns), np.sin(turns)]

    first = errors @ (gradient @ gain @ c) - ALPHA * margin + rate * margin
    second = ((gradient @ a + ALPHA * gradient) @ rim).min() * decay
    derived = 2 * (SLOPE + rate) * decay * (conservatism.advantage(rate) - share * np.sin(rate * times))
    np.testing.assert_allclose(derived, first - second, rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "share", "winner"),
    [
        (0.15, 0.1, Winner.APPROACH_2),
        (0.15, 0.9, Winner.ALTERNATING),
        (0.3, 0.3, Winner.APPROACH_1),
        (0.3, 0.9, Winner.ALTERNATING),
        (1.0, 0.9, Winner.APPROACH_1),
    ],
)
def test_the_real_shields_agree_with_the_derivation(rate, share, winner):
    assert conservatism.measure(rate, np.array([share])) == [conservatism.predict(rate, share)] == [winner]
