"""The check itself."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import gymnasium as gym

from safeshield import Shield
from safeshield.declaration import checks
from safeshield_agents.evaluation.check.findings import Check
from safeshield_agents.evaluation.check.flights import Course
from safeshield_agents.evaluation.check.remedies import advise
from safeshield_envs.simulation.task import constraint_list


def check(
    shield: Shield | gym.Env,
    constraints: Any = None,
    *,
    episodes: int = 200,
    steps: int | None = None,
    seed: int = 0,
    advice: bool = True,
) -> Check:
    """Fly hostile policies at a shield on its declared model, with noise and disturbance up to their bounds.

    It tests the barriers and their numbers, and not whether the model and the bounds fit the real plant.
    The shield is left as it is.

    Args:
        shield: A shield; or a shielded env, which is reset to read its start sets and barrier parameters.
        constraints: The safe set, as barriers or inequalities. By default it is the one that the env
            declares, or else the one that the barriers stand for.
        episodes: How many to fly.
        steps: In an episode. By default the env's limit, up to 2,000; or 500. Gaussian noise is declared
            for a number of steps, and no episode is longer.
        seed: Equal seeds give equal results.
        advice: Whether to look for changes that help, if it fails or if a barrier's `softness` holds the
            plant back. That takes some seconds more.

    >>> import sympy as sp
    >>> from safeshield import System, barriers, sets
    >>> x, v, u = sp.symbols("x v u")
    >>> cart = System([x, v], [u], [v, u], [x], dt=0.02, start=sets.Box([0, 0], 0.1), input_limits=(-2, 2))
    >>> wall = barriers.braking(cart, x <= 2, deceleration=6, alpha=8)  # The cart can brake at 2 m/s².
    >>> found = check(Shield(cart, wall, observer="membership"), episodes=20, advice=False)
    >>> found.passed, found.troubles[0].limiting, found.troubles[0].saturated
    (False, ('x <= 2',), ('u',))
    """
    episodes = checks.count("episodes", episodes)
    seed = checks.count("seed + 1", seed + 1) - 1
    if isinstance(shield, Shield):
        course = Course.of_shield(shield)
    elif isinstance(shield, gym.Env) and shield.has_wrapper_attr("binding"):
        course, shield = Course.of_env(shield, seed), shield.get_wrapper_attr("shield")
    else:
        raise ValueError(f"check takes a safeshield.Shield, or one env in a ShieldWrapper, not {shield!r}.")
    assert isinstance(shield, Shield)
    if constraints is not None:
        course = course._replace(constraints=constraint_list("constraints", shield.system, constraints))
        if not course.constraints:
            raise ValueError("constraints is empty. Leave it out to judge by the shield's own.")
    if steps is not None:
        course = course._replace(steps=checks.count("steps", steps))
        if (gaussian := shield.system.gaussian) and course.steps > gaussian.steps:
            warnings.warn(
                f"The Gaussian noise is declared for {gaussian.steps:,} steps, so the episodes end there and "
                f"not at {course.steps:,}. For longer ones, declare Gaussian(..., steps={course.steps}).",
                stacklevel=2,
            )
    flights = list(course.fly(shield, episodes, seed))
    found = Check.of(shield, flights)
    sentences = advise(shield, course, flights, found, seed) if advice else []
    return replace(found, advice=sentences) if sentences else found
