"""The paper's deterministic extended Kalman filter, in steps, and the same with a sound error set."""

from numpy.typing import ArrayLike

from safeshield.declaration import checks
from safeshield.enclosures.forecast import Forecast
from safeshield.enclosures.plant import Plant
from safeshield.native import (
    Block,
    Floats,
    Record,
    address,
    array,
    call,
    kernel,
    math,
    routine,
    scratch,
)
from safeshield.observers import ellipsoid, filtering, kalman, zonotope
from safeshield.observers.base import Compiled
from safeshield.observers.filtering import Correction, FilterModel
from safeshield.observers.innovation import Innovation
from safeshield.stages.belief import Belief, Generated, Sample
from safeshield.stages.stage import Design, Stage

# A variance this far above the start's and the padding's belongs to a direction that no channel sees.
_OVER_START, _OVER_PADDING = 1e4, 1e8


class Model(FilterModel):
    weights: kalman.Weights
    contraction: float  # of the radius in a step


class State(Record):
    covariance: Floats = array("states", "states")
    radius: float  # the paper's sqrt(V)
    start_variance: float  # the largest


@kernel
def correct(
    model: Model,
    starting: int,
    innovation: Innovation,
    forecast: Forecast,
    outer: Generated,
    state: State,
    correction: Correction,
) -> None:
    """Growing P by exp(2θΔ) makes the radius contract by exp(−θΔ)."""
    size, factor, largest = len(outer.center), scratch(state.covariance), 0.0
    for i in range(size):
        largest = max(largest, forecast.padding[i] * forecast.padding[i])
    if starting:
        kalman.start_covariance(1.0, forecast.padding, state.covariance)
        ellipsoid.factorise(state.covariance, factor)
        state.radius, state.start_variance = math.sqrt(size), largest  # It reaches the box's corners.
    else:
        kalman.update_gain(model.weights, forecast, innovation, state.covariance, correction.gain)
        for i in range(size):
            ceiling = _OVER_START * state.start_variance + _OVER_PADDING * largest
            kalman.cap_variance(i, ceiling, state.covariance)
        filtering.correct(innovation, forecast.padding, outer.center, correction)
        ellipsoid.factorise(state.covariance, factor)
        state.radius = model.contraction * state.radius + ellipsoid.added_radius(factor, correction.sources)
    ellipsoid.publish(factor, state.radius, outer)


class SoundModel(Record):
    track: int  # the routine
    filter: Model
    follower: FilterModel


class SoundState(Record):
    filter: State
    belief: Belief  # the plain DEKF's


class SoundWork(Record):
    filter: filtering.Work
    follower: filtering.Work


@kernel
def observe_soundly(
    plant: Plant, model: SoundModel, sample: Sample, belief: Belief, state: SoundState, work: SoundWork
) -> None:
    """Run the DEKF, and carry a zonotope through the same gain. The two centres differ by a remainder."""
    plain, gain = state.belief, work.filter.correction
    if sample.step == 0:
        plain.audit.broken, plain.audit.lost = False, 0
    call(model.track, (plant, model.filter, sample, plain, address(state.filter), work.filter))
    call(model.track, (plant, model.follower, sample, belief, address(gain), work.follower))
    for i in range(len(belief.estimate)):
        belief.estimate[i] = plain.estimate[i]
        belief.half_widths[i] += abs(plain.estimate[i] - belief.outer.center[i])


@kernel
def follow(
    model: FilterModel,
    starting: int,
    innovation: Innovation,
    forecast: Forecast,
    outer: Generated,
    leader: Correction,
    correction: Correction,
) -> None:
    for i in range(len(outer.center)):
        for j in range(len(innovation.residual)):
            correction.gain[i, j] = leader.gain[i, j]
    zonotope.carry(starting, innovation, forecast.padding, outer, correction)


class DEKF(Compiled):
    """The deterministic extended Kalman filter of Agrawal and Panagou, with the ellipsoid eᵀP⁻¹e ≤ V(t).

    V leaves out the linearisation remainder, so that set is not guaranteed and never certifies.

    Args:
        rate: θ, in 1/s.
        process: Q over the square of what the disturbance adds in a step: a number, or one a state.
        sensor: R over the squared noise bound: a number, or one a channel.
        sound: Keep the gain and the estimate, but replace the ellipsoid by a zonotope that bounds the
            remainder too. That set is guaranteed.

    >>> DEKF().guaranteed, DEKF(sound=True).guaranteed
    (False, True)
    """

    def __init__(
        self, rate: float = 3.0, process: ArrayLike = 1.0, sensor: ArrayLike = 1.0, sound: bool = False
    ) -> None:
        self.rate = checks.number("rate", rate, positive=True)
        self.process, self.sensor = process, sensor
        self.sound = checks.flag("sound", sound)

    @property
    def guaranteed(self) -> bool:  # type: ignore[override]
        return self.sound

    @property
    def input_to_state_stable(self) -> bool:  # type: ignore[override]
        return self.sound

    def build(self, design: Design, plant: Block[Plant]) -> Stage:
        system, sizes = design.system, plant.sizes
        model = Block(Model, sizes)
        weights, model.first.contraction = model.first.weights, math.exp(-self.rate * system.dt)
        weights.growth = model.first.contraction**-2
        weights.process[:] = checks.vector("process", self.process, len(system.states), minimum=0)
        weights.sensor[:] = checks.vector("sensor", self.sensor, len(system.measurement), minimum=0)
        plain = filtering.stage(model, correct, State)
        if not self.sound:
            return plain
        both = Block(SoundModel, sizes)
        both.first.track, both.first.filter = plain.routine.address, model.first
        both.first.follower.guaranteed, both.first.follower.corrector = True, routine(follow, sizes).address
        return Stage(routine(observe_soundly, sizes), both, Block(SoundState, sizes), Block(SoundWork, sizes))
