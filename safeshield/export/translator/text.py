"""Names, numbers and comments, as C spells them."""

import math
import re
import unicodedata

from safeshield.export.translator.types import LEAST

# The words of C and C++, and the names in the standard headers and common macros that a kernel might use.
_RESERVED = frozenset(
    """alignas alignof and asm auto bitand bitor bool break case catch char class compl complex concept const
    constexpr continue decltype default delete do double else enum errno explicit export extern false far
    float for friend goto if inline int linux long max min mutable namespace near new noexcept not nullptr
    operator or private protected public register requires restrict return short signed sizeof static struct
    switch template this throw true try typedef typeid typename typeof union unix unsigned using virtual void
    volatile while xor acos acosh asin asinh atan atan2 atanh ceil copysign cos cosh erf exp expm1 fabs floor
    fmod gamma hypot isfinite isinf isnan j0 j1 jn log log10 log1p log2 nan pow remainder round signgam sin
    sinh sqrt tan tanh trunc y0 y1 yn""".split()  # noqa: SIM905
)


def identifier(name: str) -> str:
    """A name of Python's that is safe in C and C++."""
    plain = re.sub(r"[^A-Za-z0-9_]", "_", name).strip("_") or "turn"
    return f"{plain}_" if plain in _RESERVED or plain.isupper() else plain


def unique(name: str, taken: set[str]) -> str:
    """`name`, with a number if it is taken. It is then taken."""
    found, count = name, 1
    while found in taken:
        count += 1
        found = f"{name.rstrip('_')}_{count}"
    taken.add(found)
    return found


def number(value: float) -> str:
    """A literal that reads back exactly."""
    if isinstance(value, int):
        return "INT64_MIN" if value == LEAST else str(int(value))
    if math.isfinite(value):
        return repr(float(value))
    return "(double)NAN" if math.isnan(value) else "(double)INFINITY" if value > 0 else "-(double)INFINITY"


def bare(code: str) -> str:
    """An expression without the brackets that enclose all of it."""
    depth = 0
    for place, character in enumerate(code):
        depth += (character == "(") - (character == ")")
        if depth == 0:
            return code[1:-1] if 0 < place == len(code) - 1 else code
    return code


def indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def comment(text: object) -> str:
    """Any text as one line of ASCII that cannot end a comment, open another, or form a trigraph."""
    words = "".join(" " if unicodedata.category(c)[0] in "CZ" else c for c in str(text))
    plain = words.encode("ascii", "namereplace").decode().replace("\\N{", "{").replace("\\", "|")
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain)


def string(text: str) -> str:
    """A literal with the UTF-8 bytes of any text."""
    safe = re.compile(r"[\w !#$%&'()+,.:;<=>@\[\]^{|}~-]", re.ASCII)
    encoded = text.encode(errors="backslashreplace")
    return '"' + "".join(chr(b) if safe.match(chr(b)) else f"\\{b:03o}" for b in encoded) + '"'


def branches(condition: str, if_so: list[str], if_not: list[str]) -> list[str]:
    """An `if` statement."""
    otherwise = ["} else {", *indented(if_not)] if if_not else []
    return [f"if ({bare(condition)}) {{", *indented(if_so), *otherwise, "}"] if if_so or if_not else []
