"""How many generators a zonotope needs for a system.

It keeps a chain of generators for each source of error, and boxes what merging two of them leaves over. Where
many states are coupled, the error's dynamics magnify that box, and a short chain makes the set wide or lets
it grow for ever. No proof rests on the length.
"""

import numpy as np

from safeshield.bounds.intervals import PAD
from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.probe import Linearisation
from safeshield.native import Block, Record, Sizes, address, routine
from safeshield.observers import zonotope
from safeshield.observers.filtering import Correction
from safeshield.observers.innovation import Innovation
from safeshield.stages.belief import Generated

_LENGTHS = (6, 12, 24, 48)
_WIDER = 1.3  # than the exact set of the same gain, at most
_DOUBLINGS = 8  # The trial lasts 2 to this power steps, which is many times the filter's memory.


class _Trial(Record):
    model: zonotope.Model
    innovation: Innovation
    forecast: Forecast
    outer: Generated
    state: zonotope.State
    correction: Correction


def generators_needed(linear: Linearisation, sizes: Sizes) -> int:
    """The fewest that keep the set near the exact one, on the system's linearisation."""
    counts = [length * sizes["sources"] for length in _LENGTHS]
    with np.errstate(all="ignore"):
        enough = (n for n in counts[:-1] if not _widening(linear, {**sizes, "generators": n}) > _WIDER)
        return next(enough, counts[-1])


def _widening(linear: Linearisation, sizes: Sizes) -> float:
    """The largest ratio of the zonotope's half-widths to the exact ones. NaN if those are undefined."""
    trial, correct = Block(_Trial, sizes).first, routine(zonotope.correct, sizes).run
    model, *others = (address(getattr(trial, name)) for name in _Trial.__annotations__)
    zonotope.set_weights(trial.model)
    trial.forecast.matrix[:], trial.innovation.matrix[:] = linear.transition, linear.sensor
    trial.innovation.residual_bound[:], trial.innovation.usable[:] = linear.noise + PAD, True
    outer, padding, push = trial.outer, trial.forecast.padding, linear.disturbance + PAD
    for step in range(2**_DOUBLINGS):
        outer.generators[:], padding[:] = linear.transition @ outer.generators, push
        outer.half_widths[:] = np.abs(outer.generators).sum(axis=1) + push
        correct(model, int(step == 0), *others)

    closed = trial.correction.closed
    exact = np.hstack([closed * push, trial.correction.gain * trial.innovation.residual_bound])
    power = closed @ linear.transition
    for _ in range(_DOUBLINGS):
        exact, power = np.hstack([exact, power @ exact]), power @ power
    return float(np.max(outer.half_widths / np.abs(exact).sum(axis=1)))
