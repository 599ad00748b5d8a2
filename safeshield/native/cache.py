"""The folder of compiled machine code and other slow results, one file a content hash."""

import contextlib
import functools
import hashlib
import os
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path

import platformdirs

_DIGEST_SIZE = hashlib.sha256().digest_size
_PATIENCE = 60.0  # s


def folder() -> Path:
    """`$SAFESHIELD_CACHE`, or else the user's cache folder."""
    return Path(os.environ.get("SAFESHIELD_CACHE") or platformdirs.user_cache_dir("safeshield"))


@functools.cache
def source_digest(*paths: str) -> str:
    """A hash of these source files and folders, as they were at the first call."""
    files = [file for path in map(Path, paths) for file in sorted(path.rglob("*.py")) or [path]]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def fetch(key: str, build: Callable[[], bytes]) -> bytes:
    """The code stored under `key`, built and stored first if need be."""
    if code := load(key):
        return code
    with _turn(key):
        if code := load(key):
            return code
        code = build()
        if not store(key, code):
            warnings.warn(
                f"Compiled code cannot be saved in {folder()}, so each process compiles again. "
                "Set SAFESHIELD_CACHE to a writable folder.",
                stacklevel=1,
            )
    return code


def _turn(key: str) -> contextlib.AbstractContextManager[object]:
    """Wait while another process builds the same code. This only saves time, so a failure is ignored."""
    from filelock import FileLock  # slow to import

    try:
        return FileLock(folder() / "locks" / key).acquire(timeout=_PATIENCE)
    except (OSError, NotImplementedError):
        return contextlib.nullcontext()


def load(key: str) -> bytes | None:
    """The code stored under `key`, or None if it is missing or damaged."""
    try:
        stored = (folder() / key).read_bytes()
    except OSError:
        return None
    code = stored[_DIGEST_SIZE:]
    return code if stored[:_DIGEST_SIZE] == _digest(key, code) else None


def store(key: str, code: bytes) -> bool:
    """Write atomically, so that processes may race. Returns False if the folder cannot be written."""
    partial = folder() / f"{uuid.uuid4().hex}.partial"  # `tempfile` would let only its owner read it.
    try:
        folder().mkdir(parents=True, exist_ok=True)
        partial.write_bytes(_digest(key, code) + code)
        partial.replace(folder() / key)
    except OSError:
        with contextlib.suppress(OSError):
            partial.unlink()
        return False
    return True


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
