"""What a comparison leaves in its folder."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure

from safeshield_agents.evaluation.compare import plots
from safeshield_agents.evaluation.compare.grid import Cell, Grid, Rests, Results, records
from safeshield_agents.evaluation.compare.tables import DETECTION, FULL, tabulate, tabulate_rests
from safeshield_agents.report import Block, Picture, Section, save_figure, write_report
from safeshield_agents.storage.files import write_csv, write_json

FILES = ("report.html", "episodes.csv", "summary.json", "paths.png", "sweep.png")
_FORMAT_VERSION = 1


def write_results(folder: Path, grid: Grid, results: Results, rests: Rests) -> None:
    """Write the episodes, their summary, the pictures and the report."""
    rows = [{**cell._asdict(), **row} for cell, result in results.items() for row in result.episodes.rows()]
    write_csv(folder / "episodes.csv", rows)
    summary = {
        "env": grid.scenario.env.shielded_id,
        "options": grid.scenario.options,
        "seed": grid.seeds.start,
        "episodes_per_cell": len(grid.seeds),
        "totals": records(results, ("approach", "scale")),
        "cells": records(results, Cell._fields),
        "resting_distances": [
            {"approach": approach, "surface": surface, "distance": distance}
            for approach, distances in rests.items()
            for surface, distance in distances.items()
        ],
    }
    write_json(folder / "summary.json", summary, _FORMAT_VERSION)
    facts = {
        "Env": grid.scenario.env.shielded_id,
        "Options": ", ".join(f"{key}={value}" for key, value in grid.scenario.options.items()) or "defaults",
        "Policies": ", ".join(grid.policies),
        "Noise and disturbance": ", ".join(grid.noises),
        "Scale of the bounds": ", ".join(f"{scale:g}" for scale in grid.scales),
        "Seeds": f"{grid.seeds[0]} to {grid.seeds[-1]}, the same in every cell",
    }
    title = f"{grid.scenario.env.title}: shields compared"
    figures = {"paths": plots.plot_paths(grid, _at_first_scale(grid, results), grid.layout())}
    if len(grid.scales) > 1:
        figures["sweep"] = plots.plot_sweep(grid, results)
    (folder / "sweep.png").unlink(missing_ok=True)  # An overwritten comparison may have left one.
    for name, figure in figures.items():
        save_figure(folder / f"{name}.png", figure)
    write_report(folder / "report.html", title, facts, _sections(grid, results, rests, figures))


def _at_first_scale(grid: Grid, results: Results) -> Results:
    return {cell: result for cell, result in results.items() if cell.scale == grid.scales[0]}


def _sections(grid: Grid, results: Results, rests: Rests, figures: dict[str, Figure]) -> list[Section]:
    env, swept, first = grid.scenario.env, "sweep" in figures, _at_first_scale(grid, results)
    at_scale = f", at scale {grid.scales[0]:g}" if swept else ""
    overview: list[Block] = [
        "An episode is a violation if the true state left the safe set at any physics sub-step. Brackets "
        "hold exact 95% (Clopper-Pearson) intervals. Where a row pools several cells, the interval is "
        "widened to that of one episode a seed. “No claim” marks an approach or observer that "
        "promises nothing. An assured step comes with a plan that is safe for all time. On a kept "
        "plan the predictive shield found no new one, and overruled the policy with its last. Where the "
        "decay gave way, no input met every barrier's alpha, and the shield kept only the barriers.",
        tabulate(first, ("approach",), FULL, env),
        Picture(plots.plot_rates(grid, first), "Rates over all the noises, with 95% intervals."),
    ]
    paths = Picture(
        figures["paths"],
        "The episodes with the least clearance under each noise. Orange ones left the safe set at the cross.",
    )
    sections = [Section(f"Overview{at_scale}", overview), Section(f"Closest calls{at_scale}", [paths])]
    if resting := tabulate_rests(rests, env):
        method = (
            "A policy presses against each surface, under noise within the bounds. This is the median "
            "distance at which the true state settles: the room that the shield costs. Below 0 it is outside."
        )
        sections.insert(1, Section("Resting distance", [method, resting]))
    if swept:
        sweep: list[Block] = [
            "Above scale 1 the env applies more noise and disturbance than the shield was told of, so the "
            "guarantee no longer holds. The alarm is raised when a measurement contradicts the bounds.",
            Picture(figures["sweep"], "All policies and noises pooled, with 95% intervals."),
            tabulate(results, ("approach", "scale"), DETECTION, env),
        ]
        sections.append(Section("Beyond the declared bounds", sweep))
    fields = Cell._fields if swept else ("approach", "policy", "noise")
    return [*sections, Section("Every cell", [tabulate(results, fields, FULL, env)])]
