"""Factors sorted by batch and variables by kind, so that each model is called once on all of its own."""

from lsq_ros.solver.incremental.state import State
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled_helper, inlined


@inlined
def _counts_to_starts(counts: Ints) -> None:
    start = 0
    for group in range(len(counts)):
        counts[group], start = start, start + counts[group]


@compiled_helper
def choose_factors(state: State, chosen: Ints) -> None:
    """Lists factors in `state.chosen` and `state.rows`."""
    factors = state.factors
    ends = state.batch_ends
    for batch in range(len(ends)):
        ends[batch] = 0
    for index in chosen if len(ends) > 1 else chosen[:0]:
        ends[factors[index].batch] += 1
    _counts_to_starts(ends)
    for index in chosen:
        factor = factors[index]
        slot = ends[factor.batch]
        ends[factor.batch] = slot + 1
        state.chosen[slot] = index
        state.rows[slot] = factor.row
    state.tally[0].chosen = len(chosen)


@compiled_helper
def choose_variables(state: State, chosen: Ints) -> None:
    """Lists variables in `state.places` and `state.offsets`."""
    variables = state.variables
    ends = state.kind_ends
    for kind in range(len(ends)):
        ends[kind] = 0
    for index in chosen if len(ends) > 1 else chosen[:0]:
        ends[variables[index].kind] += 1
    _counts_to_starts(ends)
    for index in chosen:
        variable = variables[index]
        slot = ends[variable.kind]
        ends[variable.kind] = slot + 1
        state.places[slot] = variable.place
        state.offsets[slot] = variable.offset
