"""What to try for a shield that fails. No rule says which way a number should move, so changes are flown."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from safeshield import Shield, Status, observers
from safeshield_agents.evaluation.check import softness
from safeshield_agents.evaluation.check.findings import Check
from safeshield_agents.evaluation.check.flights import Course, Flight
from safeshield_envs.policies import plain_constraints

_EPISODES = 40  # for each change
_MOST_NAMES, _SHOWN = 5, 3
_TUNE = (
    "Search all the barriers' numbers at once, with safeshield_agents.tune. Or give plain constraints to "
    'approach="predictive", which needs no tuning and is never infeasible once it has a plan.'
)

Change = tuple[str, Callable[[], dict[str, Any]]]
"""What to call it, and the arguments of `Shield` that it replaces."""


def advise(shield: Shield, course: Course, flights: Sequence[Flight], found: Check, seed: int) -> list[str]:
    """Sentences, the most promising first. `found` sums up `flights`."""
    tunable = found.summary.claims and shield.approach != "predictive"
    too_soft = softness.oversized(shield, flights) if tunable else []
    sentences = [] if found.passed else _mend(shield, course, found, seed)
    if too_soft:
        sentence, enough = _rescale(shield, course, flights, too_soft, seed)
        sentences.insert(0 if enough else -1, sentence)
    return sentences


def _rescale(
    shield: Shield, course: Course, flights: Sequence[Flight], too_soft: list[softness.Oversized], seed: int
) -> tuple[str, bool]:
    """A sentence on the softness that is out of scale and the best value tried, and whether that passes."""
    worst = max(too_soft, key=lambda each: each.softness / each.stopping_speed)
    cause = (
        f'The softness of "{worst.name}" is {worst.softness:g}, above the speed from which the plant could '
        f"stop in all the room that it had ({worst.stopping_speed:.2g}), so the shield holds it back."
    )
    episodes = sum(len(flight.recording.seeds) for flight in flights)
    tried = []
    for label, change in softness.smaller_values(shield, too_soft):
        with warnings.catch_warnings(action="ignore"):
            candidate = Shield(**shield.design._asdict() | change)
            flown = list(course.fly(candidate, episodes, seed))
        result = Check.of(candidate, flown)
        tried.append((label, result, softness.fastest_approach(candidate, flown, too_soft)))
        if result.passed:
            break
    label, result, speed = min(tried, key=lambda each: _badness(each[1]))
    before = softness.fastest_approach(shield, flights, too_soft)
    further = "" if result.passed else " Go on from there, and search it together with the deceleration."
    return (
        f"{cause} {label}. That gave {result.headline}, and a fastest approach of {speed:.2g} in place of "
        f"{before:.2g}.{further}"
    ), result.passed


def _badness(result: Check) -> float:
    """An unsafe episode in a hundred weighs as much as a tenth of the steps uncertified."""
    return 10 * result.summary.violation_rate.value + result.summary.uncertified_rate


def _mend(shield: Shield, course: Course, found: Check, seed: int) -> list[str]:
    if not found.summary.claims:
        return [Status.NO_CLAIM.remedy]
    if not found.troubles:
        return ["Give each constraint that was broken a barrier."]
    worst = found.troubles[0]
    if worst.status >= Status.BOUNDS_BROKEN or shield.approach == "predictive" or not shield.fleet.compiled:
        return [worst.status.remedy]
    early = worst.status == Status.NOT_INSIDE and worst.time == 0
    return [*[worst.status.remedy] * early, *_helpful_changes(shield, course, found, seed), _TUNE]


def _helpful_changes(shield: Shield, course: Course, found: Check, seed: int) -> list[str]:
    def fly(candidate: Shield) -> Check:
        return Check.of(
            candidate, list(course.fly(candidate, min(_EPISODES, found.summary.episodes), seed, noises=1))
        )

    before, results = fly(shield), {}
    for label, change in (*_barrier_changes(shield, found), *_plant_changes(shield, found)):
        try:
            with warnings.catch_warnings(action="ignore"):
                results[label] = fly(Shield(**shield.design._asdict() | change()))
        except ValueError:  # such as an alpha above 1/dt
            continue
    helpful = sorted(
        (k for k in results if _badness(results[k]) < _badness(before) / 2),
        key=lambda k: _badness(results[k]),
    )
    free = [label for label in helpful if label.startswith(("Multiply", "Use"))][:_SHOWN]
    return [
        f"{label}. That gave {results[label].headline}."
        for label in helpful
        if label in free or label in helpful[:_SHOWN]
    ]


def _barrier_changes(shield: Shield, found: Check) -> Iterator[Change]:
    """Halve and double the free numbers of the barriers at fault, and try the tighter observer.

    A softness goes further: it has the unit of a speed, so its default may be far off.
    """
    blamed, names = {name for trouble in found.troubles[:3] for name in trouble.limiting}, Counter[str]()
    for barrier in shield.barriers:
        fixed = {str(s) for h in plain_constraints(shield.system, barrier) for s in h.free_symbols}
        if barrier.name in blamed:
            names.update(name for name in barrier.values if name not in {*fixed, "weight", "speed"})

    def scaled(name: str, factor: float) -> dict[str, Any]:
        barriers = [
            each.with_values(**{name: factor * each.values[name]}) if name in each.values else each
            for each in shield.barriers
        ]
        return {"barriers": barriers}

    for name, _ in names.most_common(_MOST_NAMES):
        for factor in (0.125, 0.5, 2.0, 8.0) if name == "softness" else (0.5, 2.0):
            yield f"Multiply each barrier's {name} by {factor:g}", partial(scaled, name, factor)
    if not isinstance(shield.observer, observers.Membership):
        yield 'Use observer="membership"', lambda: {"observer": "membership"}


def _plant_changes(shield: Shield, found: Check) -> Iterator[Change]:
    """What a stronger or a quieter plant would give."""
    system = shield.system

    def replaced(**changes: Any) -> Callable[[], dict[str, Any]]:
        return lambda: {"system": system.replace(**changes)}

    saturated = {name for trouble in found.troubles[:3] for name in trouble.saturated}
    for index, symbol in enumerate(system.inputs):
        if str(symbol) not in saturated:
            continue
        if system.input_choices is None:
            low, high = limits = np.array(system.input_limits)
            low[index] = min(low[index], 2 * low[index])
            high[index] = max(high[index], 2 * high[index])
            yield f"If the plant allows, double the limits of {symbol}", replaced(input_limits=limits)
        else:
            choices = np.array(system.input_choices)
            choices[:, index] *= 2
            stronger = replaced(
                input_choices=choices, input_limits=(choices.min(axis=0), choices.max(axis=0))
            )
            yield f"If the plant allows, double {symbol} in every choice", stronger
    better_parts = {
        "input_rate_limits": ("double", 2 * system.input_rate_limits),
        "sensor_delay": ("halve", system.sensor_delay // 2),
        "sensor_period": ("halve", np.maximum(system.sensor_period // 2, 1)),
    }
    for name, (verb, value) in better_parts.items():
        if not np.array_equal(value, getattr(system, name)):
            yield f"If the plant allows, {verb} {name}", replaced(**{name: value})
    for name in ("noise_bound", "disturbance_bound"):
        if np.any(bound := getattr(system, name)):
            yield f"If the plant allows, halve {name}", replaced(**{name: bound / 2})
