"""Reading from a model how a wheeled robot drives and turns. Only caution rests on this, not safety."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from safeshield.declaration import symbolic
from safeshield.system import System

_HEADINGS = np.arange(8) * np.pi / 4  # at which the model is sampled
_OTHERWISE = 'Give the constraint as it is to a shield with approach="predictive".'


class Control(NamedTuple):
    """The forward speed or the turn rate, and what the inputs do to it.

    If they act through its derivative, `least` and `most` are accelerations.
    """

    rate: sp.Expr
    direct: bool  # the inputs set the rate itself
    direction: np.ndarray  # the input that changes it, or its derivative, by 1, and leaves the other alone
    least: float  # what the limits allow along that direction
    most: float
    damping: float  # 1/s
    disturbance: float  # the most that d adds, in the same unit as `most`

    @property
    def spare(self) -> float:
        """What is left in the weaker direction after the worst disturbance."""
        return min(-self.least, self.most) - self.disturbance


class Drive(NamedTuple):
    """A robot that moves along its heading, and can stop and turn on the spot."""

    speed: Control
    turn: Control
    slip: float  # m/s: the fastest that it moves while it is told to stand still
    half_track: float  # m: how much of each input's drive must cancel in a turn on the spot; 0 if none
    noise: float  # m: of the channels that read its position


@functools.lru_cache(maxsize=16)
def read_drive(system: System, x: sp.Symbol, y: sp.Symbol, heading: sp.Expr) -> Drive:
    """It refuses any other kind of vehicle."""
    structure, (angle,) = system.structure, heading.free_symbols
    gradient = symbolic.jacobian([x, y, heading], system.states)
    rates, pushes = gradient * system.dynamics, gradient * system.disturbance_gain
    at_rest = {symbol: sp.Integer(0) for symbol in {*system.states, *system.inputs} - {x, y, angle}}
    drift = rates[:2, 0].xreplace(at_rest)
    velocity, (east,) = rates[:2, 0] - drift, sp.solve(heading, angle)
    speed, turn = velocity[0].subs(angle, east), rates[2]

    def sampled(expression: Any) -> np.ndarray:
        return _sample(system, angle, expression)

    if not np.allclose(sampled(velocity - speed * sp.Matrix([sp.cos(heading), sp.sin(heading)])), 0):
        raise ValueError(
            f"steering needs a robot that moves along (cos({heading}), sin({heading})), but d{x}/dt = "
            f"{rates[0]} and d{y}/dt = {rates[1]}. Give the heading anticlockwise from the {x} axis, as "
            "pi/2 - bearing is for a compass bearing, and put sideways slip into the disturbance. A robot "
            "that can move sideways needs no steering: use the constraint itself, or braking(...)."
        )
    driven = [
        r if r.has(*system.inputs) else (structure.gradient(r) * system.dynamics)[0] for r in (speed, turn)
    ]
    gains = sampled(symbolic.jacobian(driven, system.inputs))
    if any(np.linalg.matrix_rank(gain) < 2 for gain in gains):
        raise ValueError(
            "steering needs a robot that can stop and turn on the spot, with inputs that set its speed and "
            f"its turn rate, or their derivatives. This one has the speed {speed} and the turn rate {turn}. "
            + _OTHERWISE
        )

    def control(rate: sp.Expr, acted_on: sp.Expr, direction: np.ndarray, push: sp.Expr) -> Control:
        direct, damping = acted_on == rate, 0.0
        if not direct:
            slopes, decay = sampled(sp.Matrix([structure.gradient(rate), structure.gradient(acted_on)]))[0]
            damping = max(0.0, -float(decay @ slopes / (slopes @ slopes)))
            push = structure.worst_disturbance(structure.gradient(rate) * system.disturbance_gain)
        return Control(rate, direct, direction, *_reach(system, direction), damping, sampled(push).max())

    forward, left = np.linalg.pinv(gains.mean(axis=0)).T
    along = (sp.Matrix([[np.cos(a), np.sin(a)]]) for a in _HEADINGS)
    slip = sampled([(n * drift)[0] + structure.worst_disturbance(n * pushes[:2, :]) for n in along]).max()
    placing = [j for j, channel in enumerate(system.measurement) if channel.has(x, y)]
    noise = (np.abs(sampled(system.noise_gain)) @ system.noise_bound)[:, placing].max(initial=0)
    drive = Drive(
        control(speed, driven[0], forward, sp.Integer(0)),
        control(turn, driven[1], left, structure.worst_disturbance(pushes[2, :])),
        float(slip),
        float(np.abs(gains.mean(axis=0)[0]) @ np.abs(left)),
        float(noise),
    )
    _require_authority(system, drive)
    return drive


def _require_authority(system: System, drive: Drive) -> None:
    speed, turn, (low, high) = drive.speed, drive.turn, system.input_limits
    if not np.isfinite([speed.least, speed.most, turn.least, turn.most]).all():
        raise ValueError("steering sizes its margin by what the robot can do. Give the system input_limits.")
    stops = speed.direct or speed.damping > 0 or speed.spare > 0
    if (low > 0).any() or (high < 0).any() or not stops or speed.most <= 0 or turn.spare <= 0:
        raise ValueError(
            "steering needs a robot that can drive forwards, stop, and turn on the spot in both directions "
            f"against the disturbance. The input limits {low.tolist()} to {high.tolist()} do not allow that. "
            + _OTHERWISE
        )


def _reach(system: System, direction: np.ndarray) -> tuple[float, float]:
    """The least and the largest multiple of an input that lie within the limits."""
    used = np.abs(direction) > 1e-9 * np.abs(direction).max()
    ends = np.array(system.input_limits)[:, used] / direction[used]
    return float(ends.min(axis=0).max()), float(ends.max(axis=0).min())


def _sample(system: System, angle: sp.Symbol, expression: Any) -> np.ndarray:
    """A matrix's values at each heading and each end of the parameters' ranges: at rest, and on the move."""
    symbols = [*system.states, *system.inputs, *system.constants]
    plain = [sp.Dummy() for _ in symbols]
    matrix = sp.Matrix(expression if np.iterable(expression) or expression.is_Matrix else [expression])
    function = sp.lambdify(plain, matrix.xreplace(dict(zip(symbols, plain, strict=True))))
    moving, values = len(system.states) + len(system.inputs), []
    for share, heading, end in itertools.product((0.0, 1.0), _HEADINGS, (np.min, np.max)):
        point = share * np.linspace(0.3, 0.7, moving)
        point[system.states.index(angle)] = heading
        values.append(function(*point, *map(end, system.constants.values())))
    return np.array(values, float)
