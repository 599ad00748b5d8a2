"""`safeshield measure` and `safeshield replay`, on logs of the cart."""

import csv
import json
import re

import numpy as np
import pytest

from data import carts
from data.carts import DT, NOISE, PUSH
from safeshield_agents import load_bounds, replay
from safeshield_agents.cli import main

HEADER = "time,x,v,force,measured_x"


def table(seed, **options):
    episode = carts.episode(seed, **options)
    return np.column_stack([np.arange(len(episode["states"])) * DT, *episode.values()])


@pytest.fixture
def run(tmp_path, capsys):
    """Write logs, given as (header, rows), and run a command on them. Returns the status and all output."""

    def run(command, logs, *arguments, model="data.carts:system"):
        (tmp_path / "logs").mkdir(exist_ok=True)
        for number, (header, rows) in enumerate(logs):
            np.savetxt(tmp_path / "logs" / f"{number:02}.csv", rows, "%.17g", ",", header=header, comments="")
        status = main([command, model, str(tmp_path / "logs"), "--out", str(tmp_path / command), *arguments])
        return status, "".join(capsys.readouterr())

    return run


def lossy(rows):
    return np.delete(rows, np.s_[7::25], axis=0)


FORMS = {
    "plain": lambda rows: [(HEADER, rows)],
    "no clock": lambda rows: [(HEADER[5:], rows[:, 1:])],
    "by index": lambda rows: [("t,state[0],state[1],input[0],measurement[0]", rows)],
    "units": lambda rows: [("t (ms),x [mm],v [cm/s],force [N],measured_x", rows * [1e3, 1e3, 100, 1, 1])],
    "row of units": lambda rows: [(HEADER + "\nms,[mm],m/s,-,", rows * [1e3, 1e3, 1, 1, 1])],
    "Unix time": lambda rows: [(HEADER, np.add(rows, [1.7e9, 0, 0, 0, 0]))],
    "lost rows": lambda rows: [(HEADER, lossy(rows))],
    "two files": lambda rows: [("time,x,v", rows[:, :3]), ("time,force,measured_x", rows[:, [0, 3, 4]])],
}


@pytest.mark.parametrize("form", FORMS)
def test_measure_finds_the_true_bounds_in_logs(run, tmp_path, form):
    status, output = run("measure", [log for seed in range(9) for log in FORMS[form](table(seed))])
    cart = load_bounds(carts.system(), tmp_path / "measure" / "measured.json")
    assert status == 0
    assert cart.noise_bound == pytest.approx([NOISE], rel=0.05)
    assert cart.disturbance_bound == pytest.approx(PUSH, rel=1e-3)
    assert f"Used {828 if form == 'lost rows' else 900} of 900 periods" in output
    assert "at most 20%" in output


def test_a_function_that_makes_an_env_serves_as_the_model(run, tmp_path):
    assert run("measure", [(HEADER, table(0))], model="data.carts:make_env")[0] == 0
    cart = load_bounds(carts.system(), tmp_path / "measure" / "measured.json")
    assert cart.disturbance_bound == pytest.approx(PUSH, rel=1e-3)


def test_an_episode_column_tells_episodes_apart(run):
    rows = np.vstack([np.column_stack([table(seed), np.full(101, seed)]) for seed in range(3)])
    assert "3 episodes" in run("measure", [(HEADER + ",episode", rows)])[1]


def test_a_faster_log_with_jitter_is_resampled_without_averaging_its_noise(run, tmp_path):
    rng = np.random.default_rng(0)
    time = np.cumsum(rng.uniform(0.003, 0.007, 2000))
    position = -PUSH * np.sin(time)
    rows = np.column_stack(
        [time, position, -PUSH * np.cos(time), position + rng.choice([-NOISE, NOISE], 2000)]
    )
    _, output = run("measure", [("t,x,v,measured_x", rows)], "--constant", "force=0")
    found = json.loads((tmp_path / "measure" / "measured.json").read_bytes())
    assert "states were interpolated" in output
    assert NOISE <= found["bounds"]["noise on x"] < 1.05 * NOISE
    assert PUSH * 0.99 <= found["bounds"]["disturbance on v"] < 1.1 * PUSH


def test_an_outlier_is_named_by_file_and_line(run):
    logs = [(HEADER, table(seed)) for seed in range(6)]
    logs[4][1][50, 4] += 1
    assert "04.csv, line 52 is an outlier" in run("measure", logs)[1]


@pytest.mark.parametrize(
    ("header", "scale", "arguments", "message"),
    [
        (HEADER.replace(",v,", ",w,"), 1, [], "Bounds need every true state"),
        (HEADER.replace("force", "f"), 1, [], "--constant force=0"),
        (HEADER, 1000, [], "--column time=:ms (50 Hz)"),
        (HEADER, 1, ["--start", "9"], "no two samples"),
        (HEADER, 1, ["--constant", "force=full"], "INPUT=NUMBER"),
    ],
)
def test_a_faulty_request_gets_its_cause(run, header, scale, arguments, message):
    status, output = run("measure", [(header, table(0) * [scale, 1, 1, 1, 1])], *arguments)
    assert status == 2
    assert message in output


