"""Each test provokes a piece of advice, and then follows it."""

import json
import re
import shlex
from pathlib import Path

import gymnasium as gym
import pytest

from evaluation import robots
from evaluation.robots import cart, shield, v, x
from safeshield import Gaussian, Shield, barriers, sets
from safeshield_agents import check, tune

MODULE = robots.__name__
FEW = {"episodes": 20, "steps": 200}
TINY = "--steps 64 --episodes 1 --set n_envs=2 --set n_steps=32 --set batch_size=32 --set n_epochs=1"


def quoted(result):
    """The command line that an error ends with."""
    assert result.status == 2
    return shlex.split(result.err.rpartition("safeshield ")[2])


def test_a_softness_far_above_the_plants_speeds_is_named_and_the_value_given_frees_it():
    slow = cart(start=sets.Box([0, 0], 1e-3), noise_bound=1e-5, input_limits=(-0.1, 0.1))
    slow = slow.replace(disturbance_bound=1e-3)
    walls = barriers.box([x], -0.05, 0.05)  # From one to the other it can stop from 0.09 m/s.
    timid = check(shield(2, 0.04, slow, walls), **FEW)
    assert timid.passed
    assert "softness" in str(timid)
    value = float(re.search(r"Set softness to ([\d.]+)", timid.advice[0])[1])
    freed = check(shield(2, 0.04, slow, walls, softness=value), **FEW)
    assert (freed.passed, freed.advice) == (True, ())
    assert freed.summary.least_clearance < timid.summary.least_clearance / 10


def test_a_softness_too_small_for_the_noise_is_raised_until_the_check_passes():
    def sharp(softness):
        return shield(2, 1.5, cart(noise_bound=0.04), softness=softness)

    found = check(sharp(0.03), **FEW)
    assert not found.passed
    factor = float(re.search(r"softness by ([\d.]+)", " ".join(found.advice))[1])
    assert check(sharp(0.03 * factor), **FEW).passed


def test_a_broken_constraint_holds_once_it_has_a_barrier():
    limits = [x <= 1, v <= 0.5]
    assert "a barrier" in check(shield(), limits, **FEW).advice[0]
    assert check(Shield(cart(), [*shield().barriers, barriers.Barrier(v <= 0.5, alpha=8)]), limits, **FEW)


def test_plain_constraints_pass_under_the_predictive_approach_where_the_barriers_fail():
    assert 'approach="predictive"' in check(shield(deceleration=6), **FEW).advice[-1]
    found = check(shield("predictive"), episodes=4, steps=100)
    assert found.passed
    assert "Steps on a kept plan" in str(found)


def test_steps_beyond_a_gaussian_declaration_are_not_dropped_in_silence():
    def noisy(steps):
        return shield(system=cart(noise_bound=Gaussian(0.002, risk=0.01, steps=steps)))

    with pytest.warns(UserWarning, match=r"Gaussian\(\.\.\., steps=30\)"):
        assert check(noisy(10), episodes=1, steps=30, advice=False).summary.steps == 10
    assert check(noisy(30), episodes=1, steps=30, advice=False).summary.steps == 30


def test_an_empty_safe_set_is_not_taken_for_the_default():
    with pytest.raises(ValueError, match="Leave it out"):
        check(shield(), [])


def test_tune_takes_the_policy_list_that_its_error_shows():
    def make_env(values):
        return gym.make("ShieldedDoubleIntegrator-v1", tuning=values, max_episode_steps=5)

    with pytest.raises(ValueError, match=r"such as \['rammer'\]"):
        tune(make_env, {"alpha": (2, 20)}, "rammer")
    assert not tune(make_env, {"alpha": (2, 20)}, ["rammer"], episodes=1, generations=1).failed


@pytest.mark.parametrize(
    ("wrong", "advice", "right"),
    [
        ("check double-integrator -o approach=1", "--approach 1", "check double-integrator --approach 1"),
        (
            "check double-integrator -o noise_scale=2",
            "noise_bound or disturbance_bound",
            "check double-integrator -o noise_bound=0.01 -o disturbance_bound=0.1",
        ),
        ("compare double-integrator -o noise=none", "--noise none", "compare double-integrator --noise none"),
        ("falsify double-integrator -o approach=1", "--approach", "falsify double-integrator --approach 1"),
        ("falsify {}:trolley", "safeshield check", "check {}:trolley"),
        (
            "falsify {}:simulated --told 0.5",
            "-o noise_scale=2 -o disturbance_scale=2",
            "falsify {}:simulated -o noise_scale=2 -o disturbance_scale=2",
        ),
        (
            "check {}:simulated -o max_episode_steps=160",
            "a parameter max_episode_steps",
            "check {}:patient -o max_episode_steps=160",
        ),
    ],
)
def test_the_option_that_an_error_names_is_taken(command, wrong, advice, right):
    assert advice in command(wrong.format(MODULE)).err
    quick = ["--approach", "2", "--policy", "random"] if right.startswith("compare") else []
    result = command(right.format(MODULE), "--episodes", "2", *quick)
    assert result.status == 0, result.err


def test_a_users_episode_replays_by_the_command_that_each_refusal_gives(command):
    command(f"falsify {MODULE}:simulated --episodes 2 --out", "a find")
    assert "give it as ENV" in command("falsify quad --replay", "a find").err
    assert "bit for bit" in command("", *quoted(command("falsify --replay", "a find"))).out


def test_a_run_on_the_wrong_env_is_compared_by_the_command_that_the_error_gives(command):
    assert command(f"train double-integrator {TINY} --workers 1 --out run").status == 0
    line = quoted(command("compare quad --policy run"))
    assert command("", *line, "--episodes", "1", "--noise", "none", "--out", "a").status == 0
    assert {cell["policy"] for cell in json.loads(Path("a/summary.json").read_text())["cells"]} == {"run"}


def test_one_core_and_several_cannot_both_be_asked_for(command):
    assert "Give one of the two" in command("train double-integrator --serial --workers 2").err
