"""Designs take seconds to find, so they are kept: in this process, and in the cache folder."""

import functools
import hashlib
import json
import pathlib
import sys
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from safeshield.approaches.predictive.constraints import read_shapes
from safeshield.approaches.predictive.records import Model
from safeshield.barriers import Barrier
from safeshield.native import Block, cache
from safeshield.system import System

_HERE = pathlib.Path(__file__).parent
_SOURCES = cache.source_digest(
    str(_HERE),
    *(str(_HERE.parents[1] / name) for name in ("bounds", "declaration/structure.py", "native/records.py")),
)


class Stored(NamedTuple):
    """The planner's tables, and what a user should be told of them."""

    model: Block[Model]
    cautions: list[str]


def fetch(system: System, constraints: Sequence[Barrier]) -> Stored:
    """The design for these constraints. It raises a ValueError if there is none, and remembers that too."""
    return _fetch(system, tuple(constraints))


@functools.lru_cache(maxsize=16)
def _fetch(system: System, constraints: tuple[Barrier, ...]) -> Stored:
    shapes = read_shapes(system, constraints)

    def build() -> bytes:
        print("safeshield: designing a predictive shield, on first use only", file=sys.stderr)
        from safeshield.approaches.predictive import design, refusals  # slow to import

        try:
            with np.errstate(all="ignore"):
                model, cautions = design.design(system, constraints, shapes)
        except refusals.Refusal as refusal:
            return json.dumps({"refusal": str(refusal)}).encode()
        return (
            json.dumps({"sizes": model.sizes, "cautions": cautions}).encode() + b"\n" + model.memory.tobytes()
        )

    arrays = system.start.center, system.start.half_widths, system.reference_input, *system.input_limits
    numbers = [np.asarray(value).tolist() for value in (*arrays, *system.constants.values())]
    slots = [
        [*map(str, constraint.parameters), *constraint.parameters.values()] for constraint in constraints
    ]
    content = _SOURCES, system.structure.text, system.dt, system.delay, system.angles, numbers, shapes, slots
    text, _, memory = cache.fetch("plan_" + _digest(repr(content).encode()).hex(), build).partition(b"\n")
    head = json.loads(text)
    if "refusal" in head:
        raise ValueError(head["refusal"])
    model = Block(Model, head["sizes"])
    model.memory[0] = np.frombuffer(memory, np.uint8)
    model.first.identity = int.from_bytes(_digest(memory)[:7], "little")
    return Stored(model, head["cautions"])


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:20]
