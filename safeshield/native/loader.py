"""This processor, and the loading of object code into this process.

With a warm cache this is all that runs. Numba, which takes about as long to import as all the rest of the
package, is never loaded.
"""

import functools
from importlib import metadata
from typing import Any

import llvmlite.binding as llvm


def load(code: bytes, symbol: str) -> int:
    """The address of a function in an object file. The code stays loaded."""
    engine = _engine()
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine.get_function_address(symbol)


@functools.cache
def _engine() -> Any:
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine())


def machine() -> Any:
    """LLVM's description of this processor."""
    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=3, codemodel="jitdefault", jit=True)


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


@functools.cache
def toolchain() -> tuple[Any, ...]:
    """What machine code depends on, besides its source."""
    return metadata.version("numba"), llvm.llvm_version_info, llvm.get_process_triple(), _processor()
