"""Compile a kernel, and those that it calls, to one self-contained object file.

Numba alone optimises every kernel and makes machine code of it, and then again inside each of its callers.
Here it only translates them, generated code bypasses it, and the linked result is optimised once. That uses
Numba's internals, hence the upper bound on its version. docs/architecture.md measures what it saves.
"""

import gc
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from safeshield.native import loader, tracing, translation
from safeshield.native.kernels import COMPACT, SEPARATE, STRAIGHT, VECTORISED


@global_compiler_lock
def compile_kernel(
    generate: Callable[[], Callable[..., None]], arguments: Sequence[np.dtype], symbol: str
) -> bytes:
    """An object file in which `symbol` is the kernel that `generate` gives, as a C function."""
    collecting = gc.isenabled()
    gc.disable()  # The compiler makes millions of objects that live until it ends.
    try:
        function = generate()
        translation.teach_all()
        module = _link(_entry(function, arguments, symbol))
    finally:
        if collecting:
            gc.enable()
    for value in (*module.functions, *module.global_variables):
        if value.name != symbol and not value.is_declaration:
            value.linkage = "internal"  # No other routine can pick up a symbol of this one.
    if function in COMPACT:
        fast = translation.symbols(VECTORISED)
        for value in module.functions:
            if not value.is_declaration:
                value.add_function_attribute("noinline" if value.name in fast else "optsize")
    machine = loader.machine()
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


def _entry(function: Callable[..., None], dtypes: Sequence[np.dtype], symbol: str) -> Any:
    """A library with the C function, which takes the address of each record and each integer."""
    context, library = cpu_target.target_context, translation.Library(symbol)
    module = library.create_ir_module(symbol)
    words = [ir.IntType(8).as_pointer() if dtype.names else ir.IntType(64) for dtype in dtypes]
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), words), symbol)
    for word in entry.args:
        if word.type != ir.IntType(64) and (function in SEPARATE or function in STRAIGHT):
            word.add_attribute("noalias")
    builder = ir.IRBuilder(entry.append_basic_block())
    with context.push_code_library(library):
        if function in STRAIGHT:
            tracing.trace(function, dtypes, context, builder, entry.args)
        else:
            kinds = [*map(numba.from_dtype, dtypes)]
            result, generate = translation.kernel_call(function)(*kinds)
            values = [
                builder.bitcast(w, context.get_value_type(k)) for w, k in zip(entry.args, kinds, strict=True)
            ]
            generate(context, builder, typing.signature(result, *kinds), values)
    builder.ret_void()
    library.add_ir_module(module)
    return library


def _link(first: Any) -> Any:
    module, waiting, seen = first._final_module.clone(), list(first._linking_libraries), set()
    while waiting:
        library = waiting.pop()
        if library not in seen:
            seen.add(library)
            module.link_in(library._get_module_for_linking(), preserve=True)
            waiting += library._linking_libraries if isinstance(library, translation.Library) else []
    return module
