"""Adding factors' errors and Jacobians to H and b. The usual shapes of factor have unrolled vector code."""

from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.pointers import at
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled

# The error's size, then the variables' dims: pose graphs and their initial guesses, landmarks, and bundles.
UNROLLED_SHAPES = ((3, 3, 3), (6, 6, 6), (2, 2, 2), (2, 3, 2), (3, 6, 3), (2, 6, 3), (2, 6, 3, 3))


def add_linearizations(
    matrix: BlockMatrix,
    gradient: Floats,
    blocks: Ints,
    places: Ints,
    dims: Ints,
    weights: Floats,
    error: Floats,
    jacobian: Floats,
    information: Floats,
) -> None:
    """As `add_quadratics`, for one of `UNROLLED_SHAPES`: only the blocks that are stored are computed.

    `error` is (n, m), `jacobian` is (n, m, dim), and `information` is (n or 1, m, m).
    """
    shape = UNROLLED_SHAPES.index((error.shape[1], *dims.tolist()))
    _add_all(shape, matrix.numbers, matrix.offsets, gradient, blocks, places, weights, error, jacobian, information)


@compiled
def _add_all(
    shape: int,
    numbers: Floats,
    offsets: Ints,
    gradient: Floats,
    blocks: Ints,
    places: Ints,
    weights: Floats,
    error: Floats,
    jacobian: Floats,
    information: Floats,
) -> None:
    count, rows, columns = jacobian.shape
    arity = blocks.shape[1]
    stride = rows * rows if len(information) > 1 else 0
    system = at(numbers, 0), at(gradient, 0), at(offsets, 0)
    for f in range(count):
        if weights[f] != 0.0:
            where = at(blocks, f * arity), at(places, f * arity * arity)
            factor = at(error, f * rows), at(jacobian, f * rows * columns), at(information, f * stride)
            _add_one(np.int64(shape), system, where, factor, weights[f])


@intrinsic
def _add_one(context: Any, shape: Any, system: Any, where: Any, factor: Any, weight: Any) -> Any:
    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> None:
        done = builder.append_basic_block()
        pointers = [each for group in arguments[1:4] for each in cgutils.unpack_tuple(builder, group)]
        switch = builder.switch(arguments[0], done)
        for index, (rows, *dims) in enumerate(UNROLLED_SHAPES):
            case = builder.append_basic_block()
            switch.add_case(index, case)
            builder.position_at_end(case)
            _emit_factor(_Emitter(builder), rows, dims, pointers, arguments[4])
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(shape, system, where, factor, weight), generate


def _emit_factor(code: "_Emitter", rows: int, dims: list[int], pointers: list[Any], weight: Any) -> None:
    numbers, gradient, offsets, blocks, places, error, J, omega = pointers
    builder = code.builder
    *starts, columns = accumulate(dims, initial=0)
    for second, (left, width) in enumerate(zip(starts, dims, strict=True)):
        block = code.load(blocks, second)
        with builder.if_then(builder.icmp_signed(">=", block, block.type(0))):
            own = [builder.load(code.row(J, k * columns + left, width), align=8) for k in range(rows)]
            own = [builder.fmul(row, code.spread(weight, width)) for row in own]
            weighted = [code.combine(omega, range(i * rows, (i + 1) * rows), own) for i in range(rows)]  # ΩJ
            b = builder.gep(gradient, [builder.load(builder.gep(offsets, [block]))])
            code.add_to(code.row(b, 0, width), code.combine(error, range(rows), weighted))
            for first, (top, height) in enumerate(zip(starts, dims, strict=True)):
                place = code.load(places, first * len(dims) + second)
                with builder.if_then(builder.icmp_signed(">=", place, place.type(0))):
                    H = builder.gep(numbers, [place])
                    for r in range(height):
                        column = range(top + r, rows * columns, columns)
                        code.add_to(code.row(H, r * width, width), code.combine(J, column, weighted))


class _Emitter:
    """Writes LLVM code for rows of doubles."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def load(self, pointer: Any, index: int) -> Any:
        return self.builder.load(cgutils.gep(self.builder, pointer, index))

    def row(self, pointer: Any, index: int, width: int) -> Any:
        vector = ir.VectorType(ir.DoubleType(), width)
        return self.builder.bitcast(cgutils.gep(self.builder, pointer, index), vector.as_pointer())

    def spread(self, value: Any, width: int) -> Any:
        first = self.builder.insert_element(ir.VectorType(value.type, width)(ir.Undefined), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), width)(None))

    def combine(self, pointer: Any, indices: range, rows: list[Any]) -> Any:
        """The sum of the rows, each times one of the numbers at `indices`."""
        total = None
        for index, row in zip(indices, rows, strict=True):
            term = self.builder.fmul(self.spread(self.load(pointer, index), row.type.count), row, flags=("contract",))
            total = term if total is None else self.builder.fadd(total, term, flags=("contract",))
        return total

    def add_to(self, place: Any, row: Any) -> None:
        self.builder.store(self.builder.fadd(self.builder.load(place, align=8), row), place, align=8)
