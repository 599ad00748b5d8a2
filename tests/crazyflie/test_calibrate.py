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
    "microseconds": (as_text(flight() * [1e6, *[1] * 9]), "as in --column time=:us (100 Hz)"),
    "two clocks": (CLEAN.replace("time", "t").replace(",x,", ",timestamp,"), '2 columns could be "time"'),
    "no commands": (CLEAN.replace("command", "rate"), "`safeshield replay` can still"),
    "ULog": (b"ULog\x01\x125" + bytes(range(256)), "a PX4 ULog. Convert it with `ulog2csv"),
    "other binary": (np.random.default_rng(0).bytes(4000), "is a binary file"),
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


# Logs as vehicles write them.

COLUMNS = HEADER.split(",")
COMMANDS, ACCELERATIONS = [0, 1, 2, 3], [0, 7, 8, 9]


@pytest.fixture
def calibrate_files(tmp_path, capsys):
    """Like `calibrate`, on a folder of named files."""

    def run(files, *arguments):
        (tmp_path / "logs").mkdir()
        for name, content in files.items():
            (tmp_path / "logs" / name).write_text(content)
        status = main(["calibrate", str(tmp_path / "logs"), "--out", str(tmp_path), *arguments])
        result = None if status else json.loads((tmp_path / "bounds.json").read_bytes())
        return status, result, capsys.readouterr().err

    return run


def part(rows, places):
    return as_text(rows[:, places], ",".join(COLUMNS[i] for i in places))


@pytest.mark.parametrize("share", [0.01, 0.05])
@pytest.mark.parametrize("arguments", [[], ["--positions"]])
def test_rows_lost_at_random_cost_little_flight_and_do_not_lower_the_bound(calibrate, share, arguments):
    rows = flight(seconds=40)
    kept = rows[np.random.default_rng(0).random(len(rows)) > share]
    _, result, errors = calibrate(as_text(kept), *arguments)
    assert result["seconds"] > 0.93 * 38.5 * (1 - share)
    assert f"{result['seconds']:.1f} s of its 40.0 s were used" in errors
    assert (np.array(result["largest_error"]) > 0.98 * AMPLITUDES).all()
    assert (np.array(result["largest_error"]) < AMPLITUDES + 0.2).all()


def test_a_lost_command_that_neither_neighbour_resembles_does_not_hide_an_error(calibrate):
    commands = np.random.default_rng(0).uniform(-4.5, 4.5, (4000, 3))
    decay = np.exp(-1 / RATE / LAG)
    filtered = signal.lfilter([0, 1 - decay], [1, -decay], commands, axis=0)
    means = commands - (commands - filtered) * (1 - decay) * LAG * RATE
    rows = np.column_stack([np.arange(4000) / RATE, commands, 0 * means, means + AMPLITUDES])
    _, result, _ = calibrate(as_text(np.delete(rows, np.s_[50::100], axis=0)))
    assert result["seconds"] > 30
    assert (result["largest_error"] > AMPLITUDES - 1e-6).all()
    assert (result["largest_error"] < AMPLITUDES + 0.2).all()


def test_a_log_that_is_mostly_gaps_is_refused(calibrate):
    rows = flight(seconds=40)
    status, _, errors = calibrate(as_text(rows[rows[:, 0] % 2 < 1.5]))
    assert status == 2
    assert "can be used, which is too little" in errors


def test_files_are_joined_by_time_though_their_rates_and_units_differ(calibrate_files):
    rows = flight()
    slower = rows[:, COMMANDS][::10] * [1000, 1, 1, 1]  # The commands switch on tenths of a second.
    files = {"a.csv": as_text(slower, "t [ms],command_x,command_y,command_z")}
    _, result, _ = calibrate_files(files | {"b.csv": part(rows[37:], ACCELERATIONS)})
    assert result["largest_error"] == pytest.approx(AMPLITUDES, rel=1e-3)


def test_files_on_different_clocks_are_not_joined(calibrate_files):
    rows = flight()
    status, _, errors = calibrate_files(
        {"a.csv": part(rows, COMMANDS), "b.csv": part(rows + 50, ACCELERATIONS)}
    )
    assert status == 2
    assert "clocks run from 0 to 7.99 s and 50 to 57.99 s" in errors


def test_each_flight_needs_each_of_its_files(calibrate_files):
    rows = flight()
    files = {"a.csv": part(rows, COMMANDS), "b.csv": part(rows, COMMANDS), "c.csv": part(rows, ACCELERATIONS)}
    assert "There are 2 and 1 files" in calibrate_files(files)[2]


