"""Designs take seconds to find, so they are kept in the cache folder."""

import functools
import hashlib
import json
import pathlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from safeshield.approaches.predictive.design.constraints import read_shapes
from safeshield.approaches.predictive.online.model import Model
from safeshield.barriers import Barrier
from safeshield.native import Block, Record, cache
from safeshield.system import System

_HERE = pathlib.Path(__file__).parent
_SOURCES = cache.source_digest(
    *(str(_HERE / name) for name in ("design", "online", "refusals.py", "store.py")),
    *(str(_HERE.parents[1] / name) for name in ("bounds", "declaration/structure.py", "native/records.py")),
)


class Refusal(ValueError):
    """No design was found. The message says why."""

    @property
    def lacks_room(self) -> bool:
        """Whether there is a tracker, but its tube is too wide."""
        return str(self).startswith("No tube fits")


class Stored(NamedTuple):
    """A design's tables, and what a user should be told of them."""

    model: Block[Any]
    cautions: list[str]


def fetch(system: System, constraints: Sequence[Barrier], advise: bool = True) -> Stored:
    """The linear design for these constraints. It raises a `Refusal` if there is none.

    That names a share of the bounds that would do, which takes a while to find, only if it is to `advise`.
    """
    return _fetch(system, tuple(constraints), advise)


@functools.lru_cache(maxsize=16)
def _fetch(system: System, constraints: tuple[Barrier, ...], advise: bool) -> Stored:
    shapes = read_shapes(system, constraints)

    def design() -> Stored:
        from safeshield.approaches.predictive.design import build  # slow to import

        return build.design(system, constraints, shapes, advise)

    return remember(Model, (describe(system, constraints), shapes, advise), design)


def describe(system: System, constraints: Sequence[Barrier]) -> tuple[Any, ...]:
    """All of a system that a design depends on, and the constraints' parameters, but not their equations."""
    arrays: tuple[Any, ...] = (
        system.start.center,
        system.start.half_widths,
        system.reference_input,
        *system.input_limits,
    )
    arrays += (*system.input_rows, system.sensor_period)
    numbers = [np.asarray(value).tolist() for value in (*arrays, *system.constants.values())]
    parameters = [[*map(str, each.parameters), *each.parameters.values()] for each in constraints]
    return (
        system.structure.text,
        system.dt,
        system.delay,
        system.angles,
        system.state_rounding,
        numbers,
        parameters,
    )


def remember(kind: type[Record], key: object, design: Callable[[], Stored]) -> Stored:
    """What `design` returns or refuses, from the cache folder if it is there.

    Args:
        kind: The record of the design's tables. Its field `identity` is set to a hash of the rest.
        key: Its `repr` must determine the design. The sources of `design/` and `online/` are added to it.
        design: Finds the design, or raises a `Refusal`.
    """

    def build() -> bytes:
        print("safeshield: designing a predictive shield, on first use only", file=sys.stderr)
        try:
            with np.errstate(all="ignore"):
                model, cautions = design()
        except Refusal as refusal:
            return json.dumps({"refusal": str(refusal)}).encode()
        head = json.dumps({"sizes": model.sizes, "cautions": cautions})
        return head.encode() + b"\n" + model.memory.tobytes()

    name = "plan_" + _digest(repr((_SOURCES, kind.__module__, key)).encode()).hex()
    text, _, memory = cache.fetch(name, build).partition(b"\n")
    head = json.loads(text)
    if "refusal" in head:
        raise Refusal(head["refusal"])
    model: Block[Any] = Block(kind, head["sizes"], np.frombuffer(memory, np.uint8)[None]).repeat(1)
    model.first.identity = int.from_bytes(_digest(memory)[:7], "little")
    return Stored(model, head["cautions"])


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:20]
