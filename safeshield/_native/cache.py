"""The folder of compiled machine code, one file a content hash."""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import platformdirs

_DIGEST_SIZE = hashlib.sha256().digest_size
_PATIENCE = 60.0  # s


def folder() -> Path:
    """`$SAFESHIELD_CACHE`, or else the user's cache folder."""
    return Path(os.environ.get("SAFESHIELD_CACHE") or platformdirs.user_cache_dir("safeshield"))


def source_digest(module_name: str) -> str:
    """A hash of all source in a module's top-level package, as it was at the first call for that package."""
    return _package_digest(module_name.partition(".")[0])


@functools.cache
def _package_digest(name: str) -> str:
    home = Path(getattr(sys.modules.get(name), "__file__", None) or __file__)
    files = sorted(home.parent.rglob("*.py")) if home.name == "__init__.py" else [home]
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
    scratch = None
    try:
        folder().mkdir(parents=True, exist_ok=True)
        handle, scratch = tempfile.mkstemp(dir=folder(), suffix=".partial")
        with os.fdopen(handle, "wb") as file:
            file.write(_digest(key, code) + code)
        os.replace(scratch, folder() / key)
    except OSError:
        if scratch:
            with contextlib.suppress(OSError):
                os.unlink(scratch)
        return False
    return True


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
