"""A sparsity pattern as cliques: sets of variables that are all coupled to each other."""

from typing import NamedTuple

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled, compiled_helper


class Lists(NamedTuple):
    """List i is `items[starts[i]:starts[i + 1]]`."""

    starts: Ints
    items: Ints


def cliques_of(matrix: BlockMatrix) -> Lists:
    """A clique of two for each block above the diagonal."""
    items = _upper_pairs(matrix.starts, matrix.columns)
    return Lists(np.arange(0, len(items) + 1, 2), items)


@compiled
def _upper_pairs(starts: Ints, columns: Ints) -> Ints:
    items = np.empty(len(columns) + 2, np.int64)
    end = 0
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            items[end] = row
            items[end + 1] = columns[entry]
            end += 2 * (row < columns[entry])
    return items[:end]


@compiled_helper
def filled(count: int, value: int) -> Ints:
    """np.full for compiled functions, at a fraction of its compile time."""
    array = np.empty(count, np.int64)
    for index in range(count):
        array[index] = value
    return array


@compiled_helper
def transpose(cliques: Lists, variable_count: int) -> Lists:
    """For each variable, the cliques that hold it."""
    starts = filled(variable_count + 2, 0)
    items = filled(cliques.starts[-1], 0)
    for entry in range(cliques.starts[-1]):
        starts[cliques.items[entry] + 2] += 1
    for variable in range(variable_count):
        starts[variable + 2] += starts[variable + 1]
    for clique in range(len(cliques.starts) - 1):
        for entry in range(cliques.starts[clique], cliques.starts[clique + 1]):
            variable = cliques.items[entry]
            items[starts[variable + 1]] = clique
            starts[variable + 1] += 1
    return Lists(starts[:-1], items)
