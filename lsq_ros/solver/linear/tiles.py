"""Small matrix products in vector registers. Rows here are too short for the compiler's own vectoriser."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# Doubles in a 256-bit vector register.
LANES = 4


def _tile(rows: int, lanes: int = LANES) -> Any:
    def call(context: Any, C: Any, A: Any, B: Any, strides: Any, depth: Any, scale: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
            c, a, b, strides, depth, scale = arguments
            c_stride, a_stride, b_stride = cgutils.unpack_tuple(builder, strides)
            vector = ir.VectorType(ir.DoubleType(), lanes)
            number = depth.type
            fused = ("contract",)

            def row_of(matrix: Any, stride: Any, row: Any) -> Any:
                return builder.gep(matrix, [builder.mul(row, stride)])

            def as_vector(pointer: Any) -> Any:
                return builder.bitcast(pointer, vector.as_pointer())

            def spread(value: Any) -> Any:
                first = builder.insert_element(vector(ir.Undefined), value, number(0))
                return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))

            places = [as_vector(row_of(c, c_stride, number(row))) for row in range(rows)]
            sums = [cgutils.alloca_once_value(builder, builder.load(place, align=8)) for place in places]
            with cgutils.for_range(builder, depth) as loop:
                left = row_of(a, a_stride, loop.index)
                right = builder.load(as_vector(row_of(b, b_stride, loop.index)), align=8)
                for row, total in enumerate(sums):
                    product = builder.fmul(spread(builder.load(builder.gep(left, [number(row)]))), right, flags=fused)
                    builder.store(builder.fsub(builder.load(total), product, flags=fused), total)
            for place, total in zip(places, sums, strict=True):
                builder.store(builder.fmul(builder.load(total), spread(scale)), place, align=8)

        return types.void(C, A, B, types.UniTuple(types.int64, 3), types.int64, types.float64), generate

    return intrinsic(call)


# subtract_tileN(C, A, B, strides, depth, scale) sets C to scale · (C - AᵀB), on pointers to row-major matrices:
# C is N × LANES, A is depth × N, and B is depth × LANES.
subtract_tile1 = _tile(1)
subtract_tile4 = _tile(4)
subtract_tile6 = _tile(6)
# The same where C is 4 × 2·LANES: enough independent sums to keep both multipliers of a core busy.
subtract_wide_tile4 = _tile(4, 2 * LANES)
# The same where C is 4 × 1, and 1 × 1.
subtract_column4 = _tile(4, 1)
subtract_entry = _tile(1, 1)


@intrinsic
def add_lanes(context: Any, target: Any, source: Any) -> Any:
    """Adds `LANES` numbers at one pointer to those at another."""

    def generate(_: Any, builder: Any, signature: Any, arguments: Any) -> None:
        places = [builder.bitcast(each, ir.VectorType(ir.DoubleType(), LANES).as_pointer()) for each in arguments]
        builder.store(builder.fadd(*(builder.load(place, align=8) for place in places)), places[0], align=8)

    return types.void(target, source), generate


@intrinsic
def dot4(context: Any, rows: Any, x: Any, length: Any) -> Any:
    """The scalar products of four rows, given as pointers, with x. `length` is a multiple of `LANES`."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        number = arguments[2].type
        fused = ("contract", "reassoc")
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(4)]
        with cgutils.for_range_slice(builder, number(0), arguments[2], number(LANES)) as (column, _):
            *lefts, right = (
                builder.load(builder.bitcast(builder.gep(pointer, [column]), vector.as_pointer()), align=8)
                for pointer in (*cgutils.unpack_tuple(builder, arguments[0]), arguments[1])
            )
            for left, total in zip(lefts, sums, strict=True):
                product = builder.fmul(left, right, flags=fused)
                builder.store(builder.fadd(builder.load(total), product, flags=fused), total)
        results = []
        for total in map(builder.load, sums):
            a, b, c, d = (builder.extract_element(total, number(lane)) for lane in range(LANES))
            results.append(builder.fadd(builder.fadd(a, c), builder.fadd(b, d)))
        return target.make_tuple(builder, signature.return_type, results)

    return types.UniTuple(types.float64, 4)(rows, x, types.int64), generate
