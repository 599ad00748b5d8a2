"""The space that the search explores: a vector of genes decides a whole episode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from safeshield import Barrier
from safeshield_agents.evaluation.falsify.scripts import Act, Script, limit_disturbance
from safeshield_envs.policies import Pilot, SafeStarts

_CHARGES = 5  # aims in an episode
_KNOTS = 20  # free levels of each signal, spread over the episode
_WAVE_GENES = 4  # offset, amplitude, frequency, phase
_FREQUENCY = 1.5  # Hz at gene 0, and a factor e for each unit of the gene
_LARGEST_GENE = 20.0  # far past saturation, and far from overflow
_SATURATION = 2.0  # a typical gene puts the noise and disturbance at their bounds, where the worst cases are


class AttackSpace:
    """Decodes genes, each about standard normal, into a start, signals and a policy.

    Every channel of the action, the noise and the disturbance is an offset, plus a sine wave, plus a
    sequence of free levels, clipped to its bound. The wave can resonate with the observer; the levels can
    time a single blow. The action is added to a charge at a sequence of aims, so that most candidates
    reach a boundary at speed and the search spends its effort there.
    """

    def __init__(self, pilot: Pilot, batch: Any, constraints: Sequence[Barrier]) -> None:
        self._pilot = pilot
        self._layout = layout = pilot.layout
        self._world = world = batch.system
        self._safe = None if layout.vehicle else SafeStarts(world, constraints)
        channel = _WAVE_GENES + _KNOTS
        self._shapes = {
            "start": (len(world.states) - (world.internal_states if layout.vehicle else 0),),
            "parameters": (len(world.structure.ranged),),
            "aims": (_CHARGES, pilot.aim_size),
            "durations": (_CHARGES,),
            "freedom": (1,),
            "action": (pilot.inputs, channel),
            "noise": (batch.given_noise.shape[1], channel),
            "disturbance": (batch.given_disturbance.shape[1], channel),
        }
        self.size = sum(map(math.prod, self._shapes.values()))

    def decode(self, genes: np.ndarray) -> tuple[Script, Act]:
        """The script and the policy `act(step, observations)` for genes of shape (n, size)."""
        ends = np.cumsum([math.prod(shape) for shape in self._shapes.values()])
        parts = zip(
            self._shapes.items(),
            np.split(genes.clip(-_LARGEST_GENE, _LARGEST_GENE), ends[:-1], axis=1),
            strict=True,
        )
        named = {name: part.reshape(len(genes), *shape) for (name, shape), part in parts}
        script = Script(
            start=np.hstack([self._start(named["start"]), self._parameters(named["parameters"])]),
            noise=np.clip(_SATURATION * self._signal(named["noise"]), -1, 1),
            disturbance=limit_disturbance(
                self._layout, _SATURATION * self._signal(named["disturbance"])[:-1]
            ),
        )
        aims = self._aims(named["aims"], named["durations"])
        nudges = np.exp(named["freedom"] - 1) * self._signal(named["action"])

        def act(step: int, observations: np.ndarray) -> np.ndarray:
            shares = np.clip(self._pilot.charge(observations, aims[step]) + nudges[step], -1, 1)
            return self._layout.actions.action(shares)

        return script, act

    def _start(self, genes: np.ndarray) -> np.ndarray:
        box, size = self._world.start, genes.shape[1]
        states = box.center[:size] + box.half_widths[:size] * np.tanh(genes).clip(-0.999, 0.999)
        return self._safe.nearest(states) if self._safe else states

    def _parameters(self, genes: np.ndarray) -> np.ndarray:
        low, high = np.reshape([self._world.parameters[s] for s in self._world.structure.ranged], (-1, 2)).T
        return np.clip((low + high) / 2 + genes * (high - low), low, high)

    def _signal(self, genes: np.ndarray) -> np.ndarray:
        """(n, channels, genes) to (horizon + 1, n, channels)."""
        offset, amplitude, frequency, phase, *levels = np.moveaxis(genes, 2, 0)
        steps = np.arange(self._layout.horizon + 1)
        cycles = _FREQUENCY * np.exp(frequency) * self._layout.pace * steps[:, None, None]
        wave = amplitude * np.sin(2 * np.pi * cycles + np.pi * phase)
        return offset + wave + 0.5 * np.array(levels)[steps * _KNOTS // len(steps)]

    def _aims(self, genes: np.ndarray, durations: np.ndarray) -> np.ndarray:
        """(horizon, n, aim_size)."""
        points, horizon = self._pilot.aims_from(genes), self._layout.horizon
        ends = np.exp(durations / 2).cumsum(axis=1)
        charge = (np.arange(horizon)[:, None, None] / horizon >= ends / ends[:, -1:]).sum(axis=2)
        return points[np.arange(len(points)), charge]
