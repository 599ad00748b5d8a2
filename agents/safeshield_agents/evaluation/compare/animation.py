"""Film each shield's closest call, side by side."""

from __future__ import annotations

import io
from pathlib import Path

from PIL import Image, ImageDraw

from safeshield_agents.evaluation.catalogue import APPROACH_TITLES, Scenario
from safeshield_agents.evaluation.compare.grid import Grid, Results, closest_call
from safeshield_agents.evaluation.rollouts import follow
from safeshield_agents.storage.files import write_atomically
from safeshield_envs.episodes import Policy

_STEPS_A_FRAME = 4
_PANEL = (420, 420)  # most pixels across and down
_TITLE_HEIGHT = 26  # pixels


def check_filming(grid: Grid) -> None:
    """Refuse an env that cannot be drawn, before any episode is run."""
    with grid.scenario_of(grid.cells()[0]).with_options(render_mode="rgb_array").make() as env:
        if env.render_mode != "rgb_array":
            raise ValueError(f"--gif needs {grid.scenario.env.name} to pass render_mode on to its env.")


def film_closest_call(path: Path, grid: Grid, results: Results, policy: str) -> None:
    """Write a GIF, in real time, with a panel an approach: `policy`'s episode of least clearance behind it.

    An episode that has ended keeps its last frame.
    """
    films = {}
    for approach in grid.approaches:
        own = {cell: result for cell, result in results.items() if cell[:2] == (approach, policy)}
        cell, seed = closest_call(own)
        title = f"{APPROACH_TITLES[approach]}: {cell.noise} noise, seed {seed}"
        films[title] = _film(grid.scenario_of(cell), grid.policies[policy], seed)
    width, height = next(iter(films.values()))[0].size
    frames = []
    for index in range(max(map(len, films.values()))):
        frame = Image.new("RGB", (width * len(films), height + _TITLE_HEIGHT), "white")
        for column, (title, film) in enumerate(films.items()):
            frame.paste(film[min(index, len(film) - 1)], (column * width, _TITLE_HEIGHT))
            ImageDraw.Draw(frame).text((column * width + 8, 4), title, fill="black", font_size=16)
        frames.append(frame)
    milliseconds = 1000 * _STEPS_A_FRAME * grid.layout().dt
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
