"""A user's observer in plain Python, and the interpreted kernels as the oracle of the compiled ones."""

import copy
import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from core import truth
from core.plants import cart, example, walls
from safeshield import BoundsWarning, Shield, Status, observers, sets
from safeshield.native import Block, Record, Table, items, table
from safeshield.native.records import view_at


def own_shield(observer=None, approach=2):
    module = example("own_observer")
    return Shield(module.cart, module.walls, approach, observer or module.Difference())


@pytest.mark.parametrize("policy", [None, lambda _: [2]], ids=["bang-bang", "full"])
def test_the_example_observer_holds_the_state_and_its_shield_is_safe(policy):
    shield = own_shield()
    for step in truth.episode(shield, 0, 400, policy):
        assert shield.error_set.contains(step.state)
        assert step.decision.certified
        assert np.abs(step.path[:, 0]).max() <= 2


class Fixed(observers.Observer):
    def __init__(self, answer, guaranteed=True):
        self.answer, self.guaranteed, self.calls = answer, guaranteed, []

    def reset(self, system, start):
        self.calls.append(start.center.tolist())

    def update(self, measurement, applied):
        self.calls.append((measurement.tolist(), applied is not None and applied.tolist()))
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer


def test_an_observer_is_told_of_each_episode_and_of_the_input_that_reached_the_plant():
    observer, system = Fixed(sets.Box([0, 0], 0.1)), cart(delay=1)
    shield = Shield(system, walls(system), observer=observer)
    for _ in range(3):
        shield.observe([0.05])
        shield.filter([0.5])
    shield.reset(start=sets.Box([0.1, 0], 0.1))
    shield.observe([0.0])
    assert observer.calls == [[0, 0], ([0.05], False), ([0.05], [0]), ([0.05], [0.5]), [0.1, 0], ([0], False)]


@pytest.mark.parametrize(
    "region",
    [
        sets.Box([1.5, 0.4], 0.1),
        sets.Ball([1.5, 0.4], 0.1),
        sets.Ellipsoid([1.5, 0.4], np.random.default_rng(0).normal(0, 0.03, (2, 7))),
        sets.Zonotope([1.5, 0.4], np.random.default_rng(0).normal(0, 0.003, (2, 50))),
    ],
    ids=lambda region: type(region).__name__,
)
def test_the_shield_protects_all_of_any_set_that_an_observer_gives(region):
    shield = own_shield(Fixed(region))
    shield.observe([1.5])
    decision, points = shield.filter([2.0]), truth.edge_points(region, np.random.default_rng(0), 50)
    assert decision.certified
    assert decision.intervened
    assert all(shield.error_set.contains(point) for point in points.T)


def test_an_observer_that_makes_no_claim_certifies_nothing():
    shield = own_shield(Fixed(sets.Box([0, 0], 0.1), guaranteed=False))
    shield.observe([0.0])
    assert shield.filter([0.0]).status is Status.NO_CLAIM


def test_a_claimed_set_that_cannot_have_given_the_reading_raises_the_alarm():
    shield = own_shield(Fixed(sets.Box([0, 0], 0.1)))
    with pytest.warns(BoundsWarning, match="0.895 beyond"):
        shield.observe([1.0])


@pytest.mark.parametrize(
    ("answer", "error", "message"),
    [
        (KeyError("mine"), KeyError, "mine"),
        ([0, 0], ValueError, "Fixed.update must return a set of 2 states"),
    ],
)
def test_an_observers_error_reaches_the_caller_and_nothing_is_certified_after_it(answer, error, message):
    shield = own_shield(Fixed(answer))
    with pytest.raises(error, match=message):
        shield.observe([0.0])
    assert shield.filter([0.0]).status is Status.SET_LOST


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy])
def test_two_shields_or_a_copy_never_share_an_observers_state(clone):
    observer = Fixed(sets.Box([0, 0], 0.1))
    first, second = own_shield(observer), own_shield(observer)
    first.observe([0.01])
    third = clone(first)
    second.observe([0.02])
    third.observe([0.03])
    assert [shield.observer.calls[-1][0] for shield in (first, second, third)] == [[0.01], [0.02], [0.03]]


FLIGHTS = """
import pickle, sys, warnings
import numpy as np, sympy as sp
from core import truth
from core.plants import *
from safeshield import Shield, sets

warnings.simplefilter("ignore")
near = {"start": sets.Box([0.8, 0.3], 0.05)}
systems = [swing(**near), cart(delay=2, **near), cart(dynamics=[v, 100 * (u - v)], **near)]
systems += [swing(integrator="semi-implicit", **near), cart(angles=[x], **near)]
designs = [(systems[0], 2, observer) for observer in ("zonotope", "membership", "dekf-sound", "ekf")]
designs += [(systems[1], 1, "luenberger"), (systems[2], 2, "membership"), (systems[3], 1, "membership")]
designs += [(systems[4], "baseline", "zonotope")]
flights = []
for system, *options in designs:
    shield = Shield(system, tilts(system), *options)
    words = shield.fleet.work.memory[0].view(np.int64)
    numbers = np.repeat(words == 0, 8)  # all but the tables' places and lengths
    for step in truth.episode(shield, 0, 40, lambda _: [8], lambda k, y: y + {10: np.nan, 30: 0.2}.get(k, 0)):
        shield.fleet.work.memory[:, numbers] = int(sys.argv[1])  # No scratch may last to the next step.
        flights.append([*step.decision.input, *shield.error_set.half_widths, step.decision.status])
sys.stdout.buffer.write(pickle.dumps((flights, "numba" in sys.modules)))
"""


def test_compiled_kernels_do_what_they_do_as_plain_python_with_every_index_checked():
    def fly(filling, **switches):
        command = [sys.executable, "-c", FLIGHTS, filling]
        folder = Path(__file__).parents[1]
        done = subprocess.run(command, cwd=folder, env=os.environ | switches, capture_output=True, check=True)
        return *pickle.loads(done.stdout), done.stderr.decode()

    compiled, *_ = fly("0")
    interpreted, used_numba, said = fly("255", NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT is set" in said
    assert not used_numba
    np.testing.assert_allclose(interpreted, compiled, rtol=1e-9, atol=1e-9)
    assert {row[-1] for row in compiled} >= {Status.CERTIFIED, Status.NO_CLAIM, Status.BOUNDS_BROKEN}


def test_a_view_by_address_follows_the_tables_of_the_block_that_is_there_now():
    class Listed(Record):
        values: Table[float] = table("length")

    long, short = Block(Listed, {"length": 3}), Block(Listed, {"length": 1})
    view = view_at(Listed, long.rows.dtype, long.address)
    assert len(items(view.values)) == 3
    long.memory[:, : short.memory.shape[1]] = (
        short.memory
    )  # as when one is freed and the other takes its place
    assert len(items(view.values)) == 1
