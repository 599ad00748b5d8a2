"""What a header says of the shield that it was made from."""

import textwrap
from typing import Any

import numpy as np
import sympy as sp

from safeshield.export.translator import text
from safeshield.stages.stage import Design

_LONGEST = 400  # parts of an expression that is written out


def describe(design: Design) -> str:
    """Lines for a block comment."""
    system, approach = design.system, design.approach
    facts: list[tuple[str, Any]] = [
        ("Approach", approach if isinstance(approach, int | str) else type(approach).__name__),
        ("Observer", design.observer if type(design.observer).__repr__ is not object.__repr__ else "own"),
        (
            "Period",
            f"{system.dt!r} s, {system.integrator}, delay {system.delay}, {system.precision} precision",
        ),
        ("States", ", ".join(map(str, system.states))),
        ("Inputs", ", ".join(map(str, system.inputs))),
        *((f"d {x} / dt", _short(rate)) for x, rate in zip(system.states, system.dynamics, strict=True)),
        *((f"Channel {j}", _short(channel)) for j, channel in enumerate(system.measurement)),
        ("Angles", ", ".join(map(str, system.angles))),
        ("Parameters", _values(system.parameters)),
        ("Input limits", " to ".join(map(_numbers, system.input_limits))),
        ("Reference input", _numbers(system.reference_input)),
        ("Noise bound", f"{_numbers(system.noise_bound)}, with gain {_short(system.noise_gain)}"),
        ("Gaussian noise", system.gaussian or ""),
        (
            "Disturbance bound",
            f"{_numbers(system.disturbance_bound)}, with gain {_short(system.disturbance_gain)}",
        ),
        ("Start", f"{_numbers(system.start.center)} +- {_numbers(system.start.half_widths)}"),
        ("Input choices", "" if system.input_choices is None else _numbers(system.input_choices)),
        ("Input rate limits", _numbers(system.input_rate_limits)),
        ("Input constraints", ", ".join(map(str, system.input_constraints))),
        ("Sensor timing", f"delay {_numbers(system.sensor_delay)}, period {_numbers(system.sensor_period)}"),
    ]
    for j, barrier in enumerate(design.barriers):
        values = _values({**barrier.parameters, "alpha": barrier.alpha})
        facts.append((f"Barrier {j}", f'"{barrier.name}": {_short(barrier.h)} >= 0, with {values}'))
    lines = [text.comment(f"{label + ':':<19} {fact}") for label, fact in facts if fact != ""]
    wrap = textwrap.TextWrapper(110, initial_indent=" * ", subsequent_indent=" *" + " " * 21)
    return "\n".join(map(wrap.fill, lines))


def _short(expression: Any) -> str:
    for count, _ in enumerate(sp.preorder_traversal(expression)):
        if count > _LONGEST:
            return "(too long to show)"
    return str(expression.tolist() if expression.is_Matrix else expression)


def _numbers(values: Any) -> str:
    return str(np.asarray(values).tolist())


def _values(parameters: Any) -> str:
    return ", ".join(f"{symbol} = {value}" for symbol, value in parameters.items())
