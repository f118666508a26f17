"""Give numba kernels SIMD vectors of 32 integers, so that they can keep sums in registers.

A *lane* is one of a vector's integers. Vectors of equal type take the operators + − * & | ^ << >>,
lane by lane, and wrap round on overflow. LLVM lowers them to whatever registers the processor has.
No load or store checks its bounds. The functions that kernels call are listed near the end.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 32
"""The number of integers in a vector."""
PREFETCH_BYTES = 4096
"""The distance to prefetch ahead: one page, as the processor itself stops at a page's end."""
_INT32 = ir.IntType(32)


class Vector(types.Type):
    """The numba type of a vector whose lanes have the integer type `element`."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(name=f"Vector({element})")

    @property
    def llvm(self) -> ir.VectorType:
        """The same type in LLVM's terms."""
        return ir.VectorType(ir.IntType(self.element.bitwidth), LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The data model that has numba hold a vector as a single LLVM value."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: Vector
) -> Any:
    """Emit the address of array[index], as a pointer to a vector."""
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), vector.llvm.as_pointer())


def _lanes(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    """Emit the vector whose lane i is lane `lanes[i]` of `vector`."""
    order = ir.Constant(ir.VectorType(_INT32, len(lanes)), list(lanes))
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
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_INT32] * 3])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        to_read, keep_near, is_data = map(_INT32, (0, 2, 1))
        builder.call(function, [address, to_read, keep_near, is_data])

    return types.void(array, types.int64), generate


