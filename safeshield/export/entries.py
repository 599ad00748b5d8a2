"""The kernels that a C program calls. Each refuses what `Shield` would, and then runs the shield's routines.

One that returns an error has changed nothing in the state.
"""

import enum

from safeshield.native import Flags, Floats, Items, Record, Table, call, items, kernel, math, table
from safeshield.runtime import news as updates
from safeshield.runtime.loop import Model, State
from safeshield.runtime.news import News, Rules
from safeshield.stages.actions import Scale
from safeshield.stages.stage import Nothing


class Error(enum.IntEnum):
    """What a call returns. None is positive, so that an error is never taken for a status."""

    OK = 0
    ERROR_NULL = -1
    ERROR_NOT_RESET = -2
    ERROR_NO_READING = -3
    ERROR_INPUT = -4
    ERROR_START = -5
    ERROR_PARAMETER = -6


MEANINGS = {
    Error.OK: "done",
    Error.ERROR_NULL: "a pointer that is needed is null",
    Error.ERROR_NOT_RESET: "the state has not been reset",
    Error.ERROR_NO_READING: "there has been no reading since the reset",
    Error.ERROR_INPUT: "a desired or applied input is not finite",
    Error.ERROR_START: "a start set is not finite, or has a negative half-width",
    Error.ERROR_PARAMETER: "a parameter is unknown, not finite, of the wrong sign, or cannot be given now",
}


class Setting(Record):
    """A new value, from the caller."""

    parameter: int
    value: float


class Place(Record):
    """One of the slots that hold a parameter, and the values that its symbol allows."""

    parameter: int
    barrier: int
    slot: int
    least: float
    most: float


class Face(Record):
    """What is fixed, beside the shield's model."""

    reset: int  # the shield's routines
    observe: int
    filter: int
    allowed: int  # or 0
    scale: Scale
    places: Table[Place] = table("places")


@kernel
def check_episode(
    face: Face, news: News, has_start: bool, center: Floats, half_widths: Floats, settings: Items[Setting]
) -> int:
    """Check what `reset` is to be given, and put the settings in the news."""
    for i in range(len(center) if has_start else 0):
        if not (math.isfinite(center[i]) and 0 <= half_widths[i] < math.inf):
            return Error.ERROR_START.value
    return Error.OK.value if _gather(face, settings, news) else Error.ERROR_PARAMETER.value


@kernel
def reset(
    face: Face,
    model: Model,
    state: State,
    work: Nothing,
    news: News,
    has_start: bool,
    center: Floats,
    half_widths: Floats,
) -> None:
    call(face.reset, (model, state, work))
    for i in range(len(center) if has_start else 0):
        state.request.sample.start_center[i] = center[i]
        state.request.sample.start_widths[i] = half_widths[i]
    updates.write_parameters(news, 0.0, state)


@kernel
def observe(
    face: Face,
    rules: Rules,
    model: Model,
    state: State,
    work: Nothing,
    news: News,
    reading: Floats,
    settings: Items[Setting],
    has_applied: bool,
    applied: Floats,
) -> int:
    if has_applied and not _copy_finite(applied, news.applied):
        return Error.ERROR_INPUT.value
    if len(settings):
        if not _gather(face, settings, news):
            return Error.ERROR_PARAMETER.value
        updates.move(rules, news, state)
        if news.refused >= 0:
            return Error.ERROR_PARAMETER.value
    if has_applied and state.readings:
        updates.override(rules, news, state)
    for j in range(len(reading)):
        state.port.reading[j] = reading[j]
    call(face.observe, (model, state, work))
    return Error.OK.value


@kernel
def filter_input(face: Face, model: Model, state: State, work: Nothing, desired: Floats) -> int:
    if not _copy_finite(desired, state.port.action):
        return Error.ERROR_INPUT.value
    if not state.readings:
        return Error.ERROR_NO_READING.value
    call(face.filter, (model, state, work, face.scale))
    return Error.OK.value


@kernel
def allowed(face: Face, model: Model, state: State, work: Nothing, mask: Flags) -> int:
    if not state.readings:
        return Error.ERROR_NO_READING.value
    call(face.allowed, (model, state, work))
    for k in range(len(mask)):
        mask[k] = items(state.port.allowed)[k]
    return Error.OK.value


@kernel
def _copy_finite(source: Floats, target: Floats) -> bool:
    """Copy numbers if all of them are finite."""
    for i in range(len(source)):
        if not math.isfinite(source[i]):
            return False
    for i in range(len(source)):
        target[i] = source[i]
    return True


@kernel
def _gather(face: Face, settings: Items[Setting], news: News) -> bool:
    """Put each setting in every slot that holds its parameter. Returns False if one is not allowed."""
    given = items(news.barriers)
    for j in range(len(given)):
        for slot in range(len(given[j].told)):
            given[j].told[slot] = False
    for k in range(len(settings)):
        accepted = False
        for p in range(len(items(face.places))):
            place = items(face.places)[p]
            if place.parameter == settings[k].parameter and place.least <= settings[k].value <= place.most:
                given[place.barrier].values[place.slot] = settings[k].value
                given[place.barrier].told[place.slot] = accepted = True
        if not accepted:
            return False
    return True
