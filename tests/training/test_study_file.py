from pathlib import Path

import pytest

from safeshield_agents.cli import main
from safeshield_agents.study.plan import read_study

STUDY = """\
format_version = 1
title = "Two arms"
envs = ["quad", "double-integrator"]
algorithms = ["ppo", "sac"]
seeds = 3
steps = 1e4
env_options = { noise = "switching" }
hyperparameters = { gamma = 0.9, tau = 0.5 }

[[arms]]
name = "Shielded"

[[arms]]
name = "Penalised"
approach = "none"
violation_penalty = 10
steps = 500
hyperparameters = { gamma = 0.8 }
"""


def read(tmp_path, text, encoding="utf-8", first_seed=0):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return read_study(tmp_path / "study.toml", first_seed)


def test_a_study_is_the_product_of_its_lists_and_an_arm_overrides_the_study(tmp_path):
    study = read(tmp_path, STUDY, first_seed=10)
    assert len({run.name for run in study.runs}) == 2 * 2 * 2 * 3
    assert [run.seed for run in study.runs] == [10] * 8 + [11] * 8 + [12] * 8
    for arm, (run, *_) in study.groups:
        expected = {"Shielded": (2, 10_000, 0.9), "Penalised": ("none", 500, 0.8)}[arm]
        assert (run.approach, run.steps, run.hyperparameters["gamma"]) == expected
        assert run.hyperparameters.get("tau") == {"ppo": None, "sac": 0.5}[run.algo]
        assert run.env_options == {"noise": "switching"}


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (STUDY, "utf-8-sig"),
        (STUDY, "utf-16"),
        (STUDY.replace("\n", "\r\n"), "utf-8"),
        (STUDY.upper(), "utf-8"),
    ],
    ids=["byte-order mark", "UTF-16", "Windows line ends", "capitals"],
)
def test_how_the_file_was_saved_or_spelt_changes_no_run(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding).runs == read(tmp_path, STUDY).runs


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds =", "seed =", 'unknown key "seed". Did you mean "seeds"?'),
        ("violation_penalty", "violation_penality", 'arm 2: unknown key "violation_penality". Did you mean'),
        ("gamma = 0.8", "gama = 0.8", 'Did you mean "gamma"?'),
        ('"quad"', '"qaud"', 'Did you mean "quad"?'),
        ("noise =", "nosie =", "Did you mean 'noise'?"),
        ('"switching"', '"loud"', "loud"),
        ("steps = 500", 'steps = "many"', 'arm "Penalised": steps must be a whole number'),
        ("steps = 500", "steps = true", "steps must be a whole number"),
        ("steps = 500", "steps = 1e15", "from 1 to 1,000,000,000"),
        ("seeds = 3", "seeds = 1000000000", "from 1 to 10,000"),
        ("seeds = 3", "seeds = 10000", "exceeds 10,000 runs"),
        ("seeds = 3", "seeds = [1, 1]", "1 appears twice in seeds"),
        ("seeds = 3", "seeds = 3\nSeeds = 4", "'seeds' appears twice"),
        ("seeds = 3", "seeds = ", "line 5"),
        ('envs = ["quad", "double-integrator"]', "", "envs needs at least one name"),
        ('["ppo", "sac"]', "[1]", "each of algorithms must be text"),
        ('["ppo", "sac"]', '"ppo"', "tau is not a hyperparameter of ppo"),
        ("{ gamma = 0.8 }", "0.8", "hyperparameters must be a table"),
        ('name = "Shielded"', "", "arm 1: name must be text"),
        ('"Penalised"', '"shielded"', "appears twice in the arms' names"),
        ('name = "Shielded"', 'name = "A"\n[[arms]]\nname = "B"', '"A" and "B" have the same settings'),
        ("format_version = 1", "format_version = 2\nnovelty = 1", "Upgrade SafeShield"),
    ],
)
def test_a_mistake_is_reported_before_anything_is_written(tmp_path, capsys, old, new, message):
    (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
    assert main(["study", str(tmp_path / "study.toml"), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="line 2 is not UTF-8"):
        read(tmp_path, STUDY.replace("Two arms", "Deux bras, à peu près"), "cp1252")


def test_the_quadrotor_study_has_five_seeds_of_every_kind_of_protection():
    study = read_study(Path(__file__).parents[2] / "studies/quadrotor.toml")
    assert {len(group.runs) for group in study.groups} == {5}
    assert {run.approach for run in study.runs} == {1, 2, "baseline", "none"}
