"""What a shield is made from, and what each of its stages hands to the loop."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from safeshield.barriers import Barrier
from safeshield.native import Block, Record, Routine
from safeshield.system import System


class Design(NamedTuple):
    """The checked arguments of a `Shield`. `observer` is an instance; `approach` is as the user gave it."""

    system: System
    barriers: tuple[Barrier, ...]
    approach: Any
    observer: Any
    solver: str


class Nothing(Record):
    """The record of a stage that needs none."""


@dataclass
class Stage:
    """An observer or an approach, built for one design in this process.

    Attributes:
        routine: What the loop calls each period.
        model: Its fixed numbers, which all the envs of a batch share. It may hold addresses.
        state: What it carries from step to step, one an env. It is copied and pickled, so it holds none.
        work: Its scratch, one a thread. Nothing in it lasts from one call to the next.
        objects: State that is Python objects, by env. It is copied and pickled too.
        callees: Python routines whose addresses the model holds, which must be kept.
    """

    routine: Routine
    model: Block = field(default_factory=lambda: Block(Nothing, {}))
    state: Block = field(default_factory=lambda: Block(Nothing, {}))
    work: Block = field(default_factory=lambda: Block(Nothing, {}))
    objects: dict[int, Any] = field(default_factory=dict)
    callees: tuple[Routine, ...] = ()
