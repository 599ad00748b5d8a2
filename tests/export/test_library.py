"""The exported files as a C programmer meets them, and the command that writes them."""

import ctypes
import re
import shutil
import warnings

import numpy as np
import pytest
import sympy as sp

from core.plants import cart, v, walls, x
from export.building import COMPILERS, STRICT, compile_c, needs_compiler, run
from safeshield import Barrier, Shield, Status, barriers, observers, sets
from safeshield_agents.cli import main

pytestmark = needs_compiler

gate, limit = sp.Symbol("gate"), sp.Symbol("limit", positive=True)
AWKWARD = 'end */ of /* it\n#error "??/\\ é\\'
OK, NULL, NOT_RESET, NO_READING, INPUT, START, PARAMETER = range(0, -7, -1)


def make_shield():
    system = cart()
    ahead = Barrier(x <= gate, AWKWARD, parameters={gate: 1.0}, moving={gate: 0.1})
    speed = Barrier(v <= limit, "speed", alpha=5, parameters={limit: 1.0})
    return Shield(system, [barriers.braking(system, ahead, 1.2, 0.7, alpha=8), speed])


def make_system():
    return cart()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = make_shield().export(tmp_path_factory.mktemp("a b") / "guard", name="guard")
    compile_c(folder, "-O2", "-fPIC", "-c", "guard.c")
    compile_c(folder, "-shared", "guard.o", "-o", "guard.so")
    return folder


class Setting(ctypes.Structure):
    _fields_ = (("parameter", ctypes.c_int64), ("value", ctypes.c_double))


class Decision(ctypes.Structure):
    _fields_ = (
        ("input", ctypes.c_double),
        ("status", ctypes.c_int),
        ("certified", ctypes.c_bool),
        ("rest", ctypes.c_char * 64),
    )


class Guard:
    """The C shield, with the arguments of `Shield`."""

    def __init__(self, folder):
        self.library, header = ctypes.CDLL(str(folder / "guard.so")), (folder / "guard.h").read_text()
        self.state, self.work = ((ctypes.c_double * 4096)() for _ in range(2))
        self.numbers = {
            name: k for k, name in enumerate(re.findall(r"^ +GUARD_PARAMETER_(\w+),", header, re.M))
        }
        self.decision = Decision()

    def settings(self, parameters):
        listed = [Setting(self.numbers.get(str(key), 99), value) for key, value in (parameters or {}).items()]
        return (Setting * len(listed))(*listed), len(listed)

    def reset(self, center=None, half_widths=None, parameters=None):
        start = doubles(center), doubles(half_widths)
        return self.library.guard_reset_with(self.state, self.work, *start, *self.settings(parameters))

    def observe(self, reading, parameters=None, applied=None):
        given = doubles(reading), *self.settings(parameters), doubles(applied)
        return self.library.guard_observe_with(self.state, self.work, *given)

    def filter(self, desired):
        return self.library.guard_filter(self.state, self.work, doubles(desired), ctypes.byref(self.decision))

    def status(self):
        return self.library.guard_status(self.state)


def doubles(values):
    return None if values is None else (ctypes.c_double * len(values))(*values)


def test_c_follows_shield_through_episodes_with_their_own_numbers(folder):
    shield, guard, random = make_shield(), Guard(folder), np.random.default_rng(0)
    statuses = set()
    for jump in (0.0, 0.5):  # The gate outruns its top speed in the second episode.
        shield.reset(sets.Box([0.3, 0], 0.05), {gate: 0.6, limit: 0.4})
        assert guard.reset([0.3, 0], [0.05, 0.05], {gate: 0.6, limit: 0.4}) == OK
        state, sent = np.array([0.3, 0.0]), None
        for k in range(150):
            reading = [np.nan if k % 7 == 3 else state[0] + random.uniform(-0.02, 0.02)]
            moved = {gate: 0.6 - 0.001 * k + jump * (k > 100)} if k % 2 else None
            with warnings.catch_warnings(action="ignore"):
                estimate, found = shield.observe(reading, moved, applied=sent), doubles([0, 0])
            assert (
                guard.observe(reading, moved, sent)
                == guard.library.guard_estimate(guard.state, found, None)
                == OK
            )
            decision = shield.filter([2.0])
            assert guard.filter([2.0]) == OK
            assert guard.decision.status == decision.status
            np.testing.assert_allclose(
                [guard.decision.input, *found], [*decision.input, *estimate], atol=1e-9
            )
            statuses.add(decision.status)
            sent = [-1.0] if k % 11 == 5 else None
            (push,) = sent or decision.input
            state += 0.02 * np.array([state[1] + 0.01 * push, push])
    assert statuses >= {Status.CERTIFIED, Status.BOUNDS_BROKEN}


