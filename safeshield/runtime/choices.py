"""Deciding among a system's `input_choices`, under any approach.

The approach is asked about one choice at a time, each time on a fresh copy of the shield's state. A choice
*passes* if the answer is that choice, with no shortfall. The decision is the nearest one that passes, or if
none does, the answer to the one with the least shortfall. The mask asks the very same questions, so it is
exact, and it changes nothing.
"""

from safeshield.bounds import intervals
from safeshield.declaration import inputs
from safeshield.declaration.inputs import TIE
from safeshield.native import (
    Block,
    Floats,
    Record,
    Table,
    address,
    array,
    call,
    copy_block,
    items,
    kernel,
    math,
    routine,
    table,
)
from safeshield.runtime import loop
from safeshield.stages import actuator
from safeshield.stages.stage import Stage
from safeshield.system import System

_ROUNDED = 2.0**-23  # the previous input may have been reported in single precision
_FURTHEST = 1e300


class Choice(Record):
    input: Floats = array("inputs")
    usable: bool  # it meets the input constraints


class Menu(Record):
    """What is fixed."""

    ask: int  # the routine
    spare: int  # bytes from a `Trial` to the copy of the state
    state_size: int  # in bytes
    steps: Floats = array("inputs")  # as in `Actuator`
    scale: Floats = array("inputs")
    choices: Table[Choice] = table("choices")


class Trial(Record):
    """The scratch of a decision, and the result of the latest question."""

    outcome: int  # the choice that the approach answered with
    shortfall: float  # 0 if the choice that it was asked about passed
    admissible: Table[bool] = table("choices")
    distances: Table[float] = table("choices")  # from the policy's input; inf once a choice has been tried
    refusing: Table[bool] = table("barriers")  # the barriers that turned a nearer choice down


def stage(system: System, state: Block[loop.State], interpret: bool) -> Stage:
    """The stage that decides for a shield with this state. If its approach is Python, so must it be."""
    assert system.input_choices is not None
    model = Block(Menu, state.sizes)
    work, (spare,) = Block(Trial, state.sizes).extended(state)
    menu = model.first
    menu.ask = routine(_ask, state.sizes, interpret).address
    menu.spare = spare
    menu.state_size = state.memory.shape[1]
    menu.steps[:] = system.input_rate_limits * system.dt
    menu.scale[:] = actuator.input_scale(system)
    for choice, row in zip(items(menu.choices), system.input_choices, strict=True):
        choice.input[:] = row
        choice.usable = bool(inputs.meets(system.input_rows, row))
    return Stage(routine(select, state.sizes, interpret), model, work=work)


@kernel
def select(model: loop.Model, menu: Menu, state: loop.State, work: int, trial: Trial, listing: int) -> None:
    """Decide this period's input; or if `listing`, write `port.allowed` and nothing else."""
    allowed, distances, choices = items(state.port.allowed), items(trial.distances), items(menu.choices)
    _find_admissible(menu, state.request.previous, trial)
    for k in range(len(choices)):
        distance = 0.0 if listing else _distance(menu, choices[k].input, state.port.action)
        distances[k] = distance if items(trial.admissible)[k] else math.inf
        allowed[k] = allowed[k] and not listing
    for j in range(len(items(trial.refusing))):
        items(trial.refusing)[j] = False

    least_bad, least = -1, math.inf
    for _ in range(len(choices)):
        k = _nearest(distances)
        if k < 0:
            break
        distances[k] = math.inf
        _try(model, menu, state, work, trial, k)
        if least_bad < 0 or trial.shortfall < least or (trial.shortfall == least and k < least_bad):
            least_bad, least = k, trial.shortfall
        if trial.shortfall == 0 and not listing:
            break
        if trial.shortfall == 0:
            allowed[k] = True

    if least > 0:
        _try(model, menu, state, work, trial, least_bad)
        for k in range(len(choices) if listing else 0):
            allowed[k] = _distance(menu, choices[k].input, choices[trial.outcome].input) == 0
    if not listing:
        copy_block(address(trial) + menu.spare, address(state), menu.state_size)


@kernel
def _try(model: loop.Model, menu: Menu, state: loop.State, work: int, trial: Trial, choice: int) -> None:
    copy_block(address(state), address(trial) + menu.spare, menu.state_size)
    call(menu.ask, (model, menu, address(trial) + menu.spare, work, trial, choice))


@kernel
def _ask(model: loop.Model, menu: Menu, state: loop.State, work: int, trial: Trial, choice: int) -> None:
    """Make a whole decision in a copy of the state, with the approach asked about one choice."""
    request, answer, port, choices = state.request, state.answer, state.port, items(menu.choices)
    asked = choices[choice].input
    for i in range(len(asked)):
        request.desired[i] = request.wanted[i] = asked[i]
        intervals.store(request.reachable[i], (asked[i], asked[i]))
    request.rounding = max(intervals.PAD, model.plant.input_rounding)
    loop.consult(model, state, work)

    trial.outcome, gap = choice, _distance(menu, asked, answer.input)
    trial.shortfall = answer.shortfall if gap == 0 else max(answer.shortfall, intervals.PAD)
    trial.shortfall = trial.shortfall if trial.shortfall >= 0 else math.inf
    for k in range(len(choices) if gap else 0):
        distance = _distance(menu, choices[k].input, answer.input)
        if items(trial.admissible)[k] and distance < gap:
            trial.outcome, gap = k, distance
    chosen = choices[trial.outcome].input
    if gap or not _within_step(menu, chosen, request.previous):  # No proof covers what the plant gets.
        answer.feasible = answer.assured = False
        answer.altered = gap > 0

    squares = 0.0
    for i in range(len(chosen)):
        answer.input[i] = port.applied_action[i] = state.latest_input[i] = chosen[i]
        squares += (chosen[i] - port.action[i]) * (chosen[i] - port.action[i])
    port.choice = trial.outcome
    limiting, refusing = items(answer.limiting), items(trial.refusing)
    for j in range(len(limiting)):
        limiting[j] = refusing[j] = limiting[j] or refusing[j]
    loop.conclude(model, state, work, squares)


@kernel
def _find_admissible(menu: Menu, previous: Floats, trial: Trial) -> None:
    """The usable choices within the rate limits. After an override there may be none: then the nearest."""
    choices, admissible, distances = items(menu.choices), items(trial.admissible), items(trial.distances)
    found = False
    for k in range(len(choices)):
        admissible[k] = choices[k].usable and _within_step(menu, choices[k].input, previous)
        distances[k] = _distance(menu, choices[k].input, previous) if choices[k].usable else math.inf
        found |= admissible[k] != 0
    if not found:
        admissible[_nearest(distances)] = True


@kernel
def _within_step(menu: Menu, point: Floats, previous: Floats) -> bool:
    within = True
    for i in range(len(point)):
        within &= abs(point[i] - previous[i]) <= menu.steps[i] * (1 + TIE) + _ROUNDED * abs(previous[i])
    return within


@kernel
def _distance(menu: Menu, first: Floats, second: Floats) -> float:
    """The squared distance, in the inputs' ranges. It stays finite, however wild a policy's input is."""
    squares = 0.0
    for i in range(len(first)):
        part = (first[i] - second[i]) / menu.scale[i]
        squares += part * part
    return squares if squares < _FURTHEST else _FURTHEST


@kernel
def _nearest(distances: Floats) -> int:
    """The first of those with the least distance, or −1 if all are infinite."""
    nearest, least = -1, math.inf
    for k in range(len(distances)):
        if distances[k] < least:
            nearest, least = k, distances[k]
    return nearest
