"""Compiling what was exported."""

import shutil
import subprocess

import pytest

COMPILERS = [name for name in ("gcc", "clang") if shutil.which(name)]
STRICT = ["-Wall", "-Wextra", "-pedantic", "-Wshadow", "-Wconversion", "-Werror"]
SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]

needs_compiler = pytest.mark.skipif(not COMPILERS, reason="no C compiler is installed")


def run(folder, *command, check=True):
    """What a command prints."""
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 or not check, (done.stdout + done.stderr)[-4000:]
    return done.stdout + done.stderr


def compile_c(folder, *arguments, check=True):
    return run(folder, COMPILERS[0], "-std=c99", "-ffp-contract=off", *STRICT, *arguments, "-lm", check=check)
