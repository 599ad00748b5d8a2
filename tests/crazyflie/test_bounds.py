"""From the env's log, through `safeshield calibrate`, back to the env's `bounds` option."""

import json

import gymnasium as gym
import numpy as np
import pytest

from crazyflie.flights import HOVER, MANOEUVRE, RAW, SHIELDED, calm, fly
from safeshield_agents.calibration import log_worst_flights
from safeshield_agents.cli import main

BANG_BANG = np.repeat([[1, 1, 1], [-1, -1, -1]] * 3, 48, axis=0)


def calibrated(log, *arguments):
    status = main(["calibrate", str(log), "--out", str(log.with_suffix("")), *map(str, arguments)])
    path = log.with_suffix("") / "bounds.json"
    return status, path, json.loads(path.read_bytes())


def test_the_log_has_a_row_for_each_sub_step_and_a_flight_for_each_episode(tmp_path):
    env = calm(log=tmp_path / "new" / "log.csv")
    states = fly(env, MANOEUVRE[:10])
    env.close()
    env.reset()
    env.step(HOVER)
    log = np.genfromtxt(tmp_path / "new" / "log.csv", delimiter=",", names=True)
    assert log["flight"].tolist() == [1] * 50 + [2] * 5
    assert log["time"] == pytest.approx(np.r_[0:50, 0:5] / 240, abs=1e-6)
    assert log["command_x"][:50] == pytest.approx(-4.5)
    assert log["y"][5:50:5] == pytest.approx(states[:-1, 1], abs=1e-6)
    assert log["acceleration_z"][:50].sum() / 240 == pytest.approx(states[-1, 5], abs=1e-6)


def test_a_log_is_never_overwritten(tmp_path):
    path = tmp_path / "log.csv"
    late = gym.make(RAW, log=path)
    fly(calm(log=path), [HOVER])
    written = path.read_bytes()
    for attempt in (late.reset, lambda: gym.make(RAW, log=path)):
        with pytest.raises(ValueError, match="already exists"):
            attempt()
    assert path.read_bytes() == written


def test_calibrate_finds_the_error_that_the_env_saw_and_the_env_takes_the_result(tmp_path):
    env = calm(20, noise="switching", disturbance="switching", log=tmp_path / "log.csv")
    fly(env, [HOVER] * 73)
    errors = []
    for action in [*BANG_BANG, HOVER]:
        env.step(action)
        errors.append(env.unwrapped.model_error)
    _, path, result = calibrated(tmp_path / "log.csv")
    assert result["largest_error"] == pytest.approx(np.max(errors, axis=0), abs=1e-4)
    assert result["warnings"] == []
    assert gym.make(SHIELDED, bounds=path).unwrapped.system.disturbance_bound.tolist() == result["bound"]


def test_a_bound_from_hover_fails_under_bang_bang_and_the_env_warns_of_it(tmp_path):
    for name, actions in (("hover", [HOVER] * 288), ("bang", BANG_BANG)):
        fly(calm(20, noise="uniform", log=tmp_path / f"{name}.csv"), actions)
    status, path, result = calibrated(tmp_path / "hover.csv", "--check", tmp_path / "bang.csv")
    assert (status, result["well_excited"], result["covers_held_out"]) == (1, False, False)
    with pytest.warns(UserWarning, match="gentle flight"):
        gym.make(RAW, bounds=str(path))


def test_the_search_finds_worse_flight_than_chance_yet_stays_within_the_default_bound(tmp_path):
    found = []
    for trials in (8, 160):
        log_worst_flights(tmp_path / f"{trials}.csv", trials, seed=5)
        found.append(np.array(calibrated(tmp_path / f"{trials}.csv")[2]["largest_error"]))
    assert found[0].sum() < found[1].sum()
    assert (found[1] < gym.make(RAW).unwrapped.system.disturbance_bound).all()


@pytest.mark.parametrize(
    "option", [{"motor_lag": 0.02}, {"command_lag": 0.2}, {"acceleration_limit": 6}, {"noise_bound": 0.3}]
)
def test_the_default_bound_warns_of_settings_that_it_was_not_measured_for(option):
    with pytest.warns(UserWarning, match=f"not measured with this {next(iter(option))}"):
        gym.make(RAW, **option)


def test_more_wind_adds_to_the_default_bound():
    usual, windy = (gym.make(RAW, disturbance_bound=wind).unwrapped.system for wind in (0.4, 1.0))
    assert windy.disturbance_bound - usual.disturbance_bound == pytest.approx(0.6)


FIRST_FORMAT = {"format_version": 1, "bound": [1.0, 1.1, 1.2], "command_lag": 0.3, "acceleration_limit": 4.5}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("version", [1, 1.0])
def test_a_bounds_file_of_the_first_format_opens(tmp_path, encoding, version):
    (tmp_path / "b.json").write_text(json.dumps(FIRST_FORMAT | {"format_version": version}), encoding)
    assert gym.make(RAW, bounds=tmp_path / "b.json").unwrapped.system.disturbance_bound.tolist() == [
        1,
        1.1,
        1.2,
    ]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "cannot be read"),
        ("time,x", "cannot be read"),
        ("[1, 1, 1]", "format_version"),
        (json.dumps(FIRST_FORMAT | {"format_version": 2}), "Upgrade"),
        (json.dumps(FIRST_FORMAT | {"bound": [1, -1, 1]}), "at least 0"),
        (json.dumps(FIRST_FORMAT | {"command_lag": 0.5}), "Pass command_lag=0.5"),
    ],
)
def test_a_bad_bounds_file_is_refused_with_its_cause(tmp_path, content, message):
    if content is not None:
        (tmp_path / "b.json").write_text(content)
    with pytest.raises(ValueError, match=message):
        gym.make(RAW, bounds=tmp_path / "b.json")
