"""Vectors of 32 integers as values in numba kernels, which cannot otherwise keep sums in lanes.

They take the operators + − * & ^ << >> between equal types, and wrap round on overflow. LLVM lowers
them to whatever registers the processor has. No load or store checks its bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 32
PREFETCH_BYTES = 4096
"""The processor does not look ahead across the end of a page by itself."""
_LANE_NUMBER = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"Vector({element})")

    @property
    def llvm(self) -> ir.VectorType:
        return ir.VectorType(ir.IntType(self.element.bitwidth), LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: Vector) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.llvm.as_pointer())


def _picked(builder: Any, vector: Any, lanes: list[int]) -> Any:
    order = ir.Constant(ir.VectorType(_LANE_NUMBER, LANES), lanes)
    return builder.shuffle_vector(vector, vector, order)


@intrinsic
def _load(typing: Any, array: Any, index: Any, element: Any) -> Any:
    vector = Vector(element.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _address(context, builder, array, arguments[0], arguments[1], vector), align=1
        )

    return vector(array, types.int64, element), generate


@intrinsic
def _store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target = _address(context, builder, array, arguments[0], arguments[1], vector)
        builder.store(arguments[2], target, align=1)

    return types.void(array, types.int64, vector), generate


@intrinsic
def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_LANE_NUMBER] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        to_read, keep_near, is_data = map(_LANE_NUMBER, (0, 2, 1))
        builder.call(function, [address, to_read, keep_near, is_data])

    return types.void(array, types.int64), generate


@intrinsic
def _splat(typing: Any, value: Any, element: Any) -> Any:
    vector = Vector(element.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(vector.llvm, ir.Undefined)
        first = builder.insert_element(empty, arguments[0], _LANE_NUMBER(0))
        return _picked(builder, first, [0] * LANES)

    return vector(vector.element, element), generate


@intrinsic
def _splat_pair(typing: Any, pair: Any) -> Any:
    vector = Vector(types.int16)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = ir.VectorType(_LANE_NUMBER, LANES // 2)
        empty = ir.Constant(halves, ir.Undefined)
        first = builder.insert_element(empty, arguments[0], _LANE_NUMBER(0))
        spread = builder.shuffle_vector(first, first, ir.Constant(halves, [0] * halves.count))
        return builder.bitcast(spread, vector.llvm)

    return vector(types.int32), generate


@intrinsic
def _convert(typing: Any, vector: Any, element: Any) -> Any:
    result = Vector(element.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if result.element.bitwidth == vector.element.bitwidth:
            return arguments[0]
        if result.element.bitwidth < vector.element.bitwidth:
            return builder.trunc(arguments[0], result.llvm)
        return (builder.sext if vector.element.signed else builder.zext)(arguments[0], result.llvm)

    return result(vector, element), generate


@intrinsic
def _doubled(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _picked(builder, arguments[0], [lane // 2 for lane in range(LANES)])

    return vector(vector), generate


@intrinsic
def _slid(typing: Any, vector: Any, following: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = ir.Constant(ir.VectorType(_LANE_NUMBER, LANES), list(range(1, LANES + 1)))
        return builder.shuffle_vector(*arguments, order)

    return vector(vector, following), generate


@intrinsic
def _total(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(vector.llvm.element, [vector.llvm])
        name = f"llvm.vector.reduce.add.v{LANES}i{vector.element.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return vector.element(vector), generate


# Typed loosely, since an intrinsic's first parameter is numba's and not the caller's.
load: Any = _load
"""load(array, index, np.int16): the vector whose first byte is that of array[index]."""
store: Any = _store
"""store(array, index, vector)."""
prefetch: Any = _prefetch
"""prefetch(array, index): have it brought into the cache. It may lie beyond the array."""
splat: Any = _splat
"""splat(value, np.int16): the same in every lane."""
splat_pair: Any = _splat_pair
"""splat_pair(value): the two int16 of an int32, again and again. It is cheaper than `splat`."""
convert: Any = _convert
"""convert(vector, np.int32): each lane widened or cut."""
doubled: Any = _doubled
"""doubled(vector): each lane of its first half, twice."""
slid: Any = _slid
"""slid(vector, following): all its lanes but the first, and then the first of another."""
total: Any = _total
"""total(vector): the sum of its lanes, in their own type."""


def _define(operators: list[Callable[..., Any]], unsigned: str, signed: str) -> None:
    @intrinsic
    def instruction(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, signed if left.element.signed else unsigned)(*arguments)

        return left(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return instruction(left, right)  # type: ignore[call-arg]

        return apply if isinstance(left, Vector) and left == right else None

    for each in operators:
        overload(each, inline="always")(choose)


_define([operator.add, operator.iadd], "add", "add")
_define([operator.sub], "sub", "sub")
_define([operator.mul], "mul", "mul")
_define([operator.and_], "and_", "and_")
_define([operator.xor], "xor", "xor")
_define([operator.lshift], "shl", "shl")
_define([operator.rshift], "lshr", "ashr")
