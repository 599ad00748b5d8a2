"""The source file and its header, with the example and the CMake file."""

import dataclasses
import hashlib
import math
import re
import sys
from collections.abc import Callable
from importlib import metadata, resources
from typing import Any

from safeshield.barriers.barrier import Own
from safeshield.export import entries
from safeshield.export.description import describe
from safeshield.export.flight import Simulator
from safeshield.export.translator import Program, text
from safeshield.export.translator.types import FLAG, FLOAT, Array, Int, Value, is_constant, spanning
from safeshield.native import Block, items
from safeshield.runtime.fleet import Fleet
from safeshield.status import Status

_CMAKE_TARGETS = ("all", "clean", "help", "install", "package", "test")  # that CMake keeps for itself
_NEAR_ZERO, _FAR = math.ulp(0.0), sys.float_info.max


def fill(template: str, name: str, /, **values: Any) -> str:
    """A file of `templates/`, with `$key` replaced, and `guard` and `GUARD` as the user's name.

    The lines from `$if key` to `$end` stay only if that value is true.
    """
    source = resources.files(__package__).joinpath("templates", template).read_text()
    source = re.sub(
        r"^\$if (\w+)\n(.*?)^\$end\n", lambda m: m[2] * bool(values[m[1]]), source, flags=re.M | re.S
    )
    words = {"guard": name, "GUARD": name.upper()}
    return re.sub(r"\$(\w+)|guard|GUARD", lambda m: str(values[m[1]]) if m[1] else words[m[0]], source)


