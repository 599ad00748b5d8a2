"""The commands take the examples' envs as they are."""

import json
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("name", ["pendulum", "point_maze", "unicycle"])
def test_compare_counts_an_examples_violations_only_without_the_shield(command, monkeypatch, name):
    monkeypatch.syspath_prepend(EXAMPLES)
    line = f"compare {name}:make_env --approach none,2 --policy rammer --episodes 3 --workers 1 --out a"
    result = command(line, "-o", "max_episode_steps=150")
    assert result.status == 0, result.err
    unshielded, shielded = json.loads(Path("a/summary.json").read_text())["totals"]
    assert unshielded["violations"] > shielded["violations"] == 0


def test_an_env_whose_state_changes_type_in_a_step_is_compared(command, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    result = command("compare mountain_car:make_env --approach none --episodes 2 --workers 1 --out a")
    assert result.status == 0, result.err
