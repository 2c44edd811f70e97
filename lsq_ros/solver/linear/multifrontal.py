"""The numeric phase of the block Cholesky factorisation."""

from typing import NamedTuple

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.solver.linear.cliques import filled
from lsq_ros.solver.linear.extend_add import extend_add, subtract_outer
from lsq_ros.solver.linear.front import SOUND, clear, eliminate, eliminate_strip
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.substitution import Triangle
from lsq_ros.solver.linear.symbolic import FrontTree
from lsq_ros.solver.linear.tiles import LANES
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper, inlined

# A leaf with up to this many pivots, such as a landmark, updates its parent directly.
_MAX_DIRECT_PIVOTS = 32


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
                subtract_outer(front, side, at(below, height), stride, (height, separator), targets)
            else:
                if first_child[child] < 0:
                    clear(below, stride)
                    _begin(below, child, stride, source, column_of, leaf_diagonal)
                    health = max(health, _finish(below, height, stride, leaf_diagonal, rows))
                extend_add(front, side, at(below, height * (stride + 1)), stride, separator, targets)
            child = sibling[child]
        health = max(health, _finish(front, heights[index], side, diagonal, at(numbers, places[index])))
    integers[0] = 0
    reals[0] = 0.0  # Keeps them alive while pointers into them are in use.
    return health
