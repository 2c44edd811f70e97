"""Small matrix products in vector registers. Rows here are too short for the compiler's own vectoriser."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 4


def _tile(rows: int) -> Any:
    def call(context: Any, C: Any, A: Any, B: Any, strides: Any, depth: Any, scale: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
            c, a, b, strides, depth, scale = arguments
            c_stride, a_stride, b_stride = cgutils.unpack_tuple(builder, strides)
            vector = ir.VectorType(ir.DoubleType(), LANES)
            number = depth.type
            fused = ("contract",)

            def row_of(matrix: Any, stride: Any, row: Any) -> Any:
                return builder.gep(matrix, [builder.mul(row, stride)])

            def as_vector(pointer: Any) -> Any:
                return builder.bitcast(pointer, vector.as_pointer())

            def spread(value: Any) -> Any:
                first = builder.insert_element(vector(ir.Undefined), value, number(0))
                return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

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
