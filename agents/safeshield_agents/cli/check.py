"""`safeshield check`."""

from __future__ import annotations

from typing import Annotated

import typer

from safeshield_agents.cli.options import Env, EnvOptions, OneApproach, Seed, parse_options
from safeshield_agents.cli.terminal import print_text
from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, Scenario, find_approach

_NOT_OPTIONS = ("noise", "disturbance", "noise_scale", "disturbance_scale")


def check(
    env: Env,
    approach: OneApproach = None,
    episodes: Annotated[int, typer.Option(min=1, max=20_000, help="How many to fly.")] = 200,
    option: EnvOptions = None,
    seed: Seed = 0,
) -> None:
    """Fly hostile policies at a shield on its declared model, and say where it fails and what to try.

    The exit status is 1 if an episode is unsafe, or fewer than 99.9% of the steps are certified.

    Example: `safeshield check quad -o torque_limit=2`
    """
    from safeshield_agents.evaluation.check.procedure import check as check_shield

    options = parse_options(option)
    if "approach" in options:
        raise ValueError(f"use --approach {options['approach']}, and not -o.")
    scenario = Scenario.named(env, **options)
    for name in [name for name in _NOT_OPTIONS if name in options and not scenario.env.own]:
        raise ValueError(
            f"check applies every kind of noise and disturbance, within the declared bounds, so it does not "
            f"take {name}. Change noise_bound or disturbance_bound, or use `safeshield compare`."
        )
    chosen = find_approach(approach) if approach else scenario.usual_approach()
    with scenario.with_options(approach=chosen).make() as made:
        found = check_shield(made, episodes=episodes, seed=seed)
    print_text(f"{APPROACH_TITLES[chosen]} on the declared model of {scenario.env.shielded_id}\n{found}")
    if not found.passed:
        raise typer.Exit(1)
