"""Search the simulated Crazyflie for the flights with the largest model error, and log them.

Random bang-bang flight misses the worst timing of commands and noise. A learning agent might not.
"""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from safeshield import sets
from safeshield_agents.data.calibration.residuals import SETTLING
from safeshield_envs.crazyflie import CrazyflieEnv

_STEPS = 48
_SURVIVORS = 8
_FLIP_CHANCES = (0.02, 0.05, 0.15, 0.4)  # a step
_EDIT_LENGTHS = (1, 1, 2, 4, 10, 30)  # steps
_OPEN_SKY = {  # Nothing is within reach, so no flight ends early.
    "x_limits": (-100, 100),
    "y_limits": (-100, 100),
    "z_limits": (0, 100),
    "start": sets.Box([0, 0, 50, 0, 0, 0], 0),
}


def log_worst_flights(
    path: str | os.PathLike[str], trials: int = 10_000, seed: int = 0, **options: Any
) -> None:
    """Try `trials` flights for each axis, and write the worst to a new log for `safeshield calibrate`.

    `options` are the env's, such as `motor_lag`. A trial takes a few milliseconds.
    """
    rng = np.random.default_rng(seed)
    options = {"bounds": 0} | _OPEN_SKY | options  # No shield flies here, so its bound is immaterial.
    with _Rig(log=path, **options) as logged, _Rig(**options) as rig:
        settling = int(np.ceil(SETTLING * rig.command_lag / rig.system.dt))
        for axis in range(3):
            for script in _climb(rig, axis, trials, rng):
                logged.fly(np.pad(script, ((settling, 1), (0, 0))), axis)


class _Rig(CrazyflieEnv):
    """Flies a script: a row a step, of three commands, the wind along one axis, and the noise."""

    _row: np.ndarray
    _gust: np.ndarray

    def __init__(self, **options: Any) -> None:
        super().__init__(noise=lambda *_: self._row[4:], disturbance=lambda *_: self._gust, **options)
        self.columns = 4 + self.noise_size

    def fly(self, script: np.ndarray, axis: int) -> float:
        """The largest model error along `axis`."""
        self._row, self._gust = np.zeros(self.columns), np.zeros(3)
        self.reset(seed=0)
        worst = 0.0
        for self._row in script:
            self._gust[axis] = self._row[3]
            self.step(self._row[:3])
            worst = max(worst, self.model_error[axis])
        return worst


def _climb(rig: _Rig, axis: int, trials: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Keep the worst of some random scripts, then edit each for as long as that makes it worse."""
    drawn = [_random_script(rig.columns, rng) for _ in range(max(trials // 10, _SURVIVORS))]
    ranked = sorted(((rig.fly(script, axis), script) for script in drawn), key=lambda pair: -pair[0])
    survivors = ranked[:_SURVIVORS]
    for trial in range(trials - len(drawn)):
        record, script = survivors[trial % _SURVIVORS]
        edited = _edited(script, rng)
        error = rig.fly(edited, axis)
        if error >= record:
            survivors[trial % _SURVIVORS] = error, edited
    return [script for _, script in survivors]


def _random_script(columns: int, rng: np.random.Generator) -> np.ndarray:
    flips = rng.random((_STEPS, columns)) < rng.choice(_FLIP_CHANCES, columns)
    return rng.choice([-1.0, 1.0], columns) * (-1.0) ** flips.cumsum(axis=0)


def _edited(script: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A copy with one or two runs of entries set to an extreme. Half of the edits go to the commands."""
    edited = script.copy()
    for _ in range(rng.integers(1, 3)):
        first, column = rng.integers(_STEPS), rng.integers(3 if rng.random() < 0.5 else script.shape[1])
        edited[first : first + rng.choice(_EDIT_LENGTHS), column] = rng.choice([-1.0, 1.0])
    return edited
