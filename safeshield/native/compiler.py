"""Compile a kernel, and those that it calls, to one self-contained object file.

Numba alone optimises every kernel and makes machine code of it, and then again inside each of its callers.
Here it only translates them to LLVM, and the linked result is optimised once. That uses Numba's internals,
hence the upper bound on its version. It makes the first use of the quadrotor MEASURED times as fast.
"""

import gc
from collections.abc import Callable, Sequence
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import extending, types
from numba.core import compiler, typing
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import templates

from safeshield.native import loader
from safeshield.native.intrinsics import INTRINSICS, Generate
from safeshield.native.kernels import KERNELS, MATH_TWINS

_KNOWN: set[Callable[..., Any]] = set()
_TRANSLATED: dict[tuple[Any, ...], Any] = {}


class _Translation(JITCodeLibrary):
    """One kernel's LLVM code, with a note of the libraries that it needs and nothing done to it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


def _translate(function: Callable[..., Any], arguments: tuple[Any, ...], entry: bool = False) -> Any:
    flags: Any = compiler.Flags()
    flags.error_model = "numpy"  # IEEE arithmetic: a division by zero gives inf or NaN, and no fast-math.
    flags.nrt = flags.boundscheck = False
    flags.no_compile = flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = not entry
    library = _Translation(cpu_target.target_context.codegen(), function.__name__)
    contexts = cpu_target.typing_context, cpu_target.target_context
    result = types.void if entry else None
    return compiler.compile_extra(*contexts, function, arguments, result, flags, {}, library=library)


def _kernel_call(function: Callable[..., Any]) -> Callable[..., tuple[Any, Generate]]:
    def define(*arguments: Any) -> tuple[Any, Generate]:
        if (function, arguments) not in _TRANSLATED:
            _TRANSLATED[function, arguments] = _translate(function, arguments)
        callee = _TRANSLATED[function, arguments]

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([callee.library])
            return context.call_internal_no_propagate(builder, callee.fndesc, signature, values)[1]

        return callee.signature.return_type, generate

    return define


def _math_call(function: Callable[..., Any]) -> Callable[..., tuple[Any, Generate]]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        floats = [context.cast(builder, value, kind, types.float64) for value, kind in pairs]
        return context.get_function(function, types.float64(*[types.float64] * len(floats)))(builder, floats)

    return lambda *arguments: (types.float64, generate)


def _teach(function: Callable[..., Any], define: Callable[..., tuple[Any, Generate]]) -> None:
    """Tell Numba how to type and to lower a call of `function`."""

    class Template(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            plain = [types.unliteral(argument) for argument in arguments]
            return None if keywords else typing.signature(define(*plain)[0], *plain)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return define(*signature.args)[1](context, builder, signature, values)

    templates.infer_global(function, types.Function(Template))
    extending.lower_builtin(function, types.VarArg(types.Any))(lower)
    _KNOWN.add(function)


def _teach_all() -> None:
    for function, define in INTRINSICS.items():
        if function not in _KNOWN:
            _teach(function, define)
    for twin, original in MATH_TWINS.items():
        if twin not in _KNOWN:
            _teach(twin, _math_call(original))
    for function in list(KERNELS):
        if function not in _KNOWN:
            _teach(function, _kernel_call(function))


@global_compiler_lock
def compile_kernel(
    generate: Callable[[], Callable[..., None]], arguments: Sequence[np.dtype], symbol: str
) -> bytes:
    """An object file in which `symbol` is the kernel that `generate` gives, as a C function."""
    collecting = gc.isenabled()
    gc.disable()  # The compiler makes millions of objects that live until it ends.
    try:
        function = generate()
        _teach_all()
        entry = _translate(function, tuple(map(numba.from_dtype, arguments)), entry=True)
        module = _link(entry.library)
    finally:
        if collecting:
            gc.enable()
    for value in (*module.functions, *module.global_variables):
        if value.name == entry.fndesc.llvm_cfunc_wrapper_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"  # No other routine can pick up a symbol of this one.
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


def _link(first: Any) -> Any:
    module, waiting, seen = first._final_module.clone(), list(first._linking_libraries), set()
    while waiting:
        library = waiting.pop()
        if library not in seen:
            seen.add(library)
            module.link_in(library._get_module_for_linking(), preserve=True)
            waiting += library._linking_libraries if isinstance(library, _Translation) else []
    return module