def test_bounds_are_not_loaded_into_another_model(run, tmp_path):
    run("measure", [(HEADER, table(0))])
    with pytest.raises(ValueError, match=r"measured for dt = 0\.02"):
        load_bounds(carts.system(dt=0.05), tmp_path / "measure" / "measured.json")


def coasting(steps=150, speed=1.0):
    """Accelerate to `speed`, and roll through the wall at 2 m."""
    time = np.arange(steps) * DT
    speeds = np.minimum(2 * time, speed)
    positions = np.append(0, np.cumsum(speeds[1:] + speeds[:-1]) * DT / 2)
    forces = np.append(np.diff(speeds) / DT * 2, 0).round(9)
    return np.column_stack([time, positions, speeds, forces, positions])


def as_episode(rows):
    return {"states": rows[:, 1:3], "inputs": rows[:, 3], "measurements": rows[:, 4]}


def test_the_shield_would_step_in_before_the_wall_while_its_observer_follows_the_real_flight():
    rows = coasting()
    result = replay(carts.known(), as_episode(rows))
    assert 0.5 < rows[result.intervened.argmax(), 1] < 2 - 1**2 / (2 * 2)  # in time to brake
    assert not (result.outside | result.alarm).any()
    assert (result.status[rows[:, 1] > 2] != 0).all()  # never certified beyond the wall


def test_replay_reports_a_sensor_that_jumps_and_truth_that_leaves_the_set(run, tmp_path):
    jump, wrong = coasting(60), coasting(60)
    jump[30:, 4] += 0.5
    wrong[40, 2] += 3
    status, _ = run(
        "replay", [(HEADER, rows) for rows in (coasting(60), jump, wrong)], model="data.carts:known"
    )
    with (tmp_path / "replay" / "episodes.csv").open() as file:
        rows = [(r["first_alarm"], r["first_outside"], r["outside_unwarned"]) for r in csv.DictReader(file)]
    assert status == 0
    assert rows == [("", "", "0"), ("0.6", "0.6", "0"), ("", "0.8", "1")]
    assert "1 of 3" in (tmp_path / "replay" / "report.html").read_text()
    assert (tmp_path / "replay" / "episode-2.png").read_bytes().startswith(b"\x89PNG")


def test_replay_needs_no_truth(run):
    status, output = run(
        "replay", [("time,force,measured_x", coasting()[:, [0, 3, 4]])], model="data.carts:known"
    )
    assert status == 0
    assert "the logs have no states" in output


def test_a_system_alone_is_replayed_with_stored_bounds_and_no_shield(run, tmp_path):
    logs = [(HEADER, table(seed, steps=40)) for seed in range(2)]
    run("measure", logs)
    status, _ = run("replay", logs, "--bounds", str(tmp_path / "measure" / "measured.json"))
    summary = json.loads((tmp_path / "replay" / "summary.json").read_bytes())
    assert (status, summary["episodes_held"], summary["alarms"], summary["intervened"]) == (0, 2, 0, 0)
    assert summary["disturbance_bound"] == pytest.approx(PUSH, rel=1e-3)


def test_a_split_measures_on_some_episodes_and_replays_the_others(run, tmp_path):
    logs = [(HEADER, table(seed, steps=40)) for seed in [*range(10), 0, 1]]
    _, output = run("replay", logs, "--split", "0.9", "--margin", "1.2", "--shield", "data.carts:shield")
    summary = json.loads((tmp_path / "replay" / "summary.json").read_bytes())
    assert "2 of the episodes repeat earlier ones" in output
    assert (summary["episodes"], summary["episodes_held"], summary["split"]["risk"]) == (1, 1, 0.2)
    assert summary["disturbance_bound"] == pytest.approx(1.2 * PUSH, rel=1e-3)


def test_the_end_that_a_warning_names_cuts_off_a_crash_in_the_last_row(measure):
    rows = table(0)
    rows[-1, 1:3] += [40 * DT**2 / 2, 40 * DT]
    end = re.search(
        r"The last step of an episode sets the bound.*--end (-[\d.]*\d)",
        measure({"a.csv": (HEADER, rows)}).output,
    )
    found = measure({"a.csv": (HEADER, rows)}, "--end", end[1])
    assert (found.periods_used, found.bounds["disturbance on v"]) == (99, pytest.approx(PUSH, rel=1e-3))


def test_the_constant_that_an_error_names_counts_the_input_as_disturbance(measure):
    found = measure({"a.csv": (HEADER.replace("force", "f"), table(0))}, "--constant", "force=0")
    assert found.bounds["disturbance on v"] == pytest.approx(PUSH + 4 / 2, rel=1e-3)
    assert "force was 0 throughout" in found.output


def undisturbed():
    return carts.shield(carts.system(disturbance_gain=None))


def test_bounds_that_change_the_disturbances_form_are_replayed_with_the_shield_option(run):
    logs, model = [(HEADER, table(seed, steps=40)) for seed in range(2)], f"{__name__}:undisturbed"
    assert "Give --shield a function" in run("replay", logs, "--split", "0.5", model=model)[1]
    options = ["--split", "0.5", "--shield", "data.carts:shield", "--overwrite"]
    assert run("replay", logs, *options, model=model)[0] == 0