class Library:
    """One shield, translated.

    Attributes:
        parameters: The C name of each symbol that a caller may set, in the order of their numbers.
    """

    def __init__(self, fleet: Fleet, name: str) -> None:
        self.fleet, self.name = fleet, name
        self.choices = (
            0 if fleet.design.system.input_choices is None else len(fleet.design.system.input_choices)
        )
        episodes, taken = fleet._episodes, set[str]()
        self.parameters = {
            symbol: text.unique(f"{name.upper()}_PARAMETER_{text.identifier(str(symbol)).rstrip('_')}", taken)
            for symbol in episodes.places
            if not (isinstance(symbol, Own) or symbol in episodes.fixed)
        }
        self._program = Program(name, _names_of_templates(name))
        structs = self._program.structs
        constant: dict[str, Block] = {"model": fleet.model, "face": self._face(), "rules": episodes.rules}
        self._constants = {f"{name}_{key}": structs.of_block(block, True) for key, block in constant.items()}
        self._state = structs.of_block(fleet._parts.state, False)
        self._work = structs.of_block(fleet._parts.work, False)
        self._news = structs.of_block(episodes.news, False)
        self._setting, _ = structs.of_block(Block(entries.Setting, {}), False)
        self._stack = 0
        self._calls = self._translate()

    def _face(self) -> Block[entries.Face]:
        fleet = self.fleet
        places = [
            (number, symbol, place)
            for number, symbol in enumerate(self.parameters)
            for place in fleet._episodes.places[symbol]
        ]
        block = Block(entries.Face, {**fleet.plant.sizes, "places": len(places)})
        face = block.first
        face.reset = fleet.reset_routine.address
        face.observe = fleet.observe_routine.address
        face.filter = fleet.filter_routine.address
        face.allowed = fleet.allowed_routine.address if fleet.allowed_routine else 0
        face.scale = fleet.physical.first
        for entry, (number, symbol, place) in zip(items(face.places), places, strict=True):
            entry.parameter = number
            entry.barrier, entry.slot = place
            entry.least = _NEAR_ZERO if symbol.is_positive else 0.0 if symbol.is_nonnegative else -_FAR
            entry.most = -_NEAR_ZERO if symbol.is_negative else 0.0 if symbol.is_nonpositive else _FAR
        return block

    def _translate(self) -> dict[str, str]:
        """The call of each kernel of `entries`, with the names that the template's functions have."""
        sizes, setting = self.fleet.plant.sizes, self._setting
        model, face, rules = (Value(f"&{name}", kind) for name, (kind, _) in self._constants.items())
        shield = model, Value("&state->shield", self._state[0]), Value("&work->shield", self._work[0])
        news = Value("&work->news", self._news[0])

        def numbers(name: str, size: str) -> Value:
            return Value(name, Array(FLOAT, "double", spanning(sizes[size]), const=True))

        listed = Array(_read_only(setting), setting.name, Int(0, max(1, len(self.parameters))), const=True)
        settings = Value(f"({self._program.declaration(listed, '').strip()}){{settings, count}}", listed)
        start = Value("center != 0", FLAG), numbers("center", "states"), numbers("half_widths", "states")
        applied = Value("applied != 0", FLAG), numbers("applied", "inputs")
        reading = numbers("reading", "channels")
        mask = Value("mask", Array(FLAG, "bool", spanning(self.choices)))
        return {
            "check_episode": self._call(entries.check_episode, face, news, *start, settings),
            "reset": self._call(entries.reset, face, *shield, news, *start),
            "observe": self._call(entries.observe, face, rules, *shield, news, reading, settings, *applied),
            "filter": self._call(entries.filter_input, face, *shield, numbers("desired", "inputs")),
            "allowed": self._call(entries.allowed, face, *shield, mask) if self.choices else "",
        }

    def _call(self, kernel: Callable[..., Any], *arguments: Value) -> str:
        function = self._program.function(kernel, [value.type for value in arguments])
        self._stack = max(self._stack, function.stack)
        return (
            f"{function.name}({', '.join(value.code for value in arguments if not is_constant(value.type))})"
        )

    def files(self) -> dict[str, str]:
        """All but the self-test, by file name."""
        name, system = self.name, self.fleet.design.system
        source = self._source()
        digest = hashlib.sha256(source.encode()).hexdigest()
        target = f"{name}_shield" if name.lower() in _CMAKE_TARGETS else name
        reading = _listed(Simulator(system).read(system.start.center))
        return {
            f"{name}.h": self._header(digest),
            f"{name}.c": source,
            f"{name}_example.c": fill(
                "example.c", name, reading=reading, desired=_listed(system.reference_input)
            ),
            "CMakeLists.txt": fill("CMakeLists.txt", name, target=target),
        }

    def _source(self) -> str:
        program, structs = self._program, self._program.structs
        public = self._public_structs()
        private = [
            n for n in structs.held_by(*(kind for kind, _ in self._constants.values())) if n not in public
        ]
        constants = [
            "\n".join(structs.initialiser(kind, values)).join([f"static const {kind.name} {name} = ", ";"])
            for name, (kind, values) in self._constants.items()
        ]
        scratch = [
            *structs.assignments(*self._work, "work->shield"),
            *structs.assignments(*self._news, "work->news"),
        ]
        return fill(
            "shield.c",
            self.name,
            version=_version(),
            structs="\n\n".join(map(structs.definition, private)),
            constants="\n\n".join(constants),
            kernels=program.source(self._calls.values()),
            first_state=_body([*structs.assignments(*self._state, "state->shield")] or ["(void)state;"]),
            first_work=_body(scratch or ["(void)work;"]),
            reference=_listed(self.fleet.design.system.reference_input),
            choices=self.choices,
            **self._calls,
        )

    def _public_structs(self) -> list[str]:
        return self._program.structs.held_by(self._state[0], self._work[0], self._news[0], self._setting)

    def _header(self, digest: str) -> str:
        structs, sizes, design = self._program.structs, self.fleet.plant.sizes, self.fleet.design
        prefix = self.name.upper()
        moving = {symbol for barrier in design.barriers for group, _ in barrier._motion for symbol in group}

        def size(*blocks: Any) -> int:
            return sum(-(-structs.size(kind.name)[0] // 8) * 8 for kind, _ in blocks)

        return fill(
            "shield.h",
            self.name,
            version=_version(),
            description=describe(design),
            digest=digest[:16],
            mark=f"0x{digest[:7]}1u",
            model_bytes=size(*self._constants.values()),
            state_bytes=size(self._state) + 8,
            work_bytes=size(self._work, self._news),
            stack_bytes=self._stack,
            **{key: sizes[key] for key in ("states", "inputs", "channels")},
            barriers=len(design.barriers),
            choices=self.choices,
            parameters=len(self.parameters),
            dt=text.number(design.system.dt),
            statuses=_body([f"{prefix}_{status.name} = {status.value}," for status in Status]),
            errors=_body(
                [f"{prefix}_{e.name} = {e.value}, /* {why} */" for e, why in entries.MEANINGS.items()]
            ),
            parameter_names=_body(
                [
                    f"{name}, /* {text.comment(symbol)}{', which moves' * (symbol in moving)} */"
                    for symbol, name in self.parameters.items()
                ]
            ),
            structs="\n\n".join(map(structs.definition, self._public_structs())),
            setting=self._setting.name,
            state=self._state[0].name,
            work=self._work[0].name,
            news=self._news[0].name,
        )


def _read_only(struct: Any) -> Any:
    return dataclasses.replace(struct, const=True)


def _names_of_templates(name: str) -> set[str]:
    """The translator must leave these to the written C."""
    folder = resources.files(__package__).joinpath("templates")
    found = {word for file in folder.iterdir() for word in re.findall(r"guard(_\w+)", file.read_text())}
    return {name + ending for ending in (*found, "_model", "_face", "_rules")}


def _body(lines: list[str]) -> str:
    return "\n".join(text.indented(lines))


def _listed(values: Any) -> str:
    return ", ".join(text.number(float(value)) for value in values)


def _version() -> str:
    return metadata.version("safeshield-rl")
