"""Blocks of H⁻¹ from its Cholesky factor, without forming the rest."""

import numpy as np

from lsq_ros.solver.linear.blas import LOWER, NO, RIGHT, TRANSPOSED, dgemm, dtrsm
from lsq_ros.solver.linear.block_matrix import starts_of
from lsq_ros.solver.linear.cliques import filled
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.substitution import Triangle
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper
from lsq_ros.support.threads import single_threaded_blas


def whiten(U: Triangle, size: int, fronts: Ints, scalars: Ints, rows: Floats) -> Floats:
    """The non-zero rows of Y = U⁻ᵀ B, so that Bᵀ H⁻¹ B = YᵀY.

    B is zero but for `rows` at `scalars`, which are pivots of `fronts`. Only the paths from those
    fronts to the root are visited.
    """
    on_path = np.zeros(len(U.parents), bool)
    _mark_paths(U.parents, fronts, on_path)
    path = on_path.nonzero()[0]
    heights = U.heights[path]
    starts = starts_of(heights)
    row_of = np.empty(size, np.int64)
    row_of[U.scalars[(U.scalar_starts[path] - starts[:-1]).repeat(heights) + np.arange(starts[-1])]] = np.arange(
        starts[-1]
    )
    Y = np.zeros((starts[-1], rows.shape[1]))
    np.add.at(Y, row_of[scalars], rows)
    _forward(U, path, row_of, Y)
    return Y


def diagonal_blocks(U: Triangle, dims: Ints) -> tuple[Floats, Ints]:
    """Every diagonal block of H⁻¹, end to end, and where each starts. This is the selected inverse."""
    places = starts_of(dims * dims)
    offsets = starts_of(dims)
    within = np.arange(offsets[-1]) - offsets[:-1].repeat(dims)
    lengths = dims.repeat(dims)
    blocks = np.empty(places[-1])
    with single_threaded_blas():
        _selected_inverse(U, within, lengths, places[:-1].repeat(dims) + within * lengths, blocks)
    return blocks, places


@compiled
def _mark_paths(parents: Ints, fronts: Ints, on_path: Ints) -> None:
    for front in fronts:
        while front >= 0 and not on_path[front]:
            on_path[front] = True
            front = parents[front]


@compiled
def _forward(U: Triangle, path: Ints, row_of: Ints, Y: Floats) -> None:
    _, heights, widths, strides, places, scalar_starts, all_scalars, numbers = U
    count = Y.shape[1]
    base = at(Y, 0)
    for front in path:
        scalars = at(all_scalars, scalar_starts[front])
        for index in range(heights[front]):
            row = at(numbers, places[front] + index * strides[front])
            solved = at(base, row_of[scalars[index]] * count)
            for c in range(count):
                solved[c] /= row[index]
            for column in range(index + 1, widths[front]):
                target = at(base, row_of[scalars[column]] * count)
                factor = row[column]
                for c in range(count):
                    target[c] -= factor * solved[c]


@compiled_helper
def _invert_front(S: Pointer, height: int, width: int, rows: Pointer, stride: int) -> None:
    """Completes a front's covariance S, given that of its separator, from U·S = U⁻ᵀ on the pivots' rows."""
    rest = width - height
    right = at(S, height)
    coupling = at(rows, height)
    for r in range(height):
        for c in range(height):
            S[r * width + c] = 1.0 if r == c else 0.0
    dtrsm((RIGHT, LOWER, TRANSPOSED, NO, height, height, 1.0, rows, stride, S, width))
    if rest:
        separator = at(right, height * width)
        dgemm((NO, NO, rest, height, rest, -1.0, separator, width, coupling, stride, 0.0, right, width))
        dtrsm((RIGHT, LOWER, NO, NO, rest, height, 1.0, rows, stride, right, width))
        dgemm((TRANSPOSED, NO, height, height, rest, -1.0, right, width, coupling, stride, 1.0, S, width))
    dtrsm((RIGHT, LOWER, NO, NO, height, height, 1.0, rows, stride, S, width))
    for c in range(width):
        for r in range(min(c, height)):
            S[c * width + r] = S[r * width + c]


@compiled
def _selected_inverse(U: Triangle, within: Ints, lengths: Ints, row_places: Ints, blocks: Floats) -> None:
    parents, heights, widths, strides, places, scalar_starts, scalars, numbers = U
    count = len(parents)
    first_child = filled(count, -1)
    sibling = filled(count, -1)
    workplaces = filled(count, 0)
    front = -1
    room = 0
    for index in range(count - 1, -1, -1):
        parent = parents[index]
        if parent >= 0:
            sibling[index] = first_child[parent]
            first_child[parent] = index
            workplaces[index] = workplaces[parent] + widths[parent] * widths[parent]
        elif heights[index]:
            sibling[index] = front
            front = index
        room = max(room, workplaces[index] + widths[index] * widths[index])
    workspace = np.empty(room)
    column_of = filled(len(within), 0)
    sources = filled(len(within), 0)
    while front >= 0:
        S = at(workspace, workplaces[front])
        height = heights[front]
        width = widths[front]
        parent = parents[front]
        if parent >= 0:
            for column in range(widths[parent]):
                column_of[scalars[scalar_starts[parent] + column]] = column
            for column in range(height, width):
                sources[column] = column_of[scalars[scalar_starts[front] + column]]
            source = at(sources, 0)
            for r in range(height, width):
                above = at(workspace, workplaces[parent] + source[r] * widths[parent])
                for c in range(height, width):
                    S[r * width + c] = above[source[c]]
        _invert_front(S, height, width, at(numbers, places[front]), strides[front])
        for r in range(height):
            scalar = scalars[scalar_starts[front] + r]
            for c in range(lengths[scalar]):
                blocks[row_places[scalar] + c] = S[r * width + r - within[scalar] + c]
        if first_child[front] >= 0:
            front = first_child[front]
        else:
            while sibling[front] < 0 <= parents[front]:
                front = parents[front]
            front = sibling[front]