@pytest.mark.parametrize(
    ("method", "arguments", "error"),
    [
        ("filter", {"desired": [np.nan]}, INPUT),
        ("filter", {"desired": [-np.inf]}, INPUT),
        ("observe", {"applied": [np.nan]}, INPUT),
        ("observe", {"parameters": {gate: 1.0}, "applied": [np.inf]}, INPUT),
        ("observe", {"parameters": {gate: np.nan}}, PARAMETER),
        ("observe", {"parameters": {gate: 1.0, limit: 2.0}, "applied": [0.0]}, PARAMETER),
        ("reset", {"parameters": {limit: 0.0}}, PARAMETER),
        ("reset", {"parameters": {gate: np.inf}}, PARAMETER),
        ("reset", {"parameters": {sp.Symbol("other"): 1.0}}, PARAMETER),
    ],
)
def test_what_python_refuses_gets_an_error_and_changes_nothing(method, arguments, error, folder):
    shield, guard = make_shield(), Guard(folder)
    guard.reset()
    for each in (shield, guard):
        each.observe([0.0])
        each.filter([0.5])
    before, reading = bytes(guard.state), [[0.0]] * (method == "observe")
    with pytest.raises(ValueError, match=r"finite|must|takes|no parameter"):
        getattr(shield, method)(*reading, **arguments)
    assert getattr(guard, method)(*reading, **arguments) == error
    assert bytes(guard.state) == before
    if method == "filter":
        assert (guard.decision.status, guard.decision.certified) == (Status.NO_CLAIM, False)
        assert guard.decision.input == 0.5


def test_a_call_out_of_order_or_without_its_data_gets_an_error(folder):
    guard = Guard(folder)
    assert guard.observe([0.0]) == guard.filter([0.0]) == guard.status() == NOT_RESET
    assert guard.reset([0, np.nan], [1, 1]) == guard.reset([0, 0], [1, -1]) == START
    assert guard.reset([0, 0], None) == NULL
    assert guard.reset() == OK
    assert guard.filter([0.0]) == NO_READING
    assert guard.observe(None) == guard.filter(None) == NULL
    assert (guard.decision.status, guard.decision.certified) == (Status.NO_CLAIM, False)


def test_a_reading_that_breaks_the_bounds_voids_the_last_certificate(folder):
    guard = Guard(folder)
    guard.reset()
    guard.observe([0.0])
    guard.filter([0.0])
    assert guard.status() == Status.CERTIFIED
    assert guard.observe([5.0]) == OK
    assert guard.status() == Status.BOUNDS_BROKEN