def test_cfclient_logs_need_no_options(calibrate_files):
    rows = flight() * [1000, 1, 1, 1, 1, 1, 1, *[1 / 9.80665] * 3]
    files = {
        "target.csv": as_text(rows[:, COMMANDS], "Timestamp,ctrltarget.ax,ctrltarget.ay,ctrltarget.az"),
        "state.csv": as_text(
            rows[:, ACCELERATIONS], "Timestamp,stateEstimate.ax,stateEstimate.ay,stateEstimate.az"
        ),
    }
    assert calibrate_files(files)[1]["largest_error"] == pytest.approx(AMPLITUDES, rel=1e-3)


@pytest.mark.parametrize("arguments", [[], ["--positions"]])
def test_px4_logs_need_no_options_and_their_landed_command_is_left_out(calibrate_files, arguments):
    rows = flight(seconds=12) * [1e6, *[1] * 9]
    rows[900:, 1:4], rows[:, 0] = [0, 0, 100], rows[:, 0] + 86563259
    setpoint = np.column_stack([rows[:, COMMANDS], np.full((len(rows), 3), np.nan)])
    files = {
        "log_vehicle_local_position_setpoint_0.csv": as_text(
            setpoint, "timestamp,acceleration[0],acceleration[1],acceleration[2],x,y,z"
        ),
        "log_vehicle_local_position_0.csv": as_text(rows[:, [0, *range(4, 10)]], "timestamp,x,y,z,ax,ay,az"),
        "log_cpuload_0.csv": "timestamp,load\n1,0.5\n",
    }
    _, result, errors = calibrate_files(files, *arguments)
    assert result["largest_error"] == pytest.approx(AMPLITUDES, rel=0.03)
    assert "300 commands beyond the limit of 4.5 m/s², from line 902" in errors


def test_ten_hertz_with_jitter_is_read_and_warned_of(calibrate):
    time = np.cumsum(np.random.default_rng(0).uniform(0.09, 0.115, 200))
    _, result, errors = calibrate(
        as_text(np.column_stack([time, np.tile([0] * 6 + [0.1, 0.2, 0.3], (200, 1))]))
    )
    assert result["largest_error"] == pytest.approx([0.1, 0.2, 0.3])
    assert "hides shorter peaks" in errors


def test_a_landing_that_sets_the_bound_is_named_and_can_be_cut_off(calibrate):
    rows = flight(seconds=12)
    rows[1150, 9] += 4
    assert "near the start or the end of a flight: z at" in calibrate(as_text(rows))[2]
    for end in ("11", "-1"):
        _, result, _ = calibrate(as_text(rows), "--start", "3", "--end", end)
        assert result["largest_error"] == pytest.approx(AMPLITUDES, rel=1e-3)
        assert result["seconds"] == pytest.approx(8, abs=0.02)
        assert result["warnings"] == []


@pytest.mark.parametrize("command", [0, 4.5])
def test_an_accelerometer_in_g_is_questioned_until_its_unit_is_stated(calibrate, command):
    rows = flight(command) / [*[1] * 7, *[9.80665] * 3] + [*[0] * 9, 1]
    log = as_text(rows, HEADER.replace("acceleration_z", "acc.z"))
    status, _, errors = calibrate(log, "--column", "acceleration_z=acc.z")
    assert status == 2
    assert "gravity in units of g" in errors
    assert "looks like gravity" in calibrate(log, "--column", "acceleration_z=acc.z:g")[2]
    assert calibrate(log, "--column", "acceleration_z=acc.z:m/s2")[0] == 0


@pytest.mark.parametrize("stray", ["0.5", "Connection lost, retrying", "1,2,3,4,5,6,7,8,9,10,11,12", "\0\0"])
def test_a_stray_line_is_skipped_and_named(calibrate, stray):
    _, result, errors = calibrate(with_line(302, stray + "\n" + CLEAN.splitlines()[301]))
    assert result["bound"] == calibrate(CLEAN)[1]["bound"]
    assert "stray lines, which were skipped: 302" in errors


@pytest.mark.parametrize("form", ['"[{}, {}, {}]"', "[{}, {}, {}]", '"({},{},{})"', "[ {}  {} {}]"])
def test_vectors_inside_cells_are_read(calibrate, form):
    rows = [f"{row[0]},{form.format(*row[1:4])},{form.format(*row[7:] * 100)}" for row in flight()]
    log = "\n".join(["timestamp,u,acceleration [cm/s2]", *rows])
    _, result, _ = calibrate(log, "--column", "command=u")
    assert result["largest_error"] == pytest.approx(AMPLITUDES, rel=1e-3)


