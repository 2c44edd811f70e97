"""Factors sorted by batch and variables by kind, so that each model is called once on all of its own."""

from collections.abc import Iterator

import numpy as np

from lsq_ros.solver.incremental.state import State
from lsq_ros.solver.linear.cliques import filled
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled_helper

# Two columns, and the row at which each group ends.
Groups = tuple[Ints, Ints, Ints]


def each_group(groups: Groups) -> Iterator[tuple[int, Ints, Ints]]:
    """The index of each group that is not empty, and its part of both columns."""
    first, second, ends = groups
    start = 0
    for index, end in enumerate(ends.tolist()):
        if start < end:
            yield index, first[start:end], second[start:end]
        start = end


@compiled_helper
def _sorted(group_of: Ints, count: int, first: Ints, second: Ints) -> Groups:
    if count == 1:
        return first, second, filled(1, len(first))
    cursors = filled(count + 1, 0)
    for group in group_of:
        cursors[group + 1] += 1
    for group in range(count):
        cursors[group + 1] += cursors[group]
    groups = np.empty(len(first), np.int64), np.empty(len(first), np.int64), cursors[:count]
    for index in range(len(first)):
        row = cursors[group_of[index]]
        groups[0][row] = first[index]
        groups[1][row] = second[index]
        cursors[group_of[index]] = row + 1
    return groups


@compiled_helper
def by_batch(state: State, chosen: Ints) -> Groups:
    """The chosen factors, and their rows in their batches."""
    factors = state.factors
    batches = np.empty(len(chosen), np.int64)
    rows = np.empty(len(chosen), np.int64)
    for index in range(len(chosen)):
        batches[index] = factors[chosen[index]].batch
        rows[index] = factors[chosen[index]].row
    return _sorted(batches, state.tally[0].batches, chosen, rows)


@compiled_helper
def by_kind(state: State, chosen: Ints) -> Groups:
    """The places of the chosen variables' values, and the offsets of their perturbations."""
    variables = state.variables
    kinds = np.empty(len(chosen), np.int64)
    places = np.empty(len(chosen), np.int64)
    offsets = np.empty(len(chosen), np.int64)
    for index in range(len(chosen)):
        variable = variables[chosen[index]]
        kinds[index] = variable.kind
        places[index] = variable.place
        offsets[index] = variable.offset
    return _sorted(kinds, state.tally[0].kinds, places, offsets)
