"""Logs as loggers write them give the right bound. Where one cannot be read, the error's advice works."""

import datetime
import re
import shlex

import numpy as np
import pytest
import sympy as sp

from safeshield import System, sets

MODEL = f"{__name__}:slider"
TIMES = np.arange(100) * 0.02  # five rows a period
DRIFT, SPEED = 0.5, 2.0
POSITIONS = (SPEED + DRIFT) * TIMES


def slider():
    x, u = sp.symbols("x u")
    return System([x], [u], [u], [x], dt=0.1, start=sets.Box([0], 1), disturbance_gain=[1])


def log(clock="time", stamps=TIMES, speed=SPEED, rest="x,u,measured_x"):
    return f"{clock},{rest}", [(t, p, speed, p + 0.01) for t, p in zip(stamps, POSITIONS, strict=True)]


@pytest.fixture
def read(measure):
    return lambda files, *arguments: measure(files, *arguments, model=MODEL)


def is_right(found):
    assert found.status == 0, found.output
    return found.bounds["disturbance on x"] == pytest.approx(DRIFT, rel=1e-3)


def advice(found, option="--column", index=0):
    """The option as the message gives it, for a shell."""
    values = re.findall(rf"{option} ('[^']*'|\S+)", found.output)
    values = [value for value in values if "HEADING" not in value]
    return [option, *shlex.split(values[index].rstrip(".,;"))]


def dates(form, start="2030-01-31T23:59:59"):
    first = datetime.datetime.fromisoformat(start)
    return [(first + datetime.timedelta(seconds=t)).strftime(form) for t in TIMES]


CLOCKS = {
    "time_s": TIMES,
    "stamp": TIMES + 1.7e9,
    "TimeUS": TIMES * 1e6,
    "time_boot_ms": TIMES * 1e3,
    "millis": TIMES * 1e3,
    "Elapsed Time (min)": TIMES / 60,
    "t [seconds]": TIMES,
    "Zeit": TIMES,
    "field.header.stamp": TIMES * 1e9,
    "stamp.sec,stamp.nanosec": [f"{1_700_000_000 + i // 50},{i % 50 * 20_000_000}" for i in range(100)],
    "time": dates("%Y-%m-%dT%H:%M:%S.%fZ"),
    "datetime": dates("%Y-%m-%d %H:%M:%S.%f+02:00"),
    "Timestamp": dates("%d/%m/%Y %I:%M:%S.%f %p"),
    "Date,Time": dates("%d.%m.%Y,%H:%M:%S.%f"),
    "elapsed": [f"0 days 00:00:{t:09.6f}" for t in TIMES],
    "t": [f"00:{t:05.2f}" for t in TIMES],
}


@pytest.mark.parametrize("heading", CLOCKS)
def test_a_clock_is_read_under_its_usual_headings_and_forms(read, heading):
    assert is_right(read({"log.csv": log(heading, CLOCKS[heading])}))


@pytest.mark.parametrize(
    ("heading", "stamps"), [("zaman", TIMES), ("wall time", TIMES), ("frame", range(100))]
)
def test_a_column_that_rises_like_a_clock_is_named(read, heading, stamps):
    files = {"log.csv": log(heading, stamps)}
    found = read(files)
    assert f"{heading!r} may be a clock" in found.output
    assert is_right(read(files, "--column", advice(found)[1] + ":0.02" * (heading == "frame")))
    assert "clock" not in read(files, *advice(found, index=1)).output


@pytest.mark.parametrize(("heading", "step"), [("step", 1), ("", 1), ("sample_ms", 100), ("solve_time", 0)])
def test_a_count_of_rows_is_no_clock(read, heading, step):
    found = read({"log.csv": log(heading, np.arange(100) * step)})
    assert "clock" not in found.output
    assert found.periods_recorded == 99


