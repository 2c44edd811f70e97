"""The numeric phase of the block Cholesky factorisation."""

from typing import NamedTuple

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.cliques import filled
from lsq_ros.solver.linear.front import SOUND, clear, eliminate, eliminate_strip
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.symbolic import FrontTree
from lsq_ros.solver.linear.tiles import (
    LANES,
    add_lanes,
    dot4,
    subtract_column4,
    subtract_entry,
    subtract_tile1,
    subtract_tile4,
)
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper, inlined

# An update of up to this many rows is added number by number: finding its runs would take longer.
_MAX_SCALAR_UPDATE = 12
# A leaf with up to this many pivots, such as a landmark, updates its parent directly.
_MAX_DIRECT_PIVOTS = 32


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


class Schedule(NamedTuple):
    """Which part of the work each front belongs to, and where in the workspace it is built."""

    parts: Ints
    first_child: Ints
    sibling: Ints
    workplaces: Ints


@compiled
def list_scalars(tree: FrontTree, offsets: Ints, scalars: Ints) -> None:
    """Expands every front's members to scalar indices."""
    count = 0
    for variable in tree.members:
        for scalar in range(offsets[variable], offsets[variable + 1]):
            scalars[count] = scalar
            count += 1


@compiled
def plan_workspace(parents: Ints, sides: Ints, parts: Ints, part_count: int) -> tuple[Schedule, int]:
    """Places fronts on two stacks a part, by the parity of their depth, so that none is ever copied.

    A leaf is built only when its parent needs it, in a third place, so that a crowd of landmarks
    takes the room of one.
    """
    count = len(parents)
    first_child = filled(count, -1)
    sibling = filled(count, -1)
    stack = filled(count, 0)
    places = filled(count, 0)
    for front in range(count - 1, -1, -1):
        if parents[front] >= 0:
            sibling[front] = first_child[parents[front]]
            first_child[parents[front]] = front
            stack[front] = 1 - stack[parents[front]]
    tops = filled(3 * part_count, 0)
    peaks = filled(3 * part_count + 1, 0)
    for front in range(count):
        if first_child[front] < 0:
            stack[front] = 3 * parts[front if parents[front] < 0 else parents[front]] + 2
        else:
            stack[front] += 3 * parts[front]
            places[front] = tops[stack[front]]
            tops[stack[front]] += sides[front] * sides[front]
        peaks[stack[front] + 1] = max(peaks[stack[front] + 1], places[front] + sides[front] * sides[front])
        child = first_child[front]
        while child >= 0:
            if first_child[child] >= 0 and parts[child] == parts[front]:
                tops[stack[child]] -= sides[child] * sides[child]
            child = sibling[child]
    for index in range(3 * part_count):
        peaks[index + 1] += peaks[index]
    for front in range(count):
        places[front] += peaks[stack[front]]
    return Schedule(parts, first_child, sibling, places), peaks[-1]


class _Assembly(NamedTuple):
    """What building a front reads, as pointers."""

    member_starts: Pointer
    members: Pointer
    pivot_counts: Pointer
    dims: Pointer
    offsets: Pointer
    starts: Pointer
    columns: Pointer
    places: Pointer
    numbers: Pointer
    damping: Pointer


@inlined
def _copy_block(target: Pointer, side: int, block: Pointer, height: int, width: int, transposed: bool) -> None:
    down, across = (1, height) if transposed else (width, 1)
    for r in range(height):
        for c in range(width):
            target[r * side + c] = block[r * down + c * across]


