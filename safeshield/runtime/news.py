"""What may come with a reading: where the moving parameters are now, and the input that was really sent."""

from safeshield.native import Flags, Floats, Record, Table, array, items, kernel, math, table
from safeshield.runtime.loop import State
from safeshield.stages.belief import contradict

_FLOAT32 = 2.0**-22  # a position may have been rounded to single precision


class Group(Record):
    """Parameters of one barrier that move together, such as an obstacle's coordinates."""

    barrier: int
    members: Flags = array("parameters")  # which of its slots
    speed: int  # the slot of their top speed


class Rules(Record):
    """What is fixed."""

    dt: float
    input_tolerance: float  # the approach's
    groups: Table[Group] = table("groups")


class Given(Record):
    """New values for some of one barrier's parameters."""

    values: Floats = array("parameters")
    told: Flags = array("parameters")


class News(Record):
    applied: Floats = array("inputs")
    barriers: Table[Given] = table("barriers")
    refused: int  # written by `move`: a barrier that was given other parameters than those that move, or −1
    outran: int  # written by `move`: the barrier for which it raised the alarm, or −1


@kernel
def override(rules: Rules, news: News, state: State) -> None:
    """Take `news.applied` as the last period's input. If it was not the decision, no earlier proof holds."""
    for i in range(len(news.applied)):
        sent = news.applied[i]
        if not abs(state.latest_input[i] - sent) <= rules.input_tolerance * abs(sent):
            state.request.repeated = False
        state.latest_input[i] = sent


@kernel
def move(rules: Rules, news: News, state: State) -> None:
    """Write the coming reading's moving parameters. One that outran its top speed raises the alarm.

    If it refuses a barrier, it changes nothing in the state.
    """
    given = items(news.barriers)
    news.refused = news.outran = -1
    for j in range(len(given)):
        if _is_told(given[j]) and not _tells_what_moves(rules, j, given[j]):
            news.refused = j
            return
    now = state.readings * rules.dt
    groups = items(rules.groups)
    audit = state.belief.audit
    for g in range(len(groups) if state.readings else 0):
        j = groups[g].barrier
        excess = _overshoot(groups[g], given[j], state, now) if _is_told(given[j]) else 0.0
        if excess > 0 and not (audit.broken or audit.lost):
            contradict(-1, excess, audit)
            news.outran = j
    write_parameters(news, now, state)


@kernel
def write_parameters(news: News, now: float, state: State) -> None:
    """Give each barrier the values that the news tell of, as of a time."""
    given = items(news.barriers)
    for j in range(len(given)):
        parameters = items(state.request.parameters)[j]
        for slot in range(len(parameters.values)):
            if given[j].told[slot]:
                parameters.values[slot] = given[j].values[slot]
                parameters.time = now


@kernel
def _is_told(given: Given) -> bool:
    told = False
    for slot in range(len(given.told)):
        told |= given.told[slot] != 0
    return told


@kernel
def _tells_what_moves(rules: Rules, barrier: int, given: Given) -> bool:
    groups = items(rules.groups)
    for slot in range(len(given.told)):
        moves = False
        for g in range(len(groups)):
            moves |= groups[g].barrier == barrier and groups[g].members[slot] != 0
        if moves != (given.told[slot] != 0):
            return False
    return True


@kernel
def _overshoot(group: Group, given: Given, state: State, now: float) -> float:
    """How much further a group has moved than its top speed allows. 0 if rounding explains that."""
    before = items(state.request.parameters)[group.barrier]
    squares = size = 0.0
    for slot in range(len(given.values)):
        if group.members[slot]:
            change = given.values[slot] - before.values[slot]
            squares += change * change
            size += abs(given.values[slot])
    allowed = before.values[group.speed] * (now - before.time)
    excess = math.sqrt(squares) - allowed
    return excess if excess > _FLOAT32 * (allowed + size) else 0.0
