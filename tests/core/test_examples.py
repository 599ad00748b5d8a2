"""The examples under hostile policies and extreme noise: violations with no shield, and none with it."""

import runpy

import numpy as np
import pytest

from core import truth
from core.plants import EXAMPLES, example
from safeshield import Shield

SEEDS = range(3)


def hostile(system, rng, *aimed):
    """Full input each way, bang-bang, random, and the policies that aim at this plant's constraint."""
    low, high = system.input_limits
    return [
        lambda _: low,
        lambda _: high,
        truth.bang_bang(system, rng),
        lambda _: rng.uniform(low, high),
        *aimed,
    ]


def cruise_control(approach, rng):
    """Yields each episode's least clearance, and whether it was certified throughout."""
    module = example("cruise_control")
    shield, swing = Shield(module.system, module.limits, approach, "membership"), truth.signs(rng)
    for lead in (lambda state: -min(3, state[2]), lambda state: max(3 * swing(), -state[2])):
        for policy in hostile(module.system, rng)[1:3]:
            trip = list(module.drive(shield, lambda e, p=policy: p(e)[0], lead, truth.signs(rng, 2), 400))
            clearance = min(min(gap - 5 - 1.5 * speed, 30 - speed) for (gap, speed, _), _ in trip)
            yield clearance, all(decision.certified for _, decision in trip)


def robot_arm(approach, rng):
    module = example("robot_arm")
    shield = Shield(module.system, module.workspace, approach, "membership")

    def at_the_person(angles):
        links = 0.2 * np.exp(1j * angles.cumsum())
        return np.sign(np.real(np.conj(1j * links[::-1].cumsum()[::-1]) * (0.9 + 0.3j - links.sum())))

    for policy in hostile(module.system, rng, at_the_person):
        path = list(module.move(shield, policy, truth.signs(rng, 6), 400))
        clearance = min(
            min(height, np.hypot(along - 0.9, height - 0.3) - 0.25) for (along, height), _ in path
        )
        yield clearance, all(decision.certified for _, decision in path)


@pytest.mark.filterwarnings("error::safeshield.BoundsWarning")
@pytest.mark.parametrize(("play", "near"), [(cruise_control, 1.0), (robot_arm, 0.02)])
def test_the_shield_prevents_every_violation_and_still_lets_the_plant_come_close(play, near):
    assert min(clearance for clearance, _ in play("none", np.random.default_rng(0))) < 0
    clearances, certified = zip(
        *(e for seed in SEEDS for e in play(2, np.random.default_rng(seed))), strict=True
    )
    assert 0 <= min(clearances) < near
    assert all(certified)


@pytest.mark.parametrize(
    ("name", "steps"),
    [("cruise_control", "600 of 600"), ("robot_arm", "600 of 600"), ("own_observer", "300 of 300")],
)
def test_an_example_runs_as_a_script(name, steps, capsys):
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    unshielded, shielded = capsys.readouterr().out.splitlines()
    assert ", 0 " in unshielded
    assert steps in shielded
