"""Adding what a child front leaves on its separator to its parent."""

from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.tiles import (
    LANES,
    add_lanes,
    subtract_column4,
    subtract_entry,
    subtract_tile1,
    subtract_tile4,
)
from lsq_ros.support.jit import compiled_helper, inlined

# An update of up to this many rows is added number by number: finding its runs would take longer.
_MAX_SCALAR_UPDATE = 12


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
def extend_add(front: Pointer, side: int, update: Pointer, stride: int, size: int, targets: Pointer) -> None:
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
def subtract_outer(
    front: Pointer, side: int, rows: Pointer, stride: int, shape: tuple[int, int], targets: Pointer
) -> None:
    """As `extend_add`, of the update -RᵀR, which is never formed. `rows` holds R, of this shape."""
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
