"""The folder of compiled machine code and other slow results, one file a content hash."""

import contextlib
import functools
import hashlib
import os
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs

_DIGEST_SIZE = hashlib.sha256().digest_size
_PATIENCE = 60.0  # s
_UNSAVED: dict[str, bytes] = {}  # what could not be stored, so that this process at least builds it once


def folder() -> Path:
    """`$SAFESHIELD_CACHE`, or else the user's cache folder. Raises an OSError if there is no such place."""
    try:
        path = Path(os.environ.get("SAFESHIELD_CACHE") or platformdirs.user_cache_dir("safeshield"))
        return path.expanduser()
    except (RuntimeError, KeyError) as error:  # as in a container, under a user id that has no account
        raise OSError("this user has no home folder") from error


@functools.cache
def source_digest(*paths: str) -> str:
    """A hash of these source files and folders, as they were at the first call."""
    files = [file for path in map(Path, paths) for file in sorted(path.rglob("*.py")) or [path]]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    """The code stored under `key`, built and stored first if need be. No fault of the folder is an error."""
    if code := _UNSAVED.get(key) or load(key):
        return code
    with _turn(key):
        if code := load(key):
            return code
        code = build()
        try:
            store(key, code)
        except OSError as error:
            _UNSAVED[key] = code
            warnings.warn(_complaint(error), stacklevel=1)
    return code


def _complaint(error: OSError) -> str:
    """It names no file, so that Python shows it once however many there are."""
    place = ""
    with contextlib.suppress(OSError):
        place = f" in {folder()}"
    return (
        f"Compiled code cannot be saved{place} ({error.strerror or error}), so each process compiles again. "
        "Set SAFESHIELD_CACHE to a writable folder."
    )


@contextlib.contextmanager
def _turn(key: str) -> Iterator[None]:
    """Wait while another process builds the same code. This only saves time, so any failure is ignored."""
    from filelock import FileLock  # slow to import

    lock = None
    with contextlib.suppress(Exception):  # File systems and versions of filelock fail in ways of their own.
        lock = FileLock(folder() / "locks" / key)
        lock.acquire(timeout=_PATIENCE)
    try:
        yield
    finally:
        with contextlib.suppress(Exception):
            if lock is not None:
                lock.release()


def load(key: str) -> bytes | None:
    """The code stored under `key`, or None if it is missing or damaged."""
    try:
        stored = (folder() / key).read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_SIZE:]
    return code if stored[:_DIGEST_SIZE] == _digest(key, code) else None


def store(key: str, code: bytes) -> None:
    """Write atomically, so that processes may race. A write that fails leaves no file behind."""
    partial = folder() / f"{uuid.uuid4().hex}.partial"  # `tempfile` would let only its owner read it.
    try:
        folder().mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_digest(key, code) + code)
        partial.replace(folder() / key)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
