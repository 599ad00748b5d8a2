"""Every compiled observer and approach decides in C as it does in Python, and stays within its memory."""

import functools
import warnings

import pytest
import sympy as sp

from benchmarks import cortex
from core import plants, robots
from export.building import COMPILERS, SANITISED, STRICT, compile_c, needs_compiler, run
from nonlinear import plants as curved
from predictive import plants as constrained
from safeshield import Shield, Status, barriers, sets
from safeshield.export import flight

pytestmark = needs_compiler


def on_cart(approach, observer, **changes):
    system = plants.cart(**changes)
    return Shield(system, plants.walls(system), approach, observer)


def among_walkers():
    system, center = robots.robot(start=sets.Box([-1, 0, 0], 0.05)), sp.symbols("ox oy")
    walker = barriers.keep_out(
        [robots.x, robots.y], center, 0.3, speed=0.2, parameters=dict.fromkeys(center, 0.1)
    )
    return Shield(system, [barriers.steering(system, walker, robots.POSE)], observer="membership")


def stiff_and_signed():
    level = sp.Symbol("level", positive=True)
    rates = [plants.v, 100 * (plants.u - plants.v)]
    system = plants.cart(
        states=[level, plants.v], dynamics=rates, measurement=[level], start=sets.Box([1, 0], 0.1)
    )
    return Shield(system, barriers.high_order(system, level >= 0.5, 3))


SHIELDS = {
    "approach 2, membership, delay": lambda: on_cart(2, "membership", delay=2),
    "approach 1, luenberger": lambda: on_cart(1, "luenberger"),
    "approach 2, sound dekf": lambda: on_cart(2, "dekf-sound"),
    "baseline, ekf": lambda: on_cart("baseline", "ekf"),
    "none, dekf": lambda: on_cart("none", "dekf"),
    "wheeled, moving obstacle": among_walkers,
    "predictive": lambda: Shield(*constrained.puck(), "predictive", "membership"),
    "nonlinear predictive": lambda: Shield(*curved.pendulum(), "predictive", "membership"),
    "choices, late sensor": lambda: on_cart(
        2, "membership", input_choices=[[-2], [0], [2]], sensor_delay=[2]
    ),
    "rate limit, joint constraint, slow sensor": lambda: on_cart(
        2, "zonotope", input_rate_limits=[30], input_constraints=[plants.u <= 1.9], sensor_period=[2]
    ),
    "predictive, choices": lambda: Shield(*constrained.cart(input_choices=[[-2], [0], [2]]), "predictive"),
    "stiff, signed symbol": stiff_and_signed,
}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    @functools.cache
    def export(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shield = SHIELDS[name]()
        return shield.export(tmp_path_factory.mktemp("export"))

    return export


@pytest.mark.parametrize("name", SHIELDS)
def test_a_flight_is_repeated_under_the_sanitisers(name, exported):
    folder = exported(name)
    compile_c(folder, *SANITISED, "guard.c", "guard_selftest.c", "-o", "selftest")
    assert run(folder, "./selftest").startswith("passed: 240 steps")
    for other in COMPILERS[1:]:
        run(folder, other, "-std=c99", *STRICT, "-fsyntax-only", "guard.c", "guard_selftest.c")


@pytest.mark.parametrize("name", ["approach 2, membership, delay", "predictive"])
def test_the_flight_has_dropouts_overrides_infeasible_steps_and_broken_bounds(name):
    steps = [step for episode in flight.record(SHIELDS[name]().fleet) for step in episode.steps]
    assert {step.status for step in steps} >= {Status.CERTIFIED, Status.INFEASIBLE, Status.BOUNDS_BROKEN}
    assert any((step.reading != step.reading).any() for step in steps)
    assert any(step.applied is not None for step in steps)
    assert any(step.status == Status.CERTIFIED and (step.input != step.desired).any() for step in steps)


def test_the_self_test_fails_on_another_shield(exported, tmp_path):
    weaker = on_cart(2, "membership", delay=2, disturbance_bound=0.199).export(tmp_path)
    recorded = exported("approach 2, membership, delay") / "guard_selftest.c"
    (weaker / "guard_selftest.c").write_text(recorded.read_text())
    compile_c(weaker, "guard.c", "guard_selftest.c", "-o", "selftest")
    assert run(weaker, "./selftest", check=False).startswith("FAILED")


@pytest.mark.skipif(not cortex.INSTALLED, reason="QEMU or the ARM compiler is not installed")
@pytest.mark.parametrize(
    ("name", "processor"), [("approach 2, membership, delay", "m4"), ("predictive", "m7")]
)
def test_a_flight_is_repeated_on_a_cortex(name, processor, exported):
    found = cortex.run(exported(name), processor)
    assert (found.failed, len(found.statuses)) == (0, 240)
