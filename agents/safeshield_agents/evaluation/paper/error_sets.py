"""Three observers watch one flight of the quadrotor, and so get the same readings and inputs."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from safeshield import Shield
from safeshield_agents.evaluation.catalogue import Scenario
from safeshield_agents.evaluation.paper.example import Example
from safeshield_agents.evaluation.paper.quadrotor import STATES
from safeshield_agents.policies import make_policy
from safeshield_agents.report import COLORS, Picture, Table, new_figure
from safeshield_agents.report.paths import draw_room
from safeshield_envs.episodes import Rollout

_OBSERVERS = {
    "dekf": ("DEKF", COLORS[1]),
    "zonotope": ("Zonotope", COLORS[0]),
    "membership": ("Set membership", COLORS[2]),
}
_SPACING = 1.0  # m along the path, between the sets that are drawn
_CLOSE_UP = 100  # the step
_X, _Z, _VX = 0, 1, 3


def reproduce(seed: int) -> Example:
    """The sets round the flight, and close up at one step."""
    scenario = Scenario.named("quad")
    states, found = _watch(scenario, seed)
    figures: dict[str, Any] = {
        name: {
            "median_half_widths": np.median([each.half_widths for each in sets], axis=0),
            "steps": len(states),
            "steps_inside": sum(each.contains(state) for each, state in zip(sets, states, strict=True)),
        }
        for name, sets in found.items()
    }
    rows = [
        [_OBSERVERS[name][0], *(f"{width:.2f}" for width in each["median_half_widths"]), each["steps_inside"]]
        for name, each in figures.items()
    ]
    return Example(
        "Error sets",
        "An error set holds the states that the readings leave possible. These are the median half-widths "
        f"over one flight of {len(states)} steps, under uniform noise at the paper's bounds.",
        [Table(["Observer", *STATES, "Steps with the truth inside"], rows)],
        _draw(scenario, states, found),
        figures,
    )


def _watch(scenario: Scenario, seed: int) -> tuple[np.ndarray, dict[str, list[Any]]]:
    """The true states, and each observer's sets."""
    states, layout = [], scenario.layout()
    found: dict[str, list[Any]] = {name: [] for name in _OBSERVERS}
    watchers = {name: Shield(layout.system, layout.barriers, "none", name) for name in _OBSERVERS}
    pilot = make_policy("goal", scenario)
    channels = len(layout.system.measurement)
    with scenario.with_options(observation="both").make() as env:
        rollout = Rollout(env, lambda seen: pilot(seen[None, channels:])[0], [seed])

        def watch(applied: np.ndarray | None) -> None:
            states.append(env.get_wrapper_attr("state"))
            for name, watcher in watchers.items():
                watcher.observe(rollout.observation[:channels], applied=applied)
                found[name].append(watcher.error_set)

        watch(None)
        for step in rollout:
            if not step.ended[0]:
                watch(env.get_wrapper_attr("shield").fleet.states.rows["latest_input"][0].copy())
    return np.array(states), found


def _draw(scenario: Scenario, states: np.ndarray, found: dict[str, list[Any]]) -> Picture:
    figure, _ = new_figure(panel=(11.0, 3.4))
    figure.clear()
    flight, place, motion = figure.subplots(1, 3, width_ratios=[2.1, 1, 1])
    draw_room(flight, scenario.layout())
    flight.plot(*states[:, [_X, _Z]].T, color="black", linewidth=0.7, label="True state")
    flown = np.linalg.norm(np.diff(states[:, [_X, _Z]], axis=0), axis=1).cumsum()
    marks = np.searchsorted(flown, np.arange(_SPACING / 4, flown[-1], _SPACING))[:8]
    for x, z, _ in scenario.layout().room.obstacles:
        flight.text(x, z, "obstacle", ha="center", va="center")
    for name, sets in found.items():
        for step in marks:
            _fill(flight, name, sets[step].outline(_X, _Z))
        _fill(place, name, sets[_CLOSE_UP].outline(_X, _Z), _OBSERVERS[name][0])
        _fill(motion, name, sets[_CLOSE_UP].outline(_X, _VX))
    time = _CLOSE_UP * scenario.layout().dt
    low, high = states[:, :2].min(axis=0) - 0.7, states[:, :2].max(axis=0) + 0.7
    flight.set(xlim=(low[0], high[0]), ylim=(min(low[1], 2.8), max(high[1], 5.2)))
    flight.set_title("Where each observer says the quadrotor may be")
    for axes, second, title in ((place, _Z, "Position"), (motion, _VX, "Position and speed")):
        axes.plot(*states[_CLOSE_UP, [_X, second]], "o", color="black", markersize=2.5, label="True state")
        axes.set(xlabel=STATES[_X], ylabel=STATES[second], title=f"{title} at {time:g} s")
    place.set_aspect("equal", adjustable="datalim")
    figure.legend(*place.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return Picture(figure, "Three observers' error sets, from the same readings. Smaller is better.")


def _fill(axes: Axes, name: str, outline: np.ndarray, label: str | None = None) -> None:
    color = _OBSERVERS[name][1]
    tint = 0.65 + 0.35 * np.array(to_rgb(color))
    axes.fill(*outline.T, facecolor=tint, edgecolor=color, linewidth=0.9, label=label, zorder=1.5)
