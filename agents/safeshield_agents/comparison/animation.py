"""Film one episode under several shields, side by side."""

from __future__ import annotations

import io
from collections.abc import Mapping
from pathlib import Path

from PIL import Image, ImageDraw

from safeshield_agents.comparison.grid import Grid, Results, closest_call
from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, Scenario
from safeshield_agents.evaluation.rollouts import Policy, follow
from safeshield_agents.storage.files import write_atomically

_STEPS_A_FRAME = 4
_PANEL = (420, 420)  # most pixels across and down
_TITLE_HEIGHT = 26  # pixels


def film_closest_call(path: Path, grid: Grid, results: Results, policy: str) -> None:
    """Write a GIF of the seed and noise in which `policy` had the least clearance, under every approach."""
    cell, seed = closest_call({cell: result for cell, result in results.items() if cell.policy == policy})
    scenarios = {
        APPROACH_TITLES[approach]: grid.scenario_of(cell._replace(approach=approach))
        for approach in grid.approaches
    }
    _write_gif(path, scenarios, grid.policies[policy], seed)


def _write_gif(path: Path, scenarios: Mapping[str, Scenario], policy: Policy, seed: int) -> None:
    """One panel a scenario, under its title, in real time. An episode that has ended keeps its last frame."""
    films = {title: _film(scenario, policy, seed) for title, scenario in scenarios.items()}
    width, height = next(iter(films.values()))[0].size
    frames = []
    for index in range(max(map(len, films.values()))):
        frame = Image.new("RGB", (width * len(films), height + _TITLE_HEIGHT), "white")
        for column, (title, film) in enumerate(films.items()):
            frame.paste(film[min(index, len(film) - 1)], (column * width, _TITLE_HEIGHT))
            ImageDraw.Draw(frame).text((column * width + 8, 4), title, fill="black", font_size=16)
        frames.append(frame)
    milliseconds = 1000 * _STEPS_A_FRAME * next(iter(scenarios.values())).layout().dt
    gif = io.BytesIO()
    frames[0].save(gif, "GIF", save_all=True, append_images=frames[1:], duration=milliseconds, loop=0)
    write_atomically(path, gif.getvalue())


def _film(scenario: Scenario, policy: Policy, seed: int) -> list[Image.Image]:
    frames = []
    for step, moment in enumerate(follow(scenario.with_options(render_mode="rgb_array"), policy, seed)):
        if moment.ended or step % _STEPS_A_FRAME == 0:
            frames.append(Image.fromarray(moment.env.render()))
            frames[-1].thumbnail(_PANEL)
    return frames
