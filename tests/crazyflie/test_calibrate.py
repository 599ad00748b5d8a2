"""`safeshield calibrate` on a synthetic log whose disturbance is known in closed form."""

import json

import numpy as np
import pytest
from scipy import signal

from safeshield_agents.cli import main

RATE, LAG = 100, 0.3
AMPLITUDES = np.array([0.8, 0.5, 0.3])
HEADER = "time,command_x,command_y,command_z,x,y,z,acceleration_x,acceleration_y,acceleration_z"


def flight(command=4.5, amplitudes=AMPLITUDES, seconds=8):
    """Rows of a point mass behind the filter, pushed by amplitudes·sin(πt). SciPy integrates it."""
    time = np.arange(seconds * RATE + 1) / RATE
    commands = command * np.sign(np.cos(np.pi * (time[:, None] + 0.005) / [1.0, 1.2, 1.4]))
    plant = ([[0, 1, 0], [0, 0, 1], [0, 0, -1 / LAG]], [[0], [0], [1 / LAG]], np.eye(3), np.zeros((3, 1)))
    states = np.stack([signal.lsim(plant, axis, time, interp=False)[1] for axis in commands.T], axis=2)
    position = states[:, 0] - np.outer(np.sin(np.pi * time), amplitudes) / np.pi**2
    velocity = states[:, 1] - np.outer(np.cos(np.pi * time), amplitudes) / np.pi
    return np.column_stack([time[:-1], commands[:-1], position[:-1], np.diff(velocity, axis=0) * RATE])


def as_text(rows, header=HEADER):
    return "\n".join([header, *(",".join(f"{value:.8f}" for value in row) for row in rows)]) + "\n"


CLEAN = as_text(flight())


def with_version(version):
    return CLEAN.replace("\n", f",{version}\n").replace(f"_z,{version}\n", "_z,format_version\n")


def with_line(number, text):
    lines = CLEAN.splitlines()
    lines[number - 1 : number] = [] if text is None else [text]
    return "\n".join(lines)


@pytest.fixture
def calibrate(tmp_path, capsys):
    """Run the command on a log. Returns the exit status, bounds.json (if written) and standard error."""

    def run(content, *arguments):
        log, result = tmp_path / "log.csv", tmp_path / "out" / "bounds.json"
        log.write_bytes(content if isinstance(content, bytes) else content.encode())
        result.unlink(missing_ok=True)
        status = main(["calibrate", str(log), "--out", str(result.parent), *arguments])
        return status, json.loads(result.read_bytes()) if result.exists() else None, capsys.readouterr().err

    return run


def test_bound_is_the_margin_times_the_true_disturbance(calibrate):
    status, result, _ = calibrate(CLEAN, "--margin", "1.5")
    assert status == 0
    assert result["bound"] == pytest.approx(1.5 * AMPLITUDES, rel=1e-3)
    assert result["well_excited"]
    assert result["warnings"] == []


def test_positions_alone_give_the_disturbance_and_a_warning(calibrate):
    rows = flight()[:, :7]
    rows[:, 0] += 1.7e9  # Unix time
    _, result, errors = calibrate(as_text(rows, HEADER.partition(",acceleration")[0]))
    assert result["largest_error"] == pytest.approx(AMPLITUDES, rel=0.02)
    assert "hides shorter peaks" in errors
    assert calibrate(CLEAN, "--positions")[1]["bound"] == pytest.approx(result["bound"], rel=0.02)


def test_gentle_flight_is_warned_of(calibrate):
    _, result, errors = calibrate(as_text(flight(command=0.5)))
    assert not result["well_excited"]
    assert "Too little excitation on x" in errors


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "legacy code page": ("Flüge\n" + CLEAN.replace("command_x", "command_x (m/s²)")).encode("cp1252"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": '"'
    + CLEAN.replace(",", '"|"').replace(".", ",").replace("|", ",").replace("\n", '"\n"')[:-1],
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "letter case": CLEAN.replace(HEADER, HEADER.title().replace("_", " ")),
    "title row": "Flight 7, hall B, time trial\n\n" + CLEAN,
    "commented header": "# " + CLEAN + "# landed\n",
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "repeated row": with_line(300, "\n".join([CLEAN.splitlines()[299]] * 2)),
    "a version column": with_version("1.0"),
    "two logs joined": CLEAN + CLEAN,
}


@pytest.mark.parametrize("form", SAVED)
def test_a_log_as_people_save_it_gives_the_clean_result(calibrate, form):
    _, result, _ = calibrate(SAVED[form])
    assert result["warnings"] == []
    assert result["bound"] == calibrate(CLEAN)[1]["bound"]


