"""A vector of doubles for Numba, one lane a window.

LLVM's own vectoriser will not keep a sum in registers across a list of edges, and Numba has no vectorised tanh.
With an explicit vector type the kernel reads like scalar code and runs at the width of whatever CPU compiles it.
Functions that make a vector take a tuple `lanes`, whose length is the width.

Numba's cache does not notice a change to this file: touch kernel.py after editing it.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Vector{width}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(DOUBLE, vector.width))


def _spread(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, width), None)
    first = builder.insert_element(empty, scalar, INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(INT32, width), None))


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    width = signature.return_type.width
    return [
        value
        if isinstance(kind, Vector)
        else _spread(builder, context.cast(builder, value, kind, types.float64), width)
        for kind, value in zip(signature.args, values, strict=True)
    ]


def _vector_among(*kinds: Any) -> Vector | None:
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, width: int) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [index]), ir.VectorType(DOUBLE, width).as_pointer())


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(builder, values[0], lanes.count)

    return Vector(lanes.count)(types.float64, lanes), emit


@intrinsic
def load(_: Any, array: Any, slot: Any, lanes: Any) -> Any:
    """The slot-th vector of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = builder.mul(values[1], INT64(lanes.count))
        return builder.load(_address(context, builder, array, values[0], index, lanes.count), align=8)

    return Vector(lanes.count)(array, types.int64, lanes), emit


@intrinsic
def store(_: Any, array: Any, slot: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = builder.mul(values[1], INT64(vector.width))
        builder.store(values[2], _address(context, builder, array, values[0], index, vector.width), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, vector), emit


@intrinsic
def add_product(_: Any, array: Any, slot: Any, left: Any, right: Any) -> Any:
    """Add left * right to the slot-th of an array's half-width sums. Folding the lanes halves the stores."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        half = max(1, left.width // 2)
        address = _address(context, builder, array, values[0], builder.mul(values[1], INT64(half)), half)
        partial = builder.load(address, align=8)
        for start in range(0, left.width, half):
            part = ir.Constant(ir.VectorType(INT32, half), list(range(start, start + half)))
            product = builder.fmul(*(builder.shuffle_vector(v, v, part) for v in values[2:]), flags=["contract"])
            partial = builder.fadd(partial, product, flags=["contract"])
        builder.store(partial, address, align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, left, right), emit


@intrinsic
def gather(_: Any, array: Any, offset: Any, rows: Any) -> Any:
    """Element `offset + rows[lane]` of a contiguous array, for each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        indices = builder.fptosi(values[2], ir.VectorType(INT32, rows.width))
        vector = values[2]
        for lane in map(INT32, range(rows.width)):
            value = builder.load(builder.gep(start, [builder.extract_element(indices, lane)]))
            vector = builder.insert_element(vector, value, lane)
        return vector

    return rows(array, types.int64, rows), emit


@intrinsic
def if_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where left < right, and `otherwise` in the rest, those with a NaN among them."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, yes, no = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", a, b), yes, no)

    vector: Any = _vector_among(left, right, then, otherwise)
    return vector(left, right, then, otherwise), emit


@intrinsic
def any_nonzero(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        differs = builder.fcmp_unordered("!=", values[0], ir.Constant(values[0].type, None))
        bits = builder.bitcast(differs, ir.IntType(vector.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], INT32(lane)) for lane in range(vector.width)]
        while len(terms) > 1:
            terms = [builder.fadd(a, b) for a, b in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return types.float64(vector), emit


@intrinsic
def tanh(_: Any, vector: Any) -> Any:
    """With 2x = k ln 2 + r, exp(r) is its [6/6] Padé approximant: one division, and an error of a few ulp."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        x = values[0]
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(x.type, [x.type] * 3), f"llvm.fmuladd.v{vector.width}f64"
        )

        def number(value: Any) -> Any:
            return ir.Constant(x.type, [value] * vector.width) if isinstance(value, float) else value

        def fma(*terms: Any) -> Any:
            return builder.call(fused, [number(term) for term in terms])

        for comparison, bound in ((">", number(20.0)), ("<", number(-20.0))):
            x = builder.select(builder.fcmp_ordered(comparison, x, bound), bound, x)
        # Adding 1.5 * 2^52 rounds to a whole number, and leaves k + 1023 in the low bits.
        shifter = 1.5 * 2.0**52 + 1023
        shifted = fma(x, 2.8853900817779268, shifter)
        k = builder.fsub(shifted, number(shifter))
        whole = ir.VectorType(INT64, vector.width)
        power = builder.shl(builder.bitcast(shifted, whole), ir.Constant(whole, [52] * vector.width))
        below, above = (op(builder.bitcast(power, x.type), number(1.0)) for op in (builder.fsub, builder.fadd))
        r = fma(k, -0.6931471805599453, builder.fadd(x, x))
        r2 = builder.fmul(r, r)
        even = fma(fma(fma(r2, 1 / 665280, 1 / 792), r2, 5 / 44), r2, 1.0)
        odd = builder.fmul(r, fma(fma(r2, 1 / 15840, 1 / 66), r2, 0.5))
        return builder.fdiv(fma(below, even, builder.fmul(above, odd)), fma(above, even, builder.fmul(below, odd)))

    return vector(vector), emit


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{vector.width}f64"), values
        )

    return vector(vector), emit


def _arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values), flags=["contract"])

        vector: Any = _vector_among(left, right)
        return vector(left, right), emit

    def implementation(left: Any, right: Any) -> Any:
        return applied if _vector_among(left, right) else None

    def applied(left: Any, right: Any) -> Any:
        return apply(left, right)

    for symbol in operators:
        overload(symbol)(implementation)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)
