"""LLVM code for a generated kernel, found by running it once on stand-ins that record what is done to them.

Such a kernel is thousands of lines with no branch, on which Numba's analysis is slow and finds nothing. It
may read and write numbers of records at fixed places, use + * and /, and call kernels and `math`.
"""

import math
import types as python_types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, typing

from safeshield.native.kernels import MATH_TWINS
from safeshield.native.translation import kernel_call

_DOUBLE = ir.DoubleType()


def _operator(name: str, reflected: bool = False) -> Callable[..., "_Number"]:
    def apply(self: "_Number", other: Any) -> "_Number":
        operands = (_double(other), self.value) if reflected else (self.value, _double(other))
        return _Number(self.builder, getattr(self.builder, name)(*operands))

    return apply


class _Number:
    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __bool__(self) -> bool:
        raise TypeError("A generated kernel cannot branch. Put the branch in a kernel that it calls.")

    __add__, __radd__ = _operator("fadd"), _operator("fadd", True)
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", True)
    __mul__, __rmul__ = _operator("fmul"), _operator("fmul", True)
    __truediv__ = _operator("fdiv")


def _double(number: Any) -> Any:
    return number.value if isinstance(number, _Number) else _DOUBLE(float(number))


class _Place:
    """A record or an array, at a fixed distance from a pointer."""

    _builder: Any
    _pointer: Any
    _dtype: Any
    _offset: int

    def __init__(self, builder: Any, pointer: Any, dtype: np.dtype, offset: int = 0) -> None:
        vars(self).update(_builder=builder, _pointer=pointer, _dtype=dtype, _offset=offset)

    def _part(self, key: Any) -> "_Place":
        if isinstance(key, str):
            dtype, offset = self._dtype.fields[key]
        else:
            dtype = self._dtype.base
            offset = int(np.ravel_multi_index(np.atleast_1d(key), self._dtype.shape)) * dtype.itemsize
        return _Place(self._builder, self._pointer, dtype, self._offset + offset)

    def _address(self) -> Any:
        if self._dtype != np.float64:
            raise TypeError(f"A generated kernel reads and writes floats only, not {self._dtype}.")
        byte = self._builder.gep(self._pointer, [ir.IntType(64)(self._offset)])
        return self._builder.bitcast(byte, _DOUBLE.as_pointer())

    def __getitem__(self, key: Any) -> Any:
        part = self._part(key)
        return (
            part if part._dtype.kind == "V" else _Number(self._builder, self._builder.load(part._address()))
        )

    def __setitem__(self, key: Any, number: Any) -> None:
        self._builder.store(_double(number), self._part(key)._address())

    __getattr__, __setattr__ = __getitem__, __setitem__


def trace(
    function: Callable[..., None], dtypes: Sequence[np.dtype], context: Any, builder: Any, pointers: Any
) -> None:
    """Write the function's body. Its arguments are records of these types at these pointers."""

    def pack(value: Any) -> tuple[Any, Any]:
        if isinstance(value, tuple):
            return types.UniTuple(types.float64, len(value)), cgutils.pack_array(
                builder, [*map(_double, value)]
            )
        return (types.int64, ir.IntType(64)(value)) if type(value) is int else (types.float64, _double(value))

    def call(callee: Callable[..., Any], *arguments: Any) -> Any:
        if any(isinstance(argument, _Place) for argument in arguments):  # It only loads or stores.
            return callee(*arguments)
        kinds, values = zip(*map(pack, arguments), strict=True)
        callee = MATH_TWINS.get(callee, callee)
        if getattr(math, callee.__name__, None) is callee:
            return _Number(builder, context.get_function(callee, types.float64(*kinds))(builder, values))
        kind, generate = kernel_call(callee)(*kinds)
        result = generate(context, builder, typing.signature(kind, *kinds), values)
        if kind == types.float64:
            return _Number(builder, result)
        return tuple(_Number(builder, part) for part in cgutils.unpack_tuple(builder, result, kind.count))

    class Module:
        def __init__(self, module: Any) -> None:
            self._module = module

        def __getattr__(self, name: str) -> Any:
            return lambda *arguments: call(getattr(self._module, name), *arguments)

    modules = {
        n: Module(m) for n, m in function.__globals__.items() if isinstance(m, python_types.ModuleType)
    }
    places = [_Place(builder, pointer, dtype) for pointer, dtype in zip(pointers, dtypes, strict=True)]
    python_types.FunctionType(function.__code__, modules)(*places)