@intrinsic
def _splat(typing: Any, value: Any, element: Any) -> Any:
    vector = Vector(element.instance_type)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = ir.Constant(vector.llvm, ir.Undefined)
        first = builder.insert_element(empty, arguments[0], _INT32(0))
        return _lanes(builder, first, [0] * LANES)

    return vector(vector.element, element), generate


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
def _repeat_lanes(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _lanes(builder, arguments[0], [lane // 2 for lane in range(LANES)])

    return vector(vector), generate


@intrinsic
def _sum_lanes(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(vector.llvm.element, [vector.llvm])
        name = f"llvm.vector.reduce.add.v{LANES}i{vector.element.bitwidth}"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, function_type, name), arguments
        )

    return vector.element(vector), generate


# Typed loosely, since an intrinsic's first parameter is numba's and not the caller's.
load: Any = _load
"""load(array, index, np.int16) returns the vector whose first byte is that of array[index]."""
store: Any = _store
"""store(array, index, vector) writes a vector's bytes from array[index] on."""
prefetch: Any = _prefetch
"""prefetch(array, index) has array[index] brought into the cache. It may lie beyond the array."""
splat: Any = _splat
"""splat(value, np.int16) returns a vector with the value in every lane."""
convert: Any = _convert
"""convert(vector, np.int32) returns the vector with each lane widened or truncated to that type."""
repeat_lanes: Any = _repeat_lanes
"""repeat_lanes(vector) returns each lane of the vector's first half, twice in succession."""
sum_lanes: Any = _sum_lanes
"""sum_lanes(vector) returns the sum of the lanes, in their own type."""


def _as_bytes(builder: Any, vector: Any) -> Any:
    """Emit the same bits as a vector of bytes."""
    return builder.bitcast(
        vector, ir.VectorType(ir.IntType(8), LANES * vector.type.element.width // 8)
    )


@intrinsic
def _count_bits(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        as_bytes = _as_bytes(builder, arguments[0])
        function_type = ir.FunctionType(as_bytes.type, [as_bytes.type])
        name = f"llvm.ctpop.v{as_bytes.type.count}i8"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.bitcast(builder.call(function, [as_bytes]), vector.llvm)

    return vector(vector), generate


@intrinsic
def _sum_bytes(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        as_bytes = _as_bytes(builder, arguments[0])
        widened = builder.zext(as_bytes, ir.VectorType(_INT32, as_bytes.type.count))
        function_type = ir.FunctionType(_INT32, [widened.type])
        name = f"llvm.vector.reduce.add.v{as_bytes.type.count}i32"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, function_type, name), [widened]
        )

    return types.int32(vector), generate


@intrinsic
def _store_top_bits(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        as_bytes = _as_bytes(builder, arguments[2])
        is_set = builder.icmp_signed("<", as_bytes, ir.Constant(as_bytes.type, None))
        word = ir.IntType(as_bytes.type.count)
        data = context.make_array(array)(context, builder, arguments[0]).data
        target = builder.bitcast(builder.gep(data, [arguments[1]]), word.as_pointer())
        builder.store(builder.bitcast(is_set, word), target, align=1)

    return types.void(array, types.int64, vector), generate


@intrinsic
def _load_halves(typing: Any, array: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        pointer = ir.VectorType(ir.IntType(8), LANES // 2).as_pointer()
        halves = [
            builder.load(builder.bitcast(builder.gep(data, [index]), pointer), align=1)
            for index in arguments[1:]
        ]
        order = ir.Constant(ir.VectorType(_INT32, LANES), list(range(LANES)))
        return builder.shuffle_vector(*halves, order)

    return Vector(types.uint8)(array, types.int64, types.int64), generate


@intrinsic
def _interleave(typing: Any, first: Any, second: Any) -> Any:
    result, half = types.UniTuple(first, 2), LANES // 2

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = [lane // half * half + lane % half // 2 + lane % 2 * LANES for lane in range(LANES)]
        orders = ([lane + skip for lane in lanes] for skip in (0, half // 2))
        vectors = [
            builder.shuffle_vector(*arguments, ir.Constant(ir.VectorType(_INT32, LANES), order))
            for order in orders
        ]
        return context.make_tuple(builder, result, vectors)

    return result(first, second), generate


@intrinsic
def _look_up(typing: Any, table: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        pointer = ir.VectorType(ir.IntType(8), 16).as_pointer()
        entries = builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), pointer), align=1)
        numbers, features = _as_bytes(builder, arguments[2]), context.codegen().magic_tuple()[2]
        if "+avx512bw" in features:
            found = _byte_shuffle(builder, "llvm.x86.avx512.pshuf.b.512", entries, numbers)
        elif "+avx2" in features:
            halves = [
                _byte_shuffle(
                    builder, "llvm.x86.avx2.pshuf.b", entries, _lanes(builder, numbers, own)
                )
                for own in (range(32), range(32, 64))
            ]
            found = builder.shuffle_vector(
                *halves, ir.Constant(ir.VectorType(_INT32, 64), list(range(64)))
            )
        else:
            found = numbers
            for lane in map(_INT32, range(64)):
                entry = builder.extract_element(entries, builder.extract_element(numbers, lane))
                found = builder.insert_element(found, entry, lane)
        return builder.bitcast(found, vector.llvm)

    return vector(table, types.int64, vector), generate


def _byte_shuffle(builder: Any, name: str, entries: Any, numbers: Any) -> Any:
    """Emit an x86 instruction that picks one of 16 `entries` for each byte of `numbers`."""
    repeated = _lanes(builder, entries, [lane % 16 for lane in range(numbers.type.count)])
    function_type = ir.FunctionType(numbers.type, [numbers.type] * 2)
    function = cgutils.get_or_insert_function(builder.module, function_type, name)
    return builder.call(function, [repeated, numbers])


look_up: Any = _look_up
"""look_up(table, index, vector) returns table[index + b] for each byte b < 16 of 16-bit lanes."""
load_halves: Any = _load_halves
"""load_halves(array, i, j) returns the 16 bytes from array[i] on, and then those from array[j]."""
interleave: Any = _interleave
"""interleave(a, b) returns two vectors that take lanes from a and b in turn, half by half."""
count_bits: Any = _count_bits
"""count_bits(vector) returns a vector whose bytes are the numbers of bits set in the vector's."""
sum_bytes: Any = _sum_bytes
"""sum_bytes(vector) returns the sum of all the vector's bytes."""
store_top_bits: Any = _store_top_bits
"""store_top_bits(array, index, vector) writes the top bit of each of the vector's bytes."""


def _define_operators(operators: list[Callable[..., Any]], unsigned: str, signed: str) -> None:
    """Make Python operators on vectors emit the LLVM instruction named for their signedness."""

    @intrinsic
    def instruction(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, signed if left.element.signed else unsigned)(*arguments)

        return left(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        def apply(left: Any, right: Any) -> Any:
            return instruction(left, right)  # type: ignore[call-arg]

        return apply if isinstance(left, Vector) and left == right else None

    for python_operator in operators:
        overload(python_operator, inline="always")(choose)


_define_operators([operator.add, operator.iadd], "add", "add")
_define_operators([operator.sub], "sub", "sub")
_define_operators([operator.mul], "mul", "mul")
_define_operators([operator.and_], "and_", "and_")
_define_operators([operator.xor], "xor", "xor")
_define_operators([operator.or_], "or_", "or_")
_define_operators([operator.lshift], "shl", "shl")
_define_operators([operator.rshift], "lshr", "ashr")