@compiled_helper
def _begin(front: Pointer, index: int, side: int, source: _Assembly, column_of: Pointer, diagonal: Pointer) -> None:
    """Fills a cleared front with its pivots' rows of H. `column_of` is -1 for all variables, before and after."""
    first = source.member_starts[index]
    last = source.member_starts[index + 1]
    column = 0
    for slot in range(first, last):
        column_of[source.members[slot]] = column
        column += source.dims[source.members[slot]]
    for slot in range(first, first + source.pivot_counts[index]):
        i = source.members[slot]
        top = column_of[i]
        height = source.dims[i]
        for entry in range(source.starts[i], source.starts[i + 1]):
            j = source.columns[entry]
            if column_of[j] >= top:
                block = at(source.numbers, source.places[entry])
                target = at(front, top * side + column_of[j])
                if height == 3 and source.dims[j] == 3:
                    _copy_block(target, side, block, 3, 3, j < i)
                else:
                    _copy_block(target, side, block, height, source.dims[j], j < i)
        for r in range(height):
            front[(top + r) * (side + 1)] += source.damping[source.offsets[i] + r]
            diagonal[top + r] = front[(top + r) * (side + 1)]
    for slot in range(first, last):
        column_of[source.members[slot]] = -1


@compiled_helper
def _finish(front: Pointer, height: int, side: int, diagonal: Pointer, rows: Pointer) -> int:
    health = eliminate(front, height, side, diagonal)
    for index in range(height * side):
        rows[index] = front[index]
    return health


@inlined
def _split_runs(targets: Pointer, size: int, quads: Pointer, singles: Pointer) -> tuple[int, int]:
    """Lists the columns that start `LANES` consecutive targets, and the columns left over. Returns their counts."""
    quad_count = 0
    single_count = 0
    column = 0
    while column < size:
        if column + LANES <= size and targets[column + LANES - 1] == targets[column] + LANES - 1:
            quads[quad_count] = column
            quad_count += 1
            column += LANES
        else:
            singles[single_count] = column
            single_count += 1
            column += 1
    return quad_count, single_count


@compiled_helper
def _extend_add(front: Pointer, side: int, update: Pointer, stride: int, size: int, targets: Pointer) -> None:
    """Adds a child's update to the rows and columns `targets`, which ascend and are followed by twice as much room."""
    if size <= _MAX_SCALAR_UPDATE:
        for r in range(size):
            row = at(front, targets[r] * side)
            source = at(update, r * stride)
            for c in range(r, size):
                row[targets[c]] += source[c]
        return
    quads = at(targets, size)
    singles = at(targets, 2 * size)
    quad_count, single_count = _split_runs(targets, size, quads, singles)
    first_quad = 0
    first_single = 0
    for r in range(size):
        row = at(front, targets[r] * side)
        source = at(update, r * stride)
        first_quad += first_quad < quad_count and quads[first_quad] + LANES <= r
        first_single += first_single < single_count and singles[first_single] < r
        for index in range(first_quad, quad_count):
            add_lanes(at(row, targets[quads[index]]), at(source, quads[index]))
        for index in range(first_single, single_count):
            row[targets[singles[index]]] += source[singles[index]]


@compiled_helper
def _subtract_outer(
    front: Pointer, side: int, rows: Pointer, stride: int, shape: tuple[int, int], targets: Pointer
) -> None:
    """As `_extend_add`, of the update -RᵀR, which is never formed. `rows` holds R, of this shape."""
    depth, size = shape
    quads = at(targets, size)
    singles = at(targets, 2 * size)
    quad_count, single_count = _split_runs(targets, size, quads, singles)
    strides = (side, stride, stride)
    # Columns that are consecutive in the parent are so as rows too, so a quad of each makes a tile.
    for across in range(quad_count):
        r = quads[across]
        top = at(front, targets[r] * side)
        for index in range(across, quad_count):
            subtract_tile4(at(top, targets[quads[index]]), at(rows, r), at(rows, quads[index]), strides, depth, 1.0)
    for across in range(single_count):
        r = singles[across]
        row = at(front, targets[r] * side)
        for index in range(quad_count):
            c = quads[index]
            if c > r:
                subtract_tile1(at(row, targets[c]), at(rows, r), at(rows, c), strides, depth, 1.0)
            else:
                subtract_column4(
                    at(front, targets[c] * side + targets[r]), at(rows, c), at(rows, r), strides, depth, 1.0
                )
        for index in range(across, single_count):
            c = singles[index]
            subtract_entry(at(row, targets[c]), at(rows, r), at(rows, c), strides, depth, 1.0)


