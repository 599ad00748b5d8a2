import json
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, linalg

from safeshield_agents.paper import conservatism
from safeshield_agents.paper.conservatism import Winner
from safeshield_agents.paper.double_integrator import ALPHA, SLOPE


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
    for setup in ("zonotope", "dekf"):
        assert violations(figures, setup, "baseline") > 0
        assert violations(figures, setup, 2) == 0
    zonotope = figures["error_sets"]["zonotope"]
    assert zonotope["steps_inside"] == zonotope["steps"] == 500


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
