"""Mistakes in a shield's design, caught when it is made."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from safeshield.approaches.base import Approach
from safeshield.barriers import Barrier
from safeshield.declaration import symbolic
from safeshield.enclosures.probe import Probe
from safeshield.observers import Observer
from safeshield.stages.stage import Design
from safeshield.system import SINGLE, System

MOST_BARRIERS = 2000
_NOTICEABLE = 0.05  # of a state's first uncertainty


def check_barriers(system: System, barriers: Any) -> tuple[Barrier, ...]:
    """The barriers, flattened, each of which the system's inputs can move."""
    result = tuple(_flattened(barriers))
    if not 1 <= len(result) <= MOST_BARRIERS:
        raise ValueError(f"There are {len(result)} barriers; from 1 to {MOST_BARRIERS} are supported.")
    for barrier in result:
        if not isinstance(barrier, Barrier):
            raise ValueError(f"barriers must be Barrier objects, not {barrier!r}. Wrap it in Barrier(h).")
        barrier._degree(system)
    moving = [{symbol for group, _ in barrier._motion for symbol in group} for barrier in result]
    everywhere = set().union(*moving)
    for barrier, own in zip(result, moving, strict=True):
        for symbol in (everywhere & barrier.parameters.keys()) - own:
            raise ValueError(
                f'{symbol} moves in one barrier but not in "{barrier.name}". Give its top speed there too.'
            )
    return result


def _flattened(barriers: Any) -> Iterator[Any]:
    if isinstance(barriers, list | tuple | Iterator):
        for item in barriers:
            yield from _flattened(item)
    else:
        yield barriers


def require_affine(system: System, approach: Any) -> None:
    """Refuse dynamics that are not affine in the input."""
    for i, j in system.structure.curved_inputs:
        symbol = system.inputs[j]
        raise ValueError(
            f"approach={approach!r} needs dynamics that are affine in the input, and these are not affine in "
            f'{symbol}: d{system.states[i]}/dt = {system.dynamics[i]}. Use approach="predictive" with plain '
            f"constraints. Or make the nonlinear term the input, or {symbol} a state and its rate the input."
        )


def require_served(design: Design, approach: Approach) -> None:
    """Refuse a feature of the system that the approach's proof, or a user's observer, does not cover."""
    features, observer = design.system.features_in_use, design.observer
    for name in sorted(features - approach.serves) if approach.proves else ():
        raise ValueError(
            f"approach={design.approach!r} has no proof for this system with {name}. Use approach=2, with "
            "barriers built from the constraints."
        )
    in_python = type(observer).build is Observer.build
    if "sensor_delay" in features and in_python and not observer.handles_sensor_delay:
        raise ValueError(
            f"{type(observer).__name__} would take a late channel for a prompt one. Use "
            'observer="membership". Or let its update allow for system.sensor_delay, and give it '
            "handles_sensor_delay = True."
        )


def check_precision(system: System) -> None:
    """Warn of a state so far from 0 that to allow for its rounding costs room, or was given up."""
    if system.precision == "double":
        return
    jumps = 2 * SINGLE * np.abs(system.start.center)
    noticeable = _NOTICEABLE * system._resolution
    for i in np.flatnonzero((jumps > noticeable) & (noticeable > 0))[:1]:
        where = f"The state {system.states[i]} starts at {system.start.center[i]:g}, where float32"
        if system.state_rounding:
            message = (
                f"{where} may move it by {jumps[i]:.2g} in every period, and the shield keeps room for that. "
                "Measure it from a nearer origin, or if the plant rounds nothing to float32, give the System "
                'precision="double".'
            )
        else:
            message = (
                f"{where} is too coarse to tell the states of the start set apart. So the plant is taken not "
                'to keep its state in float32. Give the System precision="double" if that is right, or '
                'precision="single" if it is not.'
            )
        warnings.warn(message, stacklevel=3)


def check_observable(system: System, probe: Probe) -> None:
    """Refuse a state whose error neither shows in a measurement nor dies out, at any of a few points."""
    size = len(system.states)
    seen = np.zeros((0, size))
    for state, slopes, rows in probe.samples():
        if not (np.isfinite(slopes).all() and np.isfinite(rows).all()):
            part = "measurement" if np.isfinite(slopes).all() else "dynamics"
            warnings.warn(
                f"There is a singularity in the {part} at {symbolic.describe(system.states, state)}, where "
                "episodes start, so steps may never be certified. Look for a division by 0, or a sqrt or log "
                "at 0 or below; write a norm as sqrt(x**2 + y**2 + small**2).",
                stacklevel=3,
            )
            return
        for _ in range(size):
            rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-9)
            seen, rows = np.vstack([seen, rows]), rows @ slopes
    _, strengths, directions = np.linalg.svd(seen)
    hidden = directions[np.count_nonzero(strengths > 1e-8) :]
    if len(hidden) and np.linalg.eigvals(hidden @ slopes @ hidden.T).real.max() > -1e-6:
        names = [
            str(s) for s, part in zip(system.states, np.abs(hidden).max(axis=0), strict=True) if part > 1e-4
        ]
        raise ValueError(
            f"The state {', '.join(names)} is unobservable from the measurement {list(system.measurement)}, "
            "so its error has no bound. Add a channel that depends on it, or leave it out of the model."
        )