@compiled
def factorize_part(
    part: int, tree: FrontTree, schedule: Schedule, H: BlockMatrix, damping: Floats, U: Triangle, workspace: Floats
) -> int:
    """Factorises the fronts of one part of H + diag(damping), and returns the worst health among them."""
    source = _Assembly(
        at(tree.member_starts, 0), at(tree.members, 0), at(tree.pivot_counts, 0), at(H.dims, 0), at(H.offsets, 0),
        at(H.starts, 0), at(H.columns, 0), at(H.places, 0), at(H.numbers, 0), at(damping, 0),
    )  # fmt: skip
    size = len(damping)
    health = SOUND
    integers = np.empty(5 * size, np.int64)
    reals = np.empty(2 * size)
    for variable in range(len(H.dims)):
        integers[variable] = -1
    column_of = at(integers, 0)
    column_of_scalar = at(integers, size)
    targets = at(integers, 2 * size)
    diagonal = at(reals, 0)
    leaf_diagonal = at(reals, size)
    parents, heights, widths, sides, places, scalar_starts, scalars, numbers = U
    parts, first_child, sibling, workplaces = schedule
    for index in range(len(parents)):
        child = first_child[index]
        if parts[index] != part or (child < 0 <= parents[index]):
            continue
        front = at(workspace, workplaces[index])
        side = sides[index]
        clear(front, side)
        _begin(front, index, side, source, column_of, diagonal)
        for column in range(widths[index]):
            column_of_scalar[scalars[scalar_starts[index] + column]] = column
        while child >= 0:
            below = at(workspace, workplaces[child])
            height = heights[child]
            stride = sides[child]
            separator = widths[child] - height
            for column in range(separator):
                targets[column] = column_of_scalar[scalars[scalar_starts[child] + height + column]]
            rows = at(numbers, places[child])
            if first_child[child] < 0 and height <= _MAX_DIRECT_PIVOTS:
                tiled = (height + LANES - 1) & -LANES
                for entry in range(tiled * stride):
                    below[entry] = 0.0
                _begin(below, child, stride, source, column_of, leaf_diagonal)
                health = max(health, eliminate_strip(below, stride, 0, height, tiled, leaf_diagonal))
                for entry in range(height * stride):
                    rows[entry] = below[entry]
                _subtract_outer(front, side, at(below, height), stride, (height, separator), targets)
            else:
                if first_child[child] < 0:
                    clear(below, stride)
                    _begin(below, child, stride, source, column_of, leaf_diagonal)
                    health = max(health, _finish(below, height, stride, leaf_diagonal, rows))
                _extend_add(front, side, at(below, height * (stride + 1)), stride, separator, targets)
            child = sibling[child]
        health = max(health, _finish(front, heights[index], side, diagonal, at(numbers, places[index])))
    integers[0] = 0
    reals[0] = 0.0  # Keeps them alive while pointers into them are in use.
    return health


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
def _backward(rows: Pointer, height: int, stride: int, x: Pointer) -> None:
    """Solves U x = y for a front's pivots, four at a time. `x` holds y for them, and the separator's solution."""
    for top in range((height - 1) & -LANES, -1, -LANES):
        last = min(height - top, LANES) - 1
        first = at(rows, top * stride + top)
        second = at(first, min(last, 1) * stride)
        third = at(first, min(last, 2) * stride)
        fourth = at(first, last * stride)
        beyond = at(first, LANES), at(second, LANES), at(third, LANES), at(fourth, LANES)
        known = dot4(beyond, at(x, top + LANES), stride - top - LANES)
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
        _backward(at(numbers, places[front]), heights[front], strides[front], local)
        for column in range(heights[front]):
            whole[scalars[column]] = local[column]
