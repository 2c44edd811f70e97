"""The symmetric block-sparse matrix H, in a layout that is fixed once and refilled each iteration."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, inlined

if TYPE_CHECKING:
    from scipy.sparse import csc_matrix


class BlockMatrix(NamedTuple):
    """Block row i lists every neighbour j in `columns[starts[i]:starts[i + 1]]`, itself first.

    Blocks (i, j) and (j, i) share the numbers at their `places`: the one with i <= j, row by row.
    """

    dims: Ints
    offsets: Ints
    starts: Ints
    columns: Ints
    places: Ints
    numbers: Floats

    @property
    def size(self) -> int:
        """The number of scalar rows."""
        return self.offsets.item(-1)

    def diagonal_places(self) -> Ints:
        """Where each scalar of the diagonal is in `numbers`."""
        within = np.arange(self.size) - self.offsets[:-1].repeat(self.dims)
        return self.places[self.starts[:-1]].repeat(self.dims) + within * (self.dims + 1).repeat(self.dims)

    def times(self, vector: Floats) -> Floats:
        """H · vector."""
        product = np.zeros(self.size)
        _multiply(self, vector, product)
        return product

    def entries(self) -> tuple[Ints, Ints, Ints]:
        """The row, the column and the place in `numbers` of each scalar in the stored blocks."""
        rows = np.arange(len(self.dims)).repeat(np.diff(self.starts))
        upper = rows <= self.columns
        rows = rows[upper]
        columns = self.columns[upper]
        places = self.places[upper]
        counts = self.dims[rows] * self.dims[columns]
        within = np.arange(counts.sum()) - (np.cumsum(counts) - counts).repeat(counts)
        down, across = np.divmod(within, self.dims[columns].repeat(counts))
        first_row = self.offsets[rows].repeat(counts)
        first_column = self.offsets[columns].repeat(counts)
        return first_row + down, first_column + across, places.repeat(counts) + within

    def to_dense(self) -> Floats:
        """Both triangles, as an array."""
        if len(self.dims) == 1:
            return self.numbers.reshape(self.size, self.size).copy()
        dense = np.zeros((self.size, self.size))
        rows, columns, places = self.entries()
        dense[rows, columns] = dense[columns, rows] = self.numbers[places]
        return dense

    def to_scipy(self) -> "csc_matrix":
        """Both triangles, as a SciPy matrix."""
        from scipy.sparse import csc_matrix, triu

        rows, columns, places = self.entries()
        stored = csc_matrix((self.numbers[places], (rows, columns)), shape=(self.size, self.size))
        return (triu(stored) + triu(stored, 1).T).tocsc()


def starts_of(counts: Ints) -> Ints:
    """Where runs of these lengths start when laid end to end, and then where the last one ends."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def lay_out(dims: Ints, connections: Sequence[Ints]) -> tuple[BlockMatrix, list[Ints]]:
    """The matrix that factors on these (n, arity) blocks fill; -1 stands for a fixed variable.

    Also gives, for each array, the (n, arity, arity) places of its factors' blocks, or -1.
    """
    bounds = starts_of(np.array([blocks.size * blocks.shape[1] for blocks in connections], np.int64))
    rows = np.empty(bounds[-1], np.int64)
    columns = np.empty_like(rows)
    for blocks, start in zip(connections, bounds, strict=False):
        _list_pairs(np.ascontiguousarray(blocks, np.int64), rows[start:], columns[start:])
    found = np.full(len(rows), -1)
    starts, neighbours, places, used = _find_blocks(dims, rows, columns, found)
    matrix = BlockMatrix(dims, starts_of(dims), starts, neighbours, places, np.zeros(used))
    return matrix, [
        found[bounds[index] : bounds[index + 1]].reshape(*blocks.shape, blocks.shape[1])
        for index, blocks in enumerate(connections)
    ]


@compiled
def _list_pairs(blocks: Ints, rows: Ints, columns: Ints) -> None:
    count, arity = blocks.shape
    for f in range(count):
        for first in range(arity):
            for second in range(arity):
                rows[(f * arity + first) * arity + second] = blocks[f, first]
                columns[(f * arity + first) * arity + second] = blocks[f, second]