def test_a_log_above_the_stated_size_is_refused(calibrate, monkeypatch):
    monkeypatch.setattr("safeshield_agents.data.logs.table.MOST_ROWS", 500)
    assert "line 502: a log may have 500 rows" in calibrate(CLEAN)[2]


@pytest.mark.parametrize(
    "header",
    [
        "Timestamp,ctrltarget.ax,ctrltarget.ay,ctrltarget.az,stateEstimate.ax,stateEstimate.ay,stateEstimate.az,n",
        "time_ms,ctrltarget_ax,ctrltarget_ay,ctrltarget_az,stateestimate_ax,stateestimate_ay,stateestimate_az,n",
        "t [ms],command_x,command_y,command_z,stateEstimate.ax,stateEstimate.ay,stateEstimate.az,n",
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_firmwares_accelerations_are_in_g_whatever_the_other_headings(calibrate, header, order):
    rows = flight()[:, [*COMMANDS, 7, 8, 9, 4]] * [1000, 1, 1, 1, *[1 / 9.80665] * 3, 0]
    _, result, _ = calibrate(as_text(rows[:, ::order], ",".join(header.split(",")[::order])))
    assert result["largest_error"] == pytest.approx(AMPLITUDES, rel=1e-3)


def test_a_touchdown_before_each_stay_on_the_ground_is_left_out_and_reported(calibrate):
    rows = flight(seconds=40)
    for landed in (slice(1500, 1800), slice(3700, None)):
        rows[landed, 1:4] = [0, 0, 100]
        rows[landed.start - 200, 9] += 30
    _, result, errors = calibrate(as_text(rows))
    assert result["largest_error"] == pytest.approx(AMPLITUDES, rel=0.01)
    assert "The error there reaches 30" in errors
    _, result, errors = calibrate(as_text(rows), "--ground-margin", "1")
    assert result["largest_error"][2] > 29
    assert "near the start or the end of a flight" in errors


def test_a_touchdown_long_before_the_log_ends_is_named(calibrate):
    rows = np.vstack([flight(seconds=12), flight(0, 0 * AMPLITUDES, 20)[1200:]])
    rows[1200:, 7:] = rows[1199, 7:] * np.exp(-np.arange(1, 801)[:, None] / RATE / LAG)
    rows[1150, 9] += 9
    assert "near the start or the end of a flight: z at" in calibrate(as_text(rows))[2]


@pytest.mark.parametrize("held", [0, 0.5])
@pytest.mark.parametrize(
    ("heading", "moves"), [("command_", 4.5), ("ctrltarget.a", 4.5), ("ctrltarget.a", 0)]
)
def test_commands_that_never_change_are_no_commands_unless_the_user_says_so(calibrate, held, heading, moves):
    rows = flight(moves)
    rows[:, 1:4] = held
    log = as_text(rows, HEADER.replace("command_", heading))
    status, result, errors = calibrate(log)
    assert (status, result) == (2, None)
    assert f"the commands are {held}, {held}, {held} throughout" in errors
    assert not calibrate(log, "--hover")[1]["well_excited"]


def test_the_advice_for_a_bound_that_does_not_hold_works(calibrate, tmp_path):
    held_out = tmp_path / "held-out.csv"
    held_out.write_text(as_text(flight(amplitudes=1.3 * AMPLITUDES)))
    assert calibrate(CLEAN, "--check", str(held_out), "--margin", "1.35")[0] == 0


def test_the_advice_for_time_that_runs_back_works(calibrate):
    rows = np.vstack([flight(), flight()])
    assert 'by a "flight" column' in calibrate(as_text(rows))[2]
    labelled = as_text(np.column_stack([rows, np.arange(1600) // 800]), HEADER + ",flight")
    assert calibrate(labelled)[1]["largest_error"] == pytest.approx(AMPLITUDES, rel=1e-3)


def test_the_advice_for_a_log_that_is_mostly_gaps_works(calibrate):
    rows = flight(seconds=40)
    log = as_text(rows[(rows[:, 0] < 8) | (rows[:, 0] % 2 < 1.2)])
    assert "Choose a whole stretch with --start and --end" in calibrate(log)[2]
    assert calibrate(log, "--end", "8")[1]["largest_error"] == pytest.approx(AMPLITUDES, rel=1e-3)
