"""Compile a kernel to a self-contained object file, cache it, and load it.

Numba's own cache does not notice a change in a callee's file, is not safe against a truncated file, and
names record types by a counter that differs between processes. So Numba compiles and this module stores.
"""

import ctypes
import functools
import hashlib
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm
import numba
import numpy as np

from safeshield._native import cache
from safeshield._native.kernels import OPTIONS

_LOCK = threading.RLock()
_LOADED: dict[str, "Routine"] = {}


class Routine(NamedTuple):
    """Machine code in this process. `run(*addresses)` releases the interpreter lock while it works."""

    address: int
    run: Callable[..., None]


def compile_routine(
    function: Callable[..., Any], *arguments: Any, model: str | None = None, label: str = ""
) -> Routine:
    """The routine for `function(*arguments)`, from the cache if it is there.

    Args:
        function: A kernel that returns nothing. With `model`, a function that generates that kernel; it
            is called only on a cache miss.
        arguments: A record type for each argument that is a record, `int` for each integer.
        model: Text that determines the generated kernel.
        label: What the notice of a first compile calls this routine.
    """
    name = f"{function.__module__}.{function.__qualname__}"
    sources = cache.source_digest(__name__), cache.source_digest(function.__module__)
    content = (_toolchain(), sources, name, model, [_describe(kind) for kind in arguments])
    key = "safeshield_" + hashlib.sha256(repr(content).encode()).hexdigest()[:40]

    def build() -> bytes:
        print(f"safeshield: compiling {label or name} (first use only)", file=sys.stderr)
        return _compile(function if model is None else function(), arguments, key)

    with _LOCK:
        if key not in _LOADED:
            _LOADED[key] = _link(cache.fetch(key, build), arguments, key)
        return _LOADED[key]


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], symbol: str) -> bytes:
    types = [numba.int64 if kind is int else numba.from_dtype(np.dtype(kind)) for kind in arguments]
    compiled = numba.cfunc(numba.void(*types), **OPTIONS)(function)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == compiled.native_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"  # No other routine can pick up a symbol of this one.
    machine = _machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=3)
    tuning.slp_vectorization = True
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    for needed in module.functions:
        if needed.is_declaration and needed.name.startswith(("numba_", "NRT_", "Py")):
            raise TypeError(
                f"{function.__name__} needs {needed.name} of the interpreter or Numba's runtime: a kernel "
                "may not allocate, raise, or assign one array to another. Write the loop out."
            )
    return machine.emit_object(module)


def _link(code: bytes, arguments: tuple[Any, ...], symbol: str) -> Routine:
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address(symbol)
    types = [ctypes.c_int64 if kind is int else ctypes.c_void_p for kind in arguments]
    return Routine(address, ctypes.CFUNCTYPE(None, *types)(address))


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())


def _machine() -> Any:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = _processor()
    return target.create_target_machine(cpu=cpu, features=features, opt=3, codemodel="jitdefault", jit=True)


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _toolchain() -> tuple[Any, ...]:
    return numba.__version__, llvmlite.__version__, llvm.get_process_triple(), _processor()


@functools.cache
def _describe(kind: Any) -> str:
    """NumPy takes milliseconds to print a nested record type."""
    return repr(kind)
