"""Factorising the new top of the tree, and solving from it downwards."""

import numpy as np

from lsq_ros.solver.incremental.models import factors_on
from lsq_ros.solver.incremental.state import Record, Records, State
from lsq_ros.solver.incremental.tree import find_top, graft, has_room
from lsq_ros.solver.linear.cholesky import NULL_SPACE_DAMPING
from lsq_ros.solver.linear.front import HELD, clear, eliminate, substitute_back
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.symbolic import analyse
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled, compiled_helper, inlined

NO_ROOM = -1


@compiled
def renew_top(state: State, changed: Ints, first_new: int, worth_moving: float) -> tuple[Ints, Ints, int]:
    """Rebuilds and factorises the fronts that the changed factors reach, and solves.

    Returns the variables that moved, the factors affected, and how many variables were eliminated again. That is
    `NO_ROOM` if the state must grow first, and then the tree is as it was.
    """
    top = find_top(state, changed, first_new)
    fronts = analyse(top.cliques, top.cliques, top.dims, top.stages)
    if not has_room(state, fronts):
        return changed, changed, NO_ROOM
    graft(state, top, fronts)
    base = state.tally[0].fronts - len(fronts.parents)
    while _factorize(state, base):
        pass
    moved = _propagate(state, base, worth_moving)
    return moved, factors_on(state, moved, changed), len(top.variables)


@compiled_helper
def _add_model(front: Pointer, side: int, model: Pointer, stride: int, size: int, targets: Pointer) -> None:
    """Adds the upper triangle of a model, whose order may not be the front's. A negative target is left out."""
    for r in range(size):
        down = targets[r]
        source = at(model, r * stride)
        for c in range(r, size if down >= 0 else 0):
            across = targets[c]
            if across >= 0:
                front[min(down, across) * side + max(down, across)] += source[c]
                if across == down and c != r:
                    front[down * side + across] += source[c]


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
    integers = np.empty(tally.scalars + tally.longest + 1, np.int64)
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
            _add_model(square, side, at(state.models, factor.place), count + 1, count + 1, targets)
            source = factor.following
        source = front.first_child
        while source >= 0:
            child = fronts[source]
            count = child.width - child.height
            scalars = at(state.scalars, child.scalar_start + child.height)
            for column in range(count):
                targets[column] = column_of[scalars[column]]
            targets[count] = front.width
            left = at(state.numbers, child.place + child.height * (child.side + 1))
            _add_model(square, side, left, child.side, count + 1, targets)
            source = child.sibling
        _damp_deficient(front, variables, members, whole, square, diagonal, False)
        if eliminate(square, front.height, side, diagonal):
            again |= _damp_deficient(front, variables, members, whole, square, diagonal, True)
    integers[0] = 0
    reals[0] = 0.0  # Keeps them alive while pointers into them are in use.
    return again


@inlined
def _correct(front: Record, square: Pointer, scalars: Pointer, delta: Pointer, x: Pointer, tolerance: float) -> bool:
    """Leaves in `x` the correction to the front's pivots, if it would lower the cost by more than `tolerance`."""
    width = front.width
    gain = 0.0
    for column in range(width):
        x[column] = delta[scalars[column]]
    for r in range(front.height):
        row = at(square, r * front.side)
        residual = row[width]
        for column in range(r, width):
            residual += row[column] * x[column]
        x[r] = -residual
        gain += residual * residual
    if gain > tolerance:
        substitute_back(square, front.height, front.height, front.side, x)
    return gain > tolerance


@compiled_helper
def _propagate(state: State, base: int, tolerance: float) -> Ints:
    """Solves from the new roots down, only as far as it makes a difference. Returns the variables that moved."""
    tally = state.tally[0]
    variables = state.variables
    fronts = state.fronts
    members = state.members
    delta = state.delta
    tally.clock += 1
    waiting = np.empty(tally.fronts, np.int64)
    moved = np.empty(len(variables), np.int64)
    x = np.empty(tally.longest)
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
        disturbed = index >= base
        separator = front.member_start + front.pivot_count
        for member in range(separator, front.member_start + front.member_count):
            disturbed = disturbed or variables[members[member]].moved == tally.clock
        if not disturbed:
            continue
        scalars = at(state.scalars, front.scalar_start)
        if _correct(front, at(state.numbers, front.place), scalars, at(delta, 0), at(x, 0), tolerance):
            for r in range(front.height):
                state.previous_delta[scalars[r]] = delta[scalars[r]]
                delta[scalars[r]] += x[r]
            for member in range(front.member_start, separator):
                variables[members[member]].moved = tally.clock
                moved[count] = members[member]
                count = count + 1
        child = front.first_child
        while child >= 0:
            waiting[depth] = child
            depth = depth + 1
            child = fronts[child].sibling
    return moved[:count]