def test_other_names_and_units_can_be_mapped(calibrate):
    rows = flight() * [1000, 1, 1, 1, 1, 1, 1, 1 / 9.80665, 1000, 1]
    header = (
        HEADER.replace("time", "Stamp").replace("acceleration_x", "acc.x").replace("ion_y", "ion_y [mm/s^2]")
    )
    mapping = ["--column", "time=stamp:ms", "--column", "acceleration_x=acc.x:g"]
    assert calibrate(as_text(rows, header), *mapping)[1]["largest_error"] == pytest.approx(
        AMPLITUDES, rel=1e-3
    )


@pytest.mark.parametrize(
    ("row", "cause"),
    [(None, "line 302: 0.02 s pass with no row"), ("3.0,,1,1,0,0,0,0,0,0", "line 302: command_x is missing")],
)
def test_a_gap_is_named_and_does_not_inflate_the_bound(calibrate, row, cause):
    _, result, errors = calibrate(with_line(302, row))
    assert cause in errors
    assert result["largest_error"] == pytest.approx(AMPLITUDES, abs=4.5 * np.exp(-5) + 1e-3)


FAULTS = {
    "empty": ("", "line 1: there is no header"),
    "header only": (HEADER, "there are no rows"),
    "missing column": (CLEAN.replace("command_y", "uy"), 'line 1: the header has no column "command_y"'),
    "twin columns": (CLEAN.replace(",x,", ",Time,"), '2 columns could be "time"'),
    "unknown unit": (CLEAN.replace("time", "time (ticks)"), '"ticks" is no unit of time'),
    "text": (with_line(9, "0.07,oops,1,1,0,0,0,0,0,0"), 'line 9: command_x is "oops"'),
    "spreadsheet error": (with_line(9, "#DIV/0!,1,1,1,0,0,0,0,0,0"), 'line 9: time is "#DIV/0!"'),
    "infinity": (with_line(9, "0.07,1,1,1,0,0,0,inf,0,0"), 'line 9: acceleration_x is "inf"'),
    "bare decimal commas": (CLEAN.replace(".", ","), "line 2: 20 cells under a header of 10"),
    "mixed marks": (with_line(9, '0.07,"1,500",1,1,0,0,0,0,0,0'), "line 9: numbers have both points"),
    "time runs back": (with_line(9, "0.01,1,1,1,0,0,0,0,0,0"), "line 9: time does not increase"),
    "milliseconds": (as_text(flight() * [1000, *[1] * 9]), "rows are 10 s apart"),
    "gravity": (as_text(np.add(flight(), [*[0] * 9, 9.81])), "looks like gravity"),
    "newer version": (with_version(2), "line 2 has format_version 2"),
    "too short": (as_text(flight(seconds=1)), "takes 1.5 s to settle"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_log_gets_its_line_and_cause(calibrate, fault):
    content, message = FAULTS[fault]
    status, result, errors = calibrate(content)
    assert (status, result) == (2, None)
    assert "log.csv" in errors
    assert message in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--margin", "0.9"], "--margin must be at least 1"),
        (["--command-lag", "nan"], "--command-lag"),
        (["--column", "tim=t"], 'Did you mean "time"'),
        (["--column", "x=px:ms"], '"ms" is no unit of x'),
        (["--column", "command_x=command_y"], "two names"),
    ],
)
def test_a_bad_option_is_named(calibrate, arguments, message):
    status, _, errors = calibrate(CLEAN, *arguments)
    assert status == 2
    assert message in errors


@pytest.mark.parametrize(("scale", "status"), [(1.1, 0), (1.3, 1)])
def test_held_out_flight_is_checked_against_the_bound(calibrate, tmp_path, scale, status):
    held_out = tmp_path / "held-out.csv"
    held_out.write_text(as_text(flight(amplitudes=AMPLITUDES * [1, scale, 1])))
    found, result, errors = calibrate(CLEAN, "--check", str(held_out), "--margin", "1.2")
    assert (found, result["covers_held_out"]) == (status, not status)
    assert ("The bound on y does not hold" in errors) == bool(status)
    assert result["bound"] == pytest.approx(1.2 * AMPLITUDES, rel=1e-3)


def test_a_log_cannot_check_itself(calibrate, tmp_path):
    assert "cannot also check it" in calibrate(CLEAN, "--check", str(tmp_path / "log.csv"))[2]


def test_a_bound_that_rests_on_one_event_is_not_repeatable(calibrate):
    _, result, _ = calibrate(with_line(402, CLEAN.splitlines()[401].rpartition(",")[0] + ",3"))
    assert result["largest_error_at"][2].endswith("line 402")
    assert result["repeatability"] < 0.75 < calibrate(CLEAN)[1]["repeatability"]


def test_earlier_bounds_are_not_overwritten(calibrate, tmp_path):
    first = calibrate(CLEAN)[1]
    assert (
        main(["calibrate", str(tmp_path / "log.csv"), "--margin", "2", "--out", str(tmp_path / "out")]) == 2
    )
    assert json.loads((tmp_path / "out" / "bounds.json").read_bytes()) == first
