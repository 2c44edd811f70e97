"""The Cholesky factor, and solving with it."""

from typing import NamedTuple

from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.tiles import LANES, dot4, subtract_tile1
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, inlined


class Triangle(NamedTuple):
    """The factor U, front by front: `heights` rows of `widths` numbers each, `strides` apart, from `places`.

    A front's columns are the scalars `scalars[scalar_starts[front]:][:width]` of the system.
    """

    parents: Ints
    heights: Ints
    widths: Ints
    strides: Ints
    places: Ints
    scalar_starts: Ints
    scalars: Ints
    numbers: Floats


@inlined
def _forward(rows: Pointer, height: int, stride: int, x: Pointer) -> None:
    """Solves Uᵀ y = x for a front's pivots, four at a time, and takes them out of its separator."""
    for top in range(0, height, LANES):
        depth = min(height - top, LANES)
        row = at(rows, top * stride + top)
        a, b, c, d = x[top], x[top + 1], x[top + 2], x[top + 3]
        a /= row[0]
        b = b - a * row[1]
        c = c - a * row[2]
        d = d - a * row[3]
        if depth > 1:
            b /= row[stride + 1]
            c = c - b * row[stride + 2]
            d = d - b * row[stride + 3]
        if depth > 2:
            c /= row[2 * stride + 2]
            d -= c * row[2 * stride + 3]
        if depth > 3:
            d /= row[3 * stride + 3]
        x[top], x[top + 1], x[top + 2], x[top + 3] = a, b, c, d
        for column in range(LANES, stride - top, LANES):
            subtract_tile1(at(x, top + column), at(x, top), at(row, column), (0, 1, stride), depth, 1.0)


@inlined
def backward(rows: Pointer, height: int, width: int, stride: int, x: Pointer) -> None:
    """Solves U x = y for a front's pivots, four at a time. `x` holds y for them, and the separator's solution.

    Only the first `width` columns count, which are whole tiles.
    """
    for top in range((height - 1) & -LANES, -1, -LANES):
        last = min(height - top, LANES) - 1
        first = at(rows, top * stride + top)
        second = at(first, min(last, 1) * stride)
        third = at(first, min(last, 2) * stride)
        fourth = at(first, last * stride)
        beyond = at(first, LANES), at(second, LANES), at(third, LANES), at(fourth, LANES)
        known = dot4(beyond, at(x, top + LANES), width - top - LANES)
        a, b, c, d = x[top], x[top + 1], x[top + 2], x[top + 3]
        if last > 2:
            d = (d - known[3]) / fourth[3]
        if last > 1:
            c = (c - known[2] - third[3] * d) / third[2]
        if last > 0:
            b = (b - known[1] - second[3] * d - second[2] * c) / second[1]
        a = (a - known[0] - first[3] * d - first[2] * c - first[1] * b) / first[0]
        x[top], x[top + 1], x[top + 2], x[top + 3] = a, b, c, d


@inlined
def _gather(local: Pointer, whole: Pointer, scalars: Pointer, width: int, stride: int) -> None:
    for column in range(stride - LANES, stride):
        local[column] = 0.0
    for column in range(width):
        local[column] = whole[scalars[column]]


@compiled
def substitute(U: Triangle, x: Floats, forward: bool, scratch: Floats) -> None:
    """Overwrites x with (UᵀU)⁻¹ x; or with U⁻¹ x if not `forward`. `scratch` has room for the largest stride."""
    parents, heights, widths, strides, places, scalar_starts, all_scalars, numbers = U
    local = at(scratch, 0)
    whole = at(x, 0)
    for front in range(len(parents) if forward else 0):
        scalars = at(all_scalars, scalar_starts[front])
        _gather(local, whole, scalars, widths[front], strides[front])
        _forward(at(numbers, places[front]), heights[front], strides[front], local)
        for column in range(widths[front]):
            whole[scalars[column]] = local[column]
    for front in range(len(parents) - 1, -1, -1):
        scalars = at(all_scalars, scalar_starts[front])
        _gather(local, whole, scalars, widths[front], strides[front])
        backward(at(numbers, places[front]), heights[front], strides[front], strides[front], local)
        for column in range(heights[front]):
            whole[scalars[column]] = local[column]