@pytest.mark.parametrize(
    ("heading", "value", "option"),
    [
        ("u [km/h]", 7.2, None),
        ("u (mph)", 2 / 0.44704, None),
        ("u [cm·s⁻¹]", 200, None),
        ("u [rpm]", 60 / np.pi, None),
        ("u (degrees/sec)", 360 / np.pi, None),
        ("speed", 7.2, "u=speed:km/h"),
        ("speed_kmh", 7.2, "u=speed_kmh"),
        ("rate_deg_s", 360 / np.pi, "u=rate_deg_s"),
        ("pwm", -500, "u=pwm:-0.004"),
        ("stateEstimate.ax", 2 / 9.80665, "u=stateEstimate.ax"),
        ("est_stateEstimate_ax", 2 / 9.80665, "u=est_stateEstimate_ax"),
        ("stateEstimateZ.vx", 2000, "u=stateEstimateZ.vx"),
        ("stateEstimate.ax [m/s2]", 2, "u=stateEstimate.ax"),
    ],
)
def test_a_unit_is_converted(read, heading, value, option):
    files = {"log.csv": log(speed=value, rest=f"x,{heading},measured_x")}
    assert is_right(read(files, *["--column", option] * bool(option)))


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        (log(stamps=TIMES * 1e6), []),
        (log("stamp", TIMES * 1e3), []),
        (log(rest="x,u [furlongs],measured_x"), []),
        (log(rest="x,speed_mph,measured_x"), ["--column", "u=speed_mph"]),
        (log("sim_time,ros_time", [f"{t},{t + 5}" for t in TIMES]), []),
    ],
    ids=[
        "microseconds",
        "milliseconds",
        "unknown unit",
        "a unit that the name only seems to have",
        "two clocks",
    ],
)
def test_the_column_that_a_message_suggests_works(read, content, arguments):
    found = read({"log.csv": content}, *arguments)
    assert is_right(read({"log.csv": content}, *arguments, *advice(found)))


@pytest.mark.parametrize(
    "form",
    [
        lambda text: text,
        lambda text: "Run 7\n# by the rig\n" + text,
        lambda text: "0,1,2,3\n" + text,
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", " "),
    ],
    ids=["plain", "a title", "numbered columns", "decimal commas", "spaces"],
)
@pytest.mark.parametrize("stamps", [TIMES, dates("%Y-%m-%dT%H:%M:%S.%f")], ids=["seconds", "dates"])
def test_a_log_with_no_header_is_read_as_its_error_says(read, form, stamps):
    files = {"log.csv": form("\n".join(",".join(map(str, row)) for row in log(stamps=stamps)[1]))}
    found = read(files, *advice(read(files), "--header"))
    assert is_right(found)
    assert found.periods_used == 19


def test_a_header_for_each_file_may_pass_over_columns_and_must_fit(read):
    files = {
        "a.csv": ("", [(t, 7, 7, SPEED) for t in TIMES]),
        "b.csv": ("", [(*r[:2], r[3]) for r in log()[1]]),
    }
    assert is_right(read(files, "--header", "time,-,-,u@a.csv", "--header", "time,x,measured_x"))
    assert "has 4 cells, and --header has 3 names" in read(files, "--header", "time,x,measured_x").output


def test_topics_with_the_same_headings_are_told_apart_by_their_files(read):
    topics = {"vel": POSITIONS, "cmd_vel": 0 * TIMES + SPEED, "gps": POSITIONS + 0.01}
    files = {
        f"run{run}_{topic}.csv": (
            "time,linear.x",
            np.column_stack([TIMES + 9 * run, values + run * (topic != "cmd_vel")]),
        )
        for run in (1, 2)
        for topic, values in topics.items()
    }
    pairs = {"x": "vel", "u": "cmd_vel", "measured_x": "gps"}
    assert "@FILE" in read(files, *(f"--column={name}=linear.x" for name in pairs)).output
    found = read(files, *(f"--column={name}=linear.x@{topic}" for name, topic in pairs.items()))
    assert is_right(found)
    assert (found.episodes, found.bounds["noise on x"]) == (2, pytest.approx(0.01, rel=2e-3))


def test_a_column_in_two_files_is_chosen_as_the_error_says(read):
    files = {
        "a.csv": ("time,x,measured_x", np.column_stack([TIMES, POSITIONS, POSITIONS])),
        "b.csv": ("t_ms,x,u", np.column_stack([1000 * TIMES, 0 * TIMES, 0 * TIMES + SPEED])),
    }
    assert is_right(read(files, *advice(read(files))))


