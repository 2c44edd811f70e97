"""Factorising the new top of the tree, and solving from it downwards."""

import numpy as np

from lsq_ros.solver.incremental.groups import choose_factors, choose_variables
from lsq_ros.solver.incremental.memory import Handle, opened
from lsq_ros.solver.incremental.models import factors_on, model_row
from lsq_ros.solver.incremental.state import Record, Records, State
from lsq_ros.solver.incremental.tree import find_top, graft, has_room
from lsq_ros.solver.linear.cholesky import NULL_SPACE_DAMPING
from lsq_ros.solver.linear.extend_add import extend_add
from lsq_ros.solver.linear.front import HELD, clear, eliminate
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.substitution import backward
from lsq_ros.solver.linear.symbolic import analyse_for_updates
from lsq_ros.solver.linear.tiles import LANES, dot4
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled, compiled_helper, inlined

NO_ROOM = -1


@compiled
def renew_top(handle: Handle, first_new: int, worth_moving: float) -> int:
    """Rebuilds and factorises the fronts that the chosen factors reach, and solves.

    Then chooses the variables that moved and the factors affected. Returns how many variables were eliminated again;
    or `NO_ROOM` if the state must grow first, and then the tree is as it was.
    """
    state = opened(handle)
    tally = state.tally[0]
    changed = state.chosen[: tally.chosen]
    top = find_top(state, changed, first_new)
    fronts = analyse_for_updates(top.cliques, top.dims, top.stages)
    if not has_room(state, fronts):
        return NO_ROOM
    graft(state, top, fronts)
    base = tally.fronts - len(fronts.parents)
    while _factorize(state, base):
        pass
    moved = _propagate(state, base, worth_moving)
    choose_variables(state, moved)
    choose_factors(state, factors_on(state, moved, changed))
    return len(top.variables)


@compiled_helper
def _add_model(front: Pointer, side: int, model: Pointer, size: int, targets: Pointer) -> None:
    """Adds a factor's model, whose order may not be the front's. A negative target is left out."""
    for r in range(size):
        down = targets[r]
        source = model_row(model, size - 1, r)
        for c in range(r, size if down >= 0 else 0):
            across = targets[c]
            if across >= 0:
                front[min(down, across) * side + max(down, across)] += source[c]
                if across == down and c != r:
                    front[down * side + across] += source[c]


@compiled_helper
def _add_permuted(front: Pointer, side: int, update: Pointer, stride: int, size: int, targets: Pointer) -> None:
    """As `extend_add`, for an orphan whose separator is now in another order."""
    for r in range(size):
        down = targets[r]
        source = at(update, r * stride)
        for c in range(r, size):
            across = targets[c]
            front[min(down, across) * side + max(down, across)] += source[c]


@compiled_helper
def _damp_deficient(
    front: Record, variables: Records, members: Pointer, whole: Pointer, square: Pointer, diagonal: Pointer, judge: bool
) -> bool:
    """Damps the pivots of rank-deficient variables; or, to `judge`, finds those that now turn out to be."""
    row = 0
    side = front.side
    found = False
    for member in range(front.member_start, front.member_start + front.pivot_count):
        variable = variables[members[member]]
        largest = 0.0
        for r in range(variable.dim):
            diagonal[row + r] = whole[variable.offset + r]
            largest = max(largest, diagonal[row + r])
        for r in range(row, row + variable.dim):
            if not judge:
                square[r * (side + 1)] += NULL_SPACE_DAMPING * largest * variable.deficient
            elif square[r * (side + 1)] == HELD and not variable.deficient:
                variable.deficient = 1
                found = True
        row += variable.dim
    return found


