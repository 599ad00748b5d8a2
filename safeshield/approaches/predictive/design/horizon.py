"""Choose how many steps a plan lasts: as few as allow nearly every state that a longer plan would."""

import numpy as np
from scipy.optimize import linprog

from safeshield.approaches.predictive.design import nominal, rows
from safeshield.approaches.predictive.design.search import Choice
from safeshield.approaches.predictive.design.subsystem import Subsystem
from safeshield.approaches.predictive.design.tube import Tube

_LADDER = [round(12 * 1.4**rung) for rung in range(16)]
_SHORTFALL = 0.05  # of how far any rung reaches
_OPEN_ROOM = 5.0  # in an output's scale: where a side with no limit is taken to end
_OPEN_STEPS = 100  # the least horizon if there is such a side, because the horizon then caps the speed
_FAR = 50.0  # in the states' units
_SAMPLES = 40  # rows of each path


def shortest(system: Subsystem) -> int:
    """A plan must outlast the inputs in flight."""
    return max(_LADDER[0], 2 * system.delay + 4)


def choose_steps(system: Subsystem, choice: Choice, tube: Tube) -> int:
    """The horizon, in periods."""
    open_sided = (system.wanted & ~np.isfinite(choice.rooms).all(axis=0)).any()
    least = max(_OPEN_STEPS * open_sided, shortest(system))
    reaches: dict[int, np.ndarray] = {}
    for steps in [steps for steps in _LADDER if steps >= least] or [least]:
        if (reach := _reach(system, choice, tube, steps)) is not None:
            reaches[steps] = reach
        best = np.max([*reaches.values()], axis=0) if reaches else 0.0
        shortfalls = {count: np.max(1 - (found + 1e-3) / (best + 1e-3)) for count, found in reaches.items()}
        enough = max(_SHORTFALL, min(shortfalls.values(), default=0.0))
        chosen = min((count for count, short in shortfalls.items() if short <= enough), default=steps)
        if steps >= max(1.9 * chosen, choice.settling):  # Below that, feedback alone makes a plateau.
            break
    return chosen


def _reach(system: Subsystem, choice: Choice, tube: Tube, steps: int) -> np.ndarray | None:
    """How far each state can be from the origin and have a plan, and how far a state of rest can.

    It is None if the origin itself has no plan.
    """
    family = rows.make_family(choice, tube, steps)
    length, count = len(tube.terminal), family.path.shape[2] + 1
    times = np.unique(np.round(np.linspace(0, 1, _SAMPLES) ** 1.5 * (steps + 1))).astype(int)
    miss = tube.terminal @ (family.path[-1] - family.rest)[:length]
    sides = [np.column_stack([sign * miss, -np.ones(length)]) for sign in (-1, 1)]
    rooms = [np.zeros(2 * length)]
    for k, path in enumerate(rows.follow(choice.rows / system.scale[:, None], family, tube)):
        margin = path.steady + np.abs(path.direction) @ choice.widths
        margin[:-1] = np.minimum(margin[:-1], choice.tube[k] / system.scale[k])
        for sign, room in zip((-1, 1), choice.rooms[:, k] / system.scale[k], strict=True):
            sides.append(np.column_stack([sign * path.table[times, :-2], path.table[times, -2]]))
            rooms.append((room if np.isfinite(room) else _OPEN_ROOM + margin[-1]) - margin[times])
    table, room = np.vstack(sides), np.concatenate(rooms)
    if room.min() < 0:
        return None

    def farthest(matrix: np.ndarray, column: int) -> float:
        cost = -np.eye(matrix.shape[1])[column]
        found = linprog(cost, matrix, room, bounds=(-_FAR, _FAR), options={"presolve": False})
        return -found.fun if found.success else 0.0

    rests = nominal.equilibria(choice.model)[:length]
    from_rest = [
        np.column_stack([table[:, :length] @ rest, table[:, length:count]]) for rest in [*rests.T, *-rests.T]
    ]
    return np.array(
        [*(farthest(table, i) for i in range(choice.model.steered)), *(farthest(m, 0) for m in from_rest)]
    )
