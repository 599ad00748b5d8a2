"""Short cuts through Numba's lowering, for what kernels mostly do: read fields and index arrays.

Numba looks up an implementation anew at each use, and reaches an array's entry through a copy of its header
on the stack, which LLVM must then remove. docs/architecture.md says what this saves.
"""

from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import cgutils, lowering, typed_passes
from numba.core.compiler_machinery import register_pass

_WORD = llvm.IntType(64)
_EXACT = ["nsw"]  # no overflow, which lets LLVM simplify and vectorise loops


class _Lower(lowering.Lower):
    def lower_expr(self, resty: Any, expr: Any) -> Any:
        owner = self.typeof(expr.value.name) if expr.op == "getattr" else None
        if not isinstance(owner, types.Record):
            return super().lower_expr(resty, expr)
        context, builder = self.context, self.builder
        kind: Any = owner.typeof(expr.attr)
        nested = isinstance(kind, types.NestedArray)
        stored = context.get_data_type(kind.dtype if nested else kind)
        data = cgutils.get_record_member(
            builder, self.loadvar(expr.value.name), owner.offset(expr.attr), stored
        )
        if not nested:
            return context.cast(builder, context.unpack_value(builder, kind, data), kind, resty)
        model = context.data_model_manager[kind]
        fields = {"nitems": kind.nitems, "itemsize": kind.size, "shape": kind.shape, "strides": kind.strides}
        header = model.get_value_type()([fields.get(name) for name in model._fields])
        return context.cast(
            builder, builder.insert_value(header, data, model.get_field_position("data")), kind, resty
        )

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (entry := self._entry(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind = self.typeof(value.name).dtype
        return self.context.cast(
            self.builder, self.context.unpack_value(self.builder, kind, entry), kind, resty
        )

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> None:
        if (entry := self._entry(target_var, index_var)) is None:
            super().lower_setitem(target_var, index_var, value_var, signature)
        else:
            kind = self.typeof(target_var.name).dtype
            self.context.pack_value(self.builder, kind, self._load(value_var, kind), entry)

    def _entry(self, array: Any, index: Any) -> Any:
        """The address of one entry of a contiguous array. None for any other indexing."""
        kind, builder, index_kind = self.typeof(array.name), self.builder, self.typeof(index.name)
        several = isinstance(index_kind, types.BaseTuple)
        kinds = [*index_kind] if several else [index_kind]
        if not (
            isinstance(kind, types.Array)
            and (kind.layout, kind.ndim) == ("C", len(kinds))
            and all(types.unliteral(each) == types.int64 for each in kinds)
        ):
            return None
        header, given = self.loadvar(array.name), self.loadvar(index.name)
        model, offset = self.context.data_model_manager[kind], None
        for axis, place in enumerate(cgutils.unpack_tuple(builder, given) if several else [given]):
            if isinstance(kind, types.NestedArray):
                length = _WORD(kind.shape[axis])
            else:
                length = builder.extract_value(header, [model.get_field_position("shape"), axis])
            place = builder.select(
                builder.icmp_signed("<", place, _WORD(0)), builder.add(place, length, flags=_EXACT), place
            )
            offset = (
                place
                if offset is None
                else builder.add(builder.mul(offset, length, flags=_EXACT), place, flags=_EXACT)
            )
        return builder.gep(model.get(builder, header, "data"), [offset], inbounds=True)

    def _load(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)


@register_pass(mutates_CFG=True, analysis_only=False)
class Lowering(typed_passes.NativeLowering):
    """The pass that uses them."""

    _name = "safeshield_lowering"
    lowering_class = _Lower