@pytest.mark.parametrize(
    "names",
    [
        "pose.orientation.w,pose.orientation.x,pose.orientation.y,pose.orientation.z",
        "qx,qy,qz,qw",
        "q[0],q[1],q[2],q[3]",
    ],
)
def test_a_heading_is_taken_from_a_quaternion_as_the_error_says(read, names):
    """It passes ±π, is pitched by 0.6 rad, and changes the sign of its quaternion."""
    half = POSITIONS / 2
    parts = np.array([np.cos(half), -np.sin(half), np.cos(half), np.sin(half)]).T
    parts *= np.outer((-1) ** np.arange(100), [np.cos(0.3), np.sin(0.3), np.sin(0.3), np.cos(0.3)])
    parts = np.roll(parts, -1, axis=1) if names.endswith("w") else parts
    files = {
        "log.csv": (
            f"time,u,measured_x,{names}",
            np.column_stack([TIMES, 0 * TIMES + SPEED, POSITIONS, parts]),
        )
    }
    found = read(files, *advice(read(files)))
    assert is_right(found)
    assert found.bounds["noise on x"] < 1e-9
    if "[" not in names:
        one_part = read(files, "--column", f"x={names.split(',')[2]}")
        assert is_right(read(files, *advice(one_part)))


@pytest.mark.parametrize(
    "title", ["记录 1".encode("gbk"), "£•".encode("cp1252"), b"MATLAB 5 run", b"#ROSBAG 3"]
)
def test_a_title_that_begins_as_a_binary_log_does_is_text(read, title):
    lines = [f"{t},{p},{SPEED},{p}" for t, p in zip(TIMES, POSITIONS, strict=True)]
    content = title + "\n".join(["", "time,位置,u,measured_x", *lines]).encode("gbk")
    assert is_right(read({"log.csv": content}, "--column", "x=位置"))


@pytest.mark.parametrize(
    ("start", "hint"),
    [(b"\xbc\x02\x00\x01\x00", "tools/usdlog"), (b"\xa3\x95\x80\x80\x59FMT\x00", "--types")],
)
def test_a_binary_log_is_named(read, start, hint):
    assert hint in read({"log.bin": start + bytes(200)}).output


def test_px4s_time_on_the_ground_and_its_touchdown_do_not_set_the_bound(read):
    times = np.arange(200) * 0.1
    commands = np.where((times < 2) | (times > 18), 100, SPEED)
    positions = (SPEED + DRIFT) * np.clip(times, 2.5, 17)
    files = {
        "log.csv": (
            "time,x,acceleration[2],measured_x",
            np.column_stack([times, positions, commands, positions]),
        )
    }
    assert is_right(read(files, "--column", "u=acceleration[2]"))


@pytest.mark.parametrize(
    ("clock", "scale", "other"),
    [
        ("%time", 1e9, "field.z"),
        ("time", 1, "field.z"),
        ("TIMESTAMP", 1e3, "STABILIZER.ROLL"),
        ("Timestamp", 1, "stabilizer.roll"),
    ],
)
def test_a_loggers_clock_has_its_unit_unless_it_was_turned_into_seconds(read, clock, scale, other):
    header, rows = log(clock, TIMES * scale)
    assert is_right(read({"log.csv": (f"{header},{other}", [(*row, 0) for row in rows])}))


def test_a_numpy_file_is_read_once_it_is_saved_as_its_error_says(read, tmp_path):
    np.save(tmp_path / "rows.npy", log()[1])
    assert (
        "numpy.savetxt(FILE, array, header=" in read({"log.npy": (tmp_path / "rows.npy").read_bytes()}).output
    )
    np.savetxt(tmp_path / "rows.txt", log()[1], header="time x u measured_x")
    assert is_right(read({"log.csv": (tmp_path / "rows.txt").read_bytes()}))


def test_a_file_that_is_named_before_its_heading_is_put_right(read):
    files = {"log.csv": log(rest="x,speed,measured_x")}
    assert is_right(read(files, *advice(read(files, "--column", "u=log.csv:speed"))))