@compiled
def _find_blocks(dims: Ints, rows: Ints, columns: Ints, found: Ints) -> tuple[Ints, Ints, Ints, int]:
    count = len(dims)
    head = np.empty(count, np.int64)
    following = np.empty(len(rows), np.int64)
    starts = np.empty(count + 1, np.int64)
    seen_by = np.empty(count, np.int64)
    entry_of = np.empty(count, np.int64)
    for i in range(count):
        head[i] = -1
        seen_by[i] = -1
        starts[i + 1] = 1
    for pair in range(len(rows)):
        if 0 <= rows[pair] <= columns[pair]:
            following[pair] = head[rows[pair]]
            head[rows[pair]] = pair
    for i in range(count):
        pair = head[i]
        seen_by[i] = i
        while pair >= 0:
            if seen_by[columns[pair]] != i:
                seen_by[columns[pair]] = i
                starts[i + 1] += 1
                starts[columns[pair] + 1] += 1
            pair = following[pair]
    ends = np.empty(count, np.int64)
    starts[0] = 0
    for i in range(count):
        starts[i + 1] += starts[i]
        ends[i] = starts[i] + 1
        seen_by[i] = -1
    neighbours = np.empty(starts[count], np.int64)
    places = np.empty(starts[count], np.int64)
    mirror = np.empty(starts[count], np.int64)
    for i in range(count):
        neighbours[starts[i]] = i
        pair = head[i]
        seen_by[i] = i
        entry_of[i] = starts[i]
        while pair >= 0:
            j = columns[pair]
            if seen_by[j] != i:
                seen_by[j] = i
                entry_of[j] = ends[i]
                mirror[ends[i]] = ends[j]
                neighbours[ends[i]] = j
                neighbours[ends[j]] = i
                places[ends[i]] = -1
                ends[i] += 1
                ends[j] += 1
            found[pair] = entry_of[j]
            pair = following[pair]
    # The diagonal comes first, then the other blocks in the order of their factors, which fill them in one sweep.
    used = 0
    for i in range(count):
        places[starts[i]] = used
        used += dims[i] * dims[i]
    for pair in range(len(rows)):
        entry = found[pair]
        if entry >= 0:
            if places[entry] < 0:
                places[entry] = places[mirror[entry]] = used
                used += dims[rows[pair]] * dims[columns[pair]]
            found[pair] = places[entry]
    return starts, neighbours, places, used


@inlined
def _add_block(target: Pointer, source: Pointer, stride: int, weight: float, height: int, width: int) -> None:
    for r in range(height):
        for c in range(width):
            target[r * width + c] += weight * source[r * stride + c]


@compiled
def add_quadratics(
    matrix: BlockMatrix, gradient: Floats, blocks: Ints, places: Ints, dims: Ints, weights: Floats, H: Floats, b: Floats
) -> None:
    """Adds factors' weighted H and b to the system. `dims` are those of a factor's variables."""
    arity = len(dims)
    stride = b.shape[1]
    numbers = matrix.numbers
    offsets = matrix.offsets
    for f in range(len(weights)):
        weight = weights[f]
        top = 0
        for first in range(arity if weight != 0.0 else 0):
            height = dims[first]
            left = 0
            if blocks[f, first] >= 0:
                _add_block(at(gradient, offsets[blocks[f, first]]), at(b, f * stride + top), 1, weight, height, 1)
            for second in range(arity):
                width = dims[second]
                if places[f, first, second] >= 0:
                    target = at(numbers, places[f, first, second])
                    source = at(H, (f * stride + top) * stride + left)
                    if height == 3 and width == 3:
                        _add_block(target, source, stride, weight, 3, 3)
                    elif width == 6:
                        _add_block(target, source, stride, weight, height, 6)
                    else:
                        _add_block(target, source, stride, weight, height, width)
                left += width
            top += height


@inlined
def _multiply_block(block: Pointer, x: Pointer, y: Pointer, i: int, j: int, height: int, width: int) -> None:
    for r in range(height):
        total = 0.0
        mirrored = x[i + r] if i != j else 0.0
        for c in range(width):
            total += block[r * width + c] * x[j + c]
            y[j + c] += block[r * width + c] * mirrored
        y[i + r] += total


@compiled
def _multiply(matrix: BlockMatrix, vector: Floats, product: Floats) -> None:
    dims, offsets, starts, columns, places, numbers = matrix
    x = at(vector, 0)
    y = at(product, 0)
    for i in range(len(dims)):
        for entry in range(starts[i], starts[i + 1]):
            j = columns[entry]
            if j >= i:
                block = at(numbers, places[entry])
                if dims[j] == 3:
                    _multiply_block(block, x, y, offsets[i], offsets[j], dims[i], 3)
                elif dims[j] == 6:
                    _multiply_block(block, x, y, offsets[i], offsets[j], dims[i], 6)
                else:
                    _multiply_block(block, x, y, offsets[i], offsets[j], dims[i], dims[j])
