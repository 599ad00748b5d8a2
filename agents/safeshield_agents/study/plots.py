"""The figures of a study's report, each for the arms of one env."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, PercentFormatter, StrMethodFormatter

from safeshield_agents.evaluation.statistics import Estimate
from safeshield_agents.report import COLORS, new_figure, plain_text
from safeshield_agents.study.results import ArmResult, Run

Arms = Mapping[str, ArmResult]
"""Results by their label."""

_MARKERS = "osD^vPX"
_LINES = ("-", "--", ":")


def training(arms: Arms) -> Figure:
    """Learning curves, beside the violations that the learning cost."""
    figure, ((returns, violations),) = new_figure(1, 2, panel=(5.2, 4.2))
    _draw_curves(returns, arms, Run.learning_curve)
    returns.set_ylabel("Return of a training episode")
    _draw_curves(violations, arms, Run.violations_so_far)
    violations.set_ylabel("Violations so far in a run")
    _count_scale(violations, "y")
    _add_legend(figure, arms)
    return figure


def trade_off(arms: Arms) -> Figure:
    """Final return against violations: those during training, and those of the final policy."""
    figure, ((during, after),) = new_figure(1, 2, panel=(5.2, 4.2), sharey=True)
    for index, result in enumerate(arms.values()):
        scores = result.scores()
        counts = [run.summary["training_violations"] for run in result.runs]
        _draw_point(during, Estimate(np.mean(counts), min(counts), max(counts)), scores.iqm_return, index)
        _draw_point(after, scores.violation_rate, scores.iqm_return, index)
    during.set(xlabel="Violations while training, a run", ylabel="Final return")
    _count_scale(during, "x")
    after.set_xlabel("Final episodes with a violation")
    after.xaxis.set_major_formatter(PercentFormatter(1))
    _add_legend(figure, arms)
    return figure


def shield_on_and_off(arms: Arms) -> Figure:
    """Each arm's final return and violation rate, with the shield on and off."""
    figure, ((returns, violations),) = new_figure(1, 2, panel=(5.2, 1.3 + 0.4 * len(arms)), sharey=True)
    for evaluation, offset, fill in (("shield_on", -0.15, None), ("shield_off", 0.15, "white")):
        for index, result in enumerate(arms.values()):
            scores, row = result.scores(evaluation), Estimate(*[index + offset] * 3)
            _draw_point(returns, scores.iqm_return, row, index, marker="o", markerfacecolor=fill)
            _draw_point(violations, scores.violation_rate, row, index, marker="o", markerfacecolor=fill)
    returns.set_yticks(range(len(arms)), [plain_text(name) for name in arms])
    returns.set(xlabel="Final return", ylim=(len(arms) - 0.5, -0.5))
    violations.set_xlabel("Episodes with a violation")
    violations.xaxis.set_major_formatter(PercentFormatter(1))
    keys = [Line2D([], [], color="black", marker="o", ls="", mfc=fill) for fill in ("black", "white")]
    figure.legend(keys, ["Shield on", "Shield off"], loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_curves(axes: Axes, arms: Arms, curve: Callable[[Run, np.ndarray], np.ndarray]) -> None:
    for index, result in enumerate(arms.values()):
        steps, style = result.curve_steps, _style(index)
        curves = np.array([curve(run, steps) for run in result.runs])
        axes.fill_between(
            steps, curves.min(axis=0), curves.max(axis=0), color=style["color"], alpha=0.15, lw=0
        )
        axes.plot(steps, curves.mean(axis=0), **style, markevery=(2 + index % 10, 10), markersize=5)
    axes.set_xlabel("Environment steps")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _draw_point(axes: Axes, x: Estimate, y: Estimate, index: int, **style: str | None) -> None:
    x_error, y_error = (np.abs([[end.value - end.low], [end.high - end.value]]) for end in (x, y))
    axes.errorbar(x.value, y.value, y_error, x_error, **{**_style(index), "linestyle": "", **style})


def _count_scale(axes: Axes, axis: str) -> None:
    """Logarithmic, but with a place for zero."""
    largest = getattr(axes.dataLim, f"{axis}max")
    axes.set(**{f"{axis}lim": (-0.3, max(10, 2 * largest))})
    getattr(axes, f"set_{axis}scale")("symlog", linthresh=1, linscale=0.6)
    getattr(axes, f"{axis}axis").set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def _style(index: int) -> dict:
    return {
        "color": COLORS[index % len(COLORS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _LINES[index // len(COLORS) % len(_LINES)],
    }


def _add_legend(figure: Figure, arms: Arms) -> None:
    keys = [Line2D([], [], **_style(index)) for index in range(len(arms))]
    figure.legend(keys, map(plain_text, arms), loc="outside lower center", ncols=3, frameon=False)
    figure.set_figheight(figure.get_figheight() + 0.1 * max(len(arms) - 6, 0))
