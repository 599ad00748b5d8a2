"""A shield as C99, made from the same kernels that Python runs. docs/export.md explains its use.

`translator/` turns kernels into C. `entries.py` has the kernels that a C program calls, `library.py` wraps
them in the source file and its header, and `flight.py` records what the self-test replays.
"""

import os
import re
import uuid
from pathlib import Path

from safeshield.export import flight, library, selftest
from safeshield.native import INTERPRETED
from safeshield.runtime.fleet import Fleet

# A header of one of these names would hide the standard one from every file that is compiled beside it.
_STANDARD_HEADERS = frozenset(
    """alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale math newlib
    pthread sched setjmp signal stdalign stdarg stdatomic stdbool stddef stdint stdio stdlib string strings
    tgmath threads time uchar unistd wchar wctype""".split()  # noqa: SIM905
)


def write(fleet: Fleet, folder: str | os.PathLike[str], name: str, overwrite: bool) -> Path:
    """Write a shield's files, as `Shield.export` describes. If anything is refused, nothing is written."""
    folder = Path(folder)
    check_target(folder, name, overwrite)
    _require_compiled(fleet)
    own = Fleet(fleet.design, 1, fleet.plant)  # The caller's may be in the middle of an episode.
    made = library.Library(own, name)
    files = made.files() | {f"{name}_selftest.c": selftest.source(made, flight.record(own))}
    folder.mkdir(parents=True, exist_ok=True)
    drafts = {folder / file: folder / f".{uuid.uuid4().hex}.partial" for file in files}
    try:  # All are written before any is replaced, so a full disk cannot leave a new header by an old source.
        for draft, content in zip(drafts.values(), files.values(), strict=True):
            draft.write_text(content, encoding="ascii", newline="\n")
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
    return folder


def check_target(folder: Path | None, name: str, overwrite: bool) -> None:
    """Refuse a name that C cannot take, and a folder that holds anything unless told to overwrite."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*", name) and len(name) <= 64):
        raise ValueError(
            f"name starts every name in the C code, so it cannot be {name!r}. Use up to 64 letters, digits "
            'and single underscores between them, with a letter first, as in "guard".'
        )
    if name.lower() in _STANDARD_HEADERS:
        raise ValueError(f'{name}.h is a standard header. Choose another name, such as "{name}_guard".')
    if folder is None or not folder.exists():
        return
    if not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder.")
    if any(folder.iterdir()) and not overwrite:
        raise ValueError(
            f"{folder} is not empty. Choose another folder, or replace the export's own files in it with "
            "overwrite=True (--overwrite on the command line)."
        )


def _require_compiled(fleet: Fleet) -> None:
    design = fleet.design
    if INTERPRETED:
        raise ValueError("Kernels run as plain Python here. Unset NUMBA_DISABLE_JIT and NUMBA_BOUNDSCHECK.")
    if not fleet.observe_routine.compiled:
        raise ValueError(
            f"The observer {type(design.observer).__name__} is written in Python, which C cannot run. Use a "
            'built-in one, such as observer="membership", or write it as kernels (docs/extending.md).'
        )
    if design.solver == "osqp" and not fleet.compiled:
        raise ValueError(
            'OSQP is a library of its own, which allocates memory. Use solver="exact" for the same problem.'
        )
    if not fleet.compiled:
        raise ValueError(
            f"approach={design.approach!r} runs Python code, which C cannot. Write it as kernels "
            "(docs/extending.md)."
        )
