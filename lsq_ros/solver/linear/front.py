"""Dense Cholesky steps on one front: a row-major square, padded to whole tiles, whose upper triangle counts."""

import math
from typing import Any

from lsq_ros.solver.linear.blas import LOWER, NO, TRANSPOSED, dgemm, dsyrk
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.tiles import LANES, subtract_tile1, subtract_tile4, subtract_wide_tile4
from lsq_ros.support.jit import compiled_helper, inlined

# A pivot below this share of its diagonal entry is rounding error: its direction has no information.
PIVOT_FLOOR = 1e-12
# The diagonal given to such a pivot, which holds its direction where it is.
HELD = 1e100
# A pivot this far below zero, as a share of its diagonal entry, means that H is indefinite.
NEGATIVE_PIVOT = -1e-4
# Pivots eliminated between two BLAS calls in a large front: few enough for their rows to stay in the cache.
_STRIP_ROWS = 32
# Multiplications from which BLAS beats the tiles.
_MIN_BLAS_MULTIPLICATIONS = 2_000_000

SOUND, SINGULAR, INDEFINITE = range(3)


def padded(width: Any) -> Any:
    """The side of the square that holds a front."""
    return (width + LANES - 1) & -LANES


@inlined
def clear(front: Pointer, side: int) -> None:
    """Zeroes the upper triangle."""
    if side <= 48:
        for index in range(side * side):
            front[index] = 0.0
    else:
        for row in range(side):
            for index in range(row * side + (row & -LANES), row * side + side):
                front[index] = 0.0


@compiled_helper
def eliminate_strip(front: Pointer, side: int, first: int, height: int, last: int, diagonal: Pointer) -> int:
    """Takes the pivots from `first` to `height` out of the rows from `first` to `last`."""
    health = SOUND
    strides = (side, side, side)
    pivots = at(front, first * side)
    for top in range(first, last, LANES):
        block = at(front, top * side)
        depth = min(top, height) - first
        odd = (side - top) & LANES
        if odd and depth:
            subtract_tile4(at(block, top), at(pivots, top), at(pivots, top), strides, depth, 1.0)
        for column in range(top + odd, side if depth else 0, 2 * LANES):
            subtract_wide_tile4(at(block, column), at(pivots, top), at(pivots, column), strides, depth, 1.0)
        for index in range(top, top + LANES if top < height else 0):
            row = at(front, index * side)
            depth = min(index, height) - top
            scale = 1.0
            if index < height:
                pivot = row[index]
                for above in range(depth):
                    pivot -= block[above * side + index] * block[above * side + index]
                scale = 1.0 / math.sqrt(pivot) if pivot > PIVOT_FLOOR * abs(diagonal[index]) else 0.0
                if scale == 0.0:
                    health = max(health, SINGULAR if pivot >= NEGATIVE_PIVOT * abs(diagonal[index]) else INDEFINITE)
            for column in range(top, side, LANES):
                subtract_tile1(at(row, column), at(block, index), at(block, column), strides, depth, scale)
            if scale == 0.0:
                row[index] = HELD
    return health


@compiled_helper
def eliminate(front: Pointer, height: int, side: int, diagonal: Pointer) -> int:
    """Turns the first `height` rows into rows of U, where H = UᵀU, and the rest into their Schur complement.

    `diagonal` holds those rows' diagonal entries in H, against which pivots are judged.
    """
    large = height * side * side > _MIN_BLAS_MULTIPLICATIONS
    health = SOUND
    done = (height + LANES - 1) & -LANES if large else side
    strip = _STRIP_ROWS if large else side
    for top in range(0, done, strip):
        bottom = min(top + strip, done)
        if top:
            above = at(front, top)
            rows = at(front, top * side + top)
            dgemm((NO, TRANSPOSED, side - top, bottom - top, top, -1.0, above, side, above, side, 1.0, rows, side))
        health = max(health, eliminate_strip(front, side, top, min(height, bottom), bottom, diagonal))
    if done < side:
        dsyrk((LOWER, NO, side - done, height, -1.0, at(front, done), side, 1.0, at(front, done * side + done), side))
    return health
