"""Numba as a translator: from one kernel to LLVM code that nothing has optimised yet."""

from collections.abc import Callable, Container
from typing import Any

from numba import extending, types
from numba.core import compiler, typed_passes, typing, untyped_passes
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.typing import templates

from safeshield.native.intrinsics import INTRINSICS, Generate
from safeshield.native.kernels import KERNELS, MATH_TWINS
from safeshield.native.lowering import Lowering

_Define = Callable[..., tuple[Any, Generate]]  # from the arguments' types, the result's type and its code

_KNOWN: set[Callable[..., Any]] = set()
_TRANSLATED: dict[tuple[Any, ...], Any] = {}


class Library(JITCodeLibrary):
    """One kernel's LLVM code, with a note of the libraries that it needs and nothing done to it."""

    def __init__(self, name: str) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True


class _Typing(typing.Context):
    """Remembers the type of each call. Numba tries every overload of an operator anew at each use."""

    def __init__(self) -> None:
        super().__init__()
        self._calls: dict[Any, Any] = {}

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        key = function, *arguments
        if keywords or key not in self._calls:
            self._calls[key] = super().resolve_function_type(function, arguments, keywords)
        return self._calls[key]


_TYPING = _Typing()


class _Pipeline(compiler.CompilerBase):
    """Numba's passes, less those for closures, array expressions and other things that kernels lack."""

    def define_pipelines(self) -> list[Any]:
        passes = PassManager("kernel")
        for step in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.GenericRewrites,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            Lowering,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(step)
        passes.finalize()
        return [passes]


def translate(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Numba's result for a kernel with arguments of these types."""
    if (function, arguments) not in _TRANSLATED:
        flags: Any = compiler.Flags()
        flags.error_model = "numpy"  # IEEE arithmetic: a division by 0 gives inf or NaN, and no fast-math.
        flags.nrt = flags.boundscheck = False
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        contexts, library = (_TYPING, cpu_target.target_context), Library(function.__name__)
        _TRANSLATED[function, arguments] = compiler.compile_extra(
            *contexts, function, arguments, None, flags, {}, library, pipeline_class=_Pipeline
        )
    return _TRANSLATED[function, arguments]


def symbols(functions: Container[Callable[..., Any]]) -> set[str]:
    """The names in LLVM of these kernels' translations."""
    return {done.fndesc.llvm_func_name for (each, _), done in _TRANSLATED.items() if each in functions}


def kernel_call(function: Callable[..., Any]) -> _Define:
    """The definition of a call to a kernel."""

    def define(*arguments: Any) -> tuple[Any, Generate]:
        callee = translate(function, arguments)

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            context.add_linking_libs([callee.library])
            return context.call_internal_no_propagate(builder, callee.fndesc, signature, values)[1]

        return callee.signature.return_type, generate

    return define


def _math_call(function: Callable[..., Any]) -> _Define:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        floats = [context.cast(builder, value, kind, types.float64) for value, kind in pairs]
        return context.get_function(function, types.float64(*[types.float64] * len(floats)))(builder, floats)

    return lambda *arguments: (types.float64, generate)


def _teach(function: Callable[..., Any], define: _Define) -> None:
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


def teach_all() -> None:
    """Make the primitives, and every kernel imported so far, known to Numba."""
    known = INTRINSICS | {twin: _math_call(original) for twin, original in MATH_TWINS.items()}
    for function, define in (known | {function: kernel_call(function) for function in list(KERNELS)}).items():
        if function not in _KNOWN:
            _KNOWN.add(function)
            _teach(function, define)
    cpu_target.target_context.refresh()