@compiled_helper
def _factorize(state: State, base: int) -> bool:
    """Factorises the fronts from `base` on. True if a direction with no information calls for a second pass."""
    tally = state.tally[0]
    variables = state.variables
    links = state.links
    factors = state.factors
    fronts = state.fronts
    integers = np.empty(tally.scalars + 3 * (tally.longest + 1), np.int64)
    reals = np.empty(tally.longest)
    again = False
    column_of = at(integers, 0)
    targets = at(integers, tally.scalars)
    diagonal = at(reals, 0)
    members = at(state.members, 0)
    whole = at(state.diagonal, 0)
    for index in range(base, tally.fronts):
        front = fronts[index]
        square = at(state.numbers, front.place)
        side = front.side
        scalars = at(state.scalars, front.scalar_start)
        clear(square, side)
        for column in range(front.width):
            column_of[scalars[column]] = column
        source = front.first_factor
        while source >= 0:
            factor = factors[source]
            count = 0
            for link in range(factor.first_link, factor.first_link + factor.arity):
                variable = variables[links[link].variable]
                for scalar in range(variable.offset, variable.offset + variable.dim):
                    targets[count] = column_of[scalar] if variable.free else -1
                    count = count + 1
            targets[count] = front.width
            _add_model(square, side, at(state.models, factor.place), count + 1, targets)
            source = factor.following
        source = front.first_child
        while source >= 0:
            child = fronts[source]
            count = child.width - child.height
            scalars = at(state.scalars, child.scalar_start + child.height)
            ascending = True
            previous = -1
            for column in range(count):
                targets[column] = column_of[scalars[column]]
                ascending &= targets[column] > previous
                previous = targets[column]
            targets[count] = front.width
            left = at(state.numbers, child.place + child.height * (child.side + 1))
            if ascending:
                extend_add(square, side, left, child.side, count + 1, targets)
            else:
                _add_permuted(square, side, left, child.side, count + 1, targets)
            source = child.sibling
        _damp_deficient(front, variables, members, whole, square, diagonal, False)
        if eliminate(square, front.height, side, diagonal):
            again |= _damp_deficient(front, variables, members, whole, square, diagonal, True)
        for top in range(0, front.height, LANES):  # `_correct` multiplies whole tiles.
            for row in range(1, LANES):
                for column in range(row):
                    square[(top + row) * side + top + column] = 0.0
    integers[0] = 0
    reals[0] = 0.0  # Keeps them alive while pointers into them are in use.
    return again


@inlined
def _correct(
    front: Record, square: Pointer, scalars: Pointer, delta: Pointer, x: Pointer, correction: Pointer, tolerance: float
) -> bool:
    """Finds the correction to the front's pivots, if it would lower the cost by more than `tolerance`."""
    height = front.height
    side = front.side
    for column in range(side - LANES, side):
        x[column] = 0.0
    for column in range(front.width):
        x[column] = delta[scalars[column]]
    x[front.width] = 1.0
    gain = 0.0
    for top in range(0, height, LANES):
        row = at(square, top * side + top)
        residuals = dot4((row, at(row, side), at(row, 2 * side), at(row, 3 * side)), at(x, top), side - top)
        for r in range(LANES):
            residual = residuals[r] if top + r < height else 0.0
            correction[top + r] = -residual
            gain += residual * residual
    if gain > tolerance:
        backward(square, height, (height + LANES - 1) & -LANES, side, correction)
    return gain > tolerance


@compiled_helper
def _propagate(state: State, base: int, tolerance: float) -> Ints:
    """Solves from the new roots down, only as far as it makes a difference. Returns the variables that moved."""
    tally = state.tally[0]
    variables = state.variables
    fronts = state.fronts
    members = at(state.members, 0)
    delta = at(state.delta, 0)
    previous_delta = at(state.previous_delta, 0)
    tally.clock += 1
    clock = tally.clock
    waiting = np.empty(tally.fronts, np.int64)
    moved = np.empty(len(variables), np.int64)
    x = np.empty(2 * (tally.longest + LANES))
    correction = at(x, tally.longest + LANES)
    depth = 0
    count = 0
    for index in range(base, tally.fronts):
        if fronts[index].parent < 0:
            waiting[depth] = index
            depth = depth + 1
    while depth:
        depth -= 1
        index = waiting[depth]
        front = fronts[index]
        separator = front.member_start + front.pivot_count
        member = separator
        end = front.member_start + front.member_count
        while member < end and variables[members[member]].moved != clock:
            member += 1
        if member == end and index < base:
            continue
        scalars = at(state.scalars, front.scalar_start)
        if _correct(
            front, at(state.numbers, front.place), scalars, delta, at(x, 0), correction, tolerance * front.pivot_count
        ):
            for r in range(front.height):
                previous_delta[scalars[r]] = delta[scalars[r]]
                delta[scalars[r]] += correction[r]
            for member in range(front.member_start, separator):
                variables[members[member]].moved = clock
                moved[count] = members[member]
                count = count + 1
        child = front.first_child
        while child >= 0:
            waiting[depth] = child
            depth = depth + 1
            child = fronts[child].sibling
    x[0] = 0.0  # Keeps it alive while pointers into it are in use.
    return moved[:count]
