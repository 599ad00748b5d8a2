"""The compiled planner and checker, driven from Python: a design tries the code that will run."""

from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive.nonlinear.design.tables import Problem, lay_out
from safeshield.approaches.predictive.nonlinear.online import checker, gains, period, search, stage, taylor
from safeshield.approaches.predictive.nonlinear.online.records import State
from safeshield.native import Block, address, items, raw, routine

LONGEST_HORIZON = 200
LONGEST_MEMORY = 2000
_LARGE = 2000  # multiplications a block: a model that needs more is rehearsed and tuned less


class Sample(NamedTuple):
    """A path on which to try a tracker. One of a single knot is a state of rest."""

    knots: np.ndarray
    faces: np.ndarray
    share: float = 1.0  # of the declared noise and disturbance bounds, at which to try it


class Bench:
    """One env's records. The arrays are NumPy's views of the draft plan, a row for each knot."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.block = lay_out(problem, LONGEST_HORIZON, LONGEST_MEMORY)
        stage.link(self.block)
        sizes = self.block.sizes
        self._blocks = Block(State, sizes), Block(search.Work, sizes)
        self.model, self.state, self.work = self.block.first, self._blocks[0].first, self._blocks[1].first
        self.question, self.tube = self.work.question, self.state.draft.tube
        self.question.trusted = True
        items(self.question.parameters)[:] = problem.parameters
        self.steered, self.size = sizes["steered"], sizes["augmented"]
        self.block_work = 3 * self.size**2 * sizes["columns"]  # multiplications to move a block by a period
        self.is_large = self.block_work > _LARGE
        self.knots, self.widths = raw(self.state.draft.path.knots), raw(self.tube.widths)
        self.faces = raw(self.state.draft.path.faces).reshape(len(self.knots), -1)
        self.margins = raw(self.tube.margins).reshape(self.faces.shape)
        self.error_box = np.zeros(self.size)  # the half-widths that an observer is taken to give
        self.pulse = np.zeros((1, self.size))  # as in a `Guess`
        self.units = np.ones(self.size)  # likewise
        self.caution = 0.0  # the weight of the remainder in a tracker's cost
        self._share = 1.0
        self.input_limits = raw(self.model.input_limits)
        kernels = period.linearise, gains.choose_gains, checker.check, search.seek
        self._linearise, self._choose_gains, self._check, self._seek = (
            routine(k, sizes).run for k in kernels
        )
        self._asked = address(self.model), address(self.question)
        self._path = address(self.state.draft.path)

    def _set_share(self, share: float) -> None:
        """Take this share of the declared noise and disturbance bounds."""
        if share == self._share:
            return
        self._share = share
        first = self.steered + self.problem.sizes["inputs"]
        pushes = slice(first, first + self.problem.disturbances)
        self.model.spreads[pushes] = share * np.array(self.problem.fields["spreads"][pushes])
        tape = raw(self.model.reading_tape)
        tape[:] = self.problem.fields["reading_tape"]
        tape["alpha"][tape["operation"] == taylor.CONSTANT] *= share

    def stand(self, point: np.ndarray, steps: int = 0) -> Sample:
        """The path whose every knot is this (X, u)."""
        self.knots["point"][: steps + 1] = point
        self.knots["bias"][: steps + 1] = 0.0
        self.knots["middle"][: steps + 1] = point[: self.steered]
        for k in range(steps + 1):
            self._linearise(*self._asked, k, address(self.work.planner.expansion), self._path)
        return Sample(self.knots[: steps + 1].copy(), self.faces[: steps + 1].copy())

    def check(self, sample: Sample) -> None:
        """Choose the gains for a path by the model's weights, and derive its tube."""
        self._set_share(sample.share)
        self.model.steps = steps = len(sample.knots) - 1
        self.knots[: steps + 1], self.faces[: steps + 1] = sample.knots, sample.faces
        self.question.half_widths[:] = sample.share * self.error_box
        self.state.draft.path.rest_cost[0, 0] = np.nan
        self._choose_gains(*self._asked, address(self.work.gains), self._path)
        self._check(*self._asked, self._path, address(self.work.checker), address(self.tube))

    def seek(self) -> None:
        """Answer `question`, as the shield does each period."""
        self._set_share(1.0)
        self._seek(self._asked[0], address(self.state), address(self.work))