def test_the_object_needs_only_libm_and_has_no_variable(folder):
    symbols = [line.split()[-2:] for line in run(folder, "nm", "guard.o").splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtRrU")
    assert all(name.startswith("guard_") for kind, name in symbols if kind == "T")
    by_compiler = {"memset", "memcpy", "memmove", "__stack_chk_fail", "_GLOBAL_OFFSET_TABLE_"}
    assert {name for kind, name in symbols if kind == "U"} <= {"sqrt", "pow", "floor", "fmod", *by_compiler}
    code = re.sub(r"/\*.*?\*/", "", (folder / "guard.c").read_text(), flags=re.S)
    assert not re.search(r"\b(while|goto)\b|for \(;", code)


def test_the_header_gives_the_model_the_bounds_and_the_true_sizes(folder):
    header = (folder / "guard.h").read_text()
    assert re.search(
        r"d v / dt: +u\n.*Noise bound: +\[0.02\].*Disturbance bound: +0.2,.*\"speed\"", header, re.S
    )
    state, work = (re.search(rf"\* +{name} +(\d+)", header)[1] for name in ("state", "work"))
    wrong = f"sizeof(guard_state) != {state} || sizeof(guard_work) != {work}"
    program = f'#include "guard.h"\nint main(void) {{ return {wrong}; }}\n'
    (folder / "sizes.c").write_text(program)
    compile_c(folder, "sizes.c", "-o", "sizes")
    run(folder, "./sizes")


def test_two_shields_link_into_one_cpp_program(folder, tmp_path):
    other = Shield(cart(), walls(cart())).export(tmp_path, name="other")
    (tmp_path / "both.cpp").write_text(
        """
        #include "guard.h"
        #include "other.h"
        static guard_state a; static guard_work wa; static other_state b; static other_work wb;
        int main() {
            const double reading[] = {0.0}, desired[] = {0.25};
            guard_decision first; other_decision second;
            if (guard_reset(&a, &wa) || guard_observe(&a, &wa, reading)
                || guard_filter(&a, &wa, desired, &first)) return 1;
            if (other_reset(&b, &wb) || other_observe(&b, &wb, reading)
                || other_filter(&b, &wb, desired, &second)) return 2;
            return first.status != GUARD_CERTIFIED || second.input[0] != 0.25;
        }
        """
    )
    compile_c(other, "-c", "other.c")
    cpp = {"gcc": "g++", "clang": "clang++"}[COMPILERS[0]]
    run(other, cpp, *STRICT, f"-I{folder}", "both.cpp", "other.o", folder / "guard.o", "-o", "both")
    run(other, "./both")


@pytest.mark.parametrize("flag", ["-ffast-math", "-ffinite-math-only"])
def test_fast_math_does_not_compile(flag, folder):
    assert "without -ffast-math" in compile_c(folder, flag, "-fsyntax-only", "guard.c", check=False)


@pytest.mark.skipif(not shutil.which("cmake"), reason="CMake is not installed")
def test_cmake_builds_the_example_and_passes_the_self_test(folder):
    run(folder, "cmake", "-B", "build", "-DCMAKE_BUILD_TYPE=Debug")
    run(folder, "cmake", "--build", "build")
    assert "100% tests passed" in run(folder, "ctest", "--test-dir", "build")
    assert run(folder, "build/guard_example").startswith("status 0 (certified)")


def test_an_export_is_the_same_each_time_and_leaves_the_episode_alone(folder, tmp_path):
    shield = make_shield()
    shield.reset(parameters={limit: 0.5})
    shield.observe([0.05])
    before = shield.fleet.states.memory.copy()
    again = shield.export(tmp_path)
    assert (shield.fleet.states.memory == before).all()
    assert all(path.read_bytes() == (folder / path.name).read_bytes() for path in again.iterdir())


@pytest.mark.parametrize(
    "name", ["", "2fast", "my guard", "../up", "a*/b", "é", "_own", "a__b", "math", "a\n", 3]
)
def test_a_name_that_c_cannot_take_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match=r"name"):
        make_shield().export(tmp_path / "out", name=name)
    assert not any(tmp_path.iterdir())


class Readings(observers.Observer):
    def update(self, measurement, applied):
        return sets.Box([measurement[0], 0], 1)


@pytest.mark.parametrize(
    ("options", "reason"),
    [({"observer": Readings()}, "Readings is written in Python"), ({"solver": "osqp"}, "OSQP")],
)
def test_a_shield_that_runs_python_is_refused_with_the_reason(options, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        Shield(cart(), walls(cart()), **options).export(tmp_path / "out")
    assert not any(tmp_path.iterdir())


def test_a_subclass_is_told_that_its_own_filter_stays_behind(tmp_path):
    class Gentle(Shield):
        def filter(self, desired):
            return super().filter(np.multiply(desired, 0.5))

    with pytest.warns(UserWarning, match="Gentle.filter"):
        Gentle(cart(), walls(cart())).export(tmp_path)


def test_the_command_overwrites_nothing_unasked(folder, tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    command = ["export", "export.test_library:make_shield", "--name", "guard", "--out", str(tmp_path)]
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    assert main([*command, "--overwrite"]) == 0
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert (tmp_path / "guard.c").read_text() == (folder / "guard.c").read_text()


def test_the_command_takes_the_shield_that_a_run_trained_behind(tmp_path, request):
    stored = request.config.rootpath / "tests" / "released" / "stored" / "run"  # of ShieldedQuad-v0
    assert main(["export", str(stored), "--out", str(tmp_path)]) == 0
    header = (tmp_path / "guard.h").read_text()
    assert re.search(r"Approach: +2\n.*Observer: +Zonotopic", header)
    assert "#define GUARD_STATES 6" in header


def test_the_command_says_that_a_system_is_no_shield(tmp_path, capsys):
    assert main(["export", "export.test_library:make_system", "--out", str(tmp_path)]) == 2
    assert "Shield(system, barriers)" in " ".join(capsys.readouterr().err.split())
