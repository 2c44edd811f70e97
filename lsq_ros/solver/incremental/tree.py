"""The factor as a tree of fronts whose top can be taken off and rebuilt, as in Kaess et al.'s iSAM2.

Each front keeps what its subtree leaves on its separator. A subtree that a change does not touch is
an orphan: it enters the new top as one dense factor, and is not visited.
"""

from typing import NamedTuple

import numpy as np

from lsq_ros.solver.incremental.look_ahead import is_expected, within_reach
from lsq_ros.solver.incremental.state import Records, State
from lsq_ros.solver.linear.cliques import Lists, filled
from lsq_ros.solver.linear.front import padded
from lsq_ros.solver.linear.pointers import at
from lsq_ros.solver.linear.symbolic import FrontTree
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled_helper, inlined

_padded = compiled_helper(padded)
# The gaps that removed fronts leave are closed once they pass this share of the live numbers, and this many more.
_MAX_GAP_SHARE = 0.25
_MIN_GAP_TO_CLOSE = 250_000
# The stages of elimination: the variables of new factors go last, and before them those expected next.
_OTHER, _EXPECTED, _USED = range(3)


class Top(NamedTuple):
    """The fronts to be eliminated again. Cliques index `variables`; a source is a factor, or ~ an orphan."""

    removed: Ints
    variables: Ints
    dims: Ints
    stages: Ints
    cliques: Lists
    sources: Ints


@inlined
def _remove_path(fronts: Records, front: int, clock: int, removed: Ints, count: int) -> int:
    while front >= 0 and fronts[front].visited != clock:
        fronts[front].visited = clock
        removed[count] = front
        count += 1
        front = fronts[front].parent
    return count


@compiled_helper
def _mark_removed(state: State, changed: Ints, first_new: int, removed: Ints, top: Ints) -> tuple[int, int]:
    """Lists the fronts from the changed factors' variables to the root, and the variables not yet in a front.

    The variables that the next factors are expected to use count as changed too.
    """
    tally = state.tally[0]
    variables = state.variables
    links = state.links
    fronts = state.fronts
    clock = tally.clock
    removed_count = 0
    count = 0
    for index in changed:
        factor = state.factors[index]
        for link in range(factor.first_link, factor.first_link + factor.arity):
            own = links[link].variable
            variable = variables[own]
            if variable.free and variable.front < 0 and variable.seen != clock:
                variable.seen = clock
                top[count] = own
                count += 1
            removed_count = _remove_path(fronts, variable.front, clock, removed, removed_count)
            if index >= first_new:
                for other in within_reach(own, len(variables)):
                    if is_expected(tally, variables[other]):
                        removed_count = _remove_path(fronts, variables[other].front, clock, removed, removed_count)
    return removed_count, count


@compiled_helper
def find_top(state: State, changed: Ints, first_new: int) -> Top:
    """The fronts that the changed factors reach."""
    tally = state.tally[0]
    variables = state.variables
    links = state.links
    factors = state.factors
    fronts = state.fronts
    members = state.members
    if tally.numbers > (1 + _MAX_GAP_SHARE) * tally.live_numbers + _MIN_GAP_TO_CLOSE:
        _compact(state)
    tally.clock += 1
    removed = np.empty(tally.fronts, np.int64)
    top = np.empty(len(variables), np.int64)
    removed_count, count = _mark_removed(state, changed, first_new, removed, top)
    sources = np.empty(tally.factors + tally.fronts, np.int64)
    source_count = 0
    room = 0
    for index in changed:
        if factors[index].front < 0:
            sources[source_count] = index
            source_count = source_count + 1
            room = room + factors[index].arity
    for slot in range(removed_count):
        front = fronts[removed[slot]]
        for member in range(front.member_start, front.member_start + front.pivot_count):
            top[count] = members[member]
            count = count + 1
        index = front.first_factor
        child = front.first_child
        while index >= 0:
            sources[source_count] = index
            source_count = source_count + 1
            room = room + factors[index].arity
            index = factors[index].following
        while child >= 0:
            if fronts[child].visited != tally.clock:
                sources[source_count] = ~child
                source_count = source_count + 1
                room = room + fronts[child].member_count
            child = fronts[child].sibling

    dims = filled(count, 0)
    stages = filled(count, 0)
    last_clique = filled(count, -1)
    for local in range(count):
        variables[top[local]].local = local
        dims[local] = variables[top[local]].dim
        stages[local] = _EXPECTED if is_expected(tally, variables[top[local]]) else _OTHER
    starts = filled(source_count + 1, 0)
    items = filled(room, 0)
    end = 0
    for clique in range(source_count):
        if sources[clique] < 0:
            orphan = fronts[~sources[clique]]
            for member in range(orphan.member_start + orphan.pivot_count, orphan.member_start + orphan.member_count):
                items[end] = variables[members[member]].local
                end = end + 1
        else:
            factor = factors[sources[clique]]
            for link in range(factor.first_link, factor.first_link + factor.arity):
                variable = variables[links[link].variable]
                if variable.free and last_clique[variable.local] != clique:
                    items[end] = variable.local
                    last_clique[variable.local] = clique
                    end = end + 1
                    if sources[clique] >= first_new:
                        stages[variable.local] = _USED
        starts[clique + 1] = end
    return Top(removed[:removed_count], top[:count], dims, stages, Lists(starts, items), sources[:source_count])


@compiled_helper
def has_room(state: State, tree: FrontTree) -> bool:
    """Whether the state can take these fronts. It notes how much they need."""
    tally = state.tally[0]
    tally.fronts_needed = tally.fronts + len(tree.parents)
    tally.members_needed = tally.members + len(tree.members)
    tally.scalars_needed = tally.front_scalars
    tally.numbers_needed = tally.numbers
    tally.widest = 0
    for width in tree.widths:
        side = _padded(width + 1)
        tally.widest = max(tally.widest, side)
        tally.scalars_needed += width
        tally.numbers_needed += side * side
    if tally.fronts_needed > len(state.fronts) or tally.members_needed > len(state.members):
        return False
    return tally.scalars_needed <= len(state.scalars) and tally.numbers_needed <= len(state.numbers)


@compiled_helper
def _remove(state: State, removed: Ints) -> None:
    tally = state.tally[0]
    fronts = state.fronts
    for index in removed:
        front = fronts[index]
        tally.live_numbers -= front.side * front.side
        front.height = 0
        front.width = 0
        front.parent = -1
    while tally.fronts and fronts[tally.fronts - 1].height == 0:
        tally.fronts -= 1
        last = fronts[tally.fronts]
        tally.members = last.member_start
        tally.front_scalars = last.scalar_start
        tally.numbers = last.place


@compiled_helper
def graft(state: State, top: Top, tree: FrontTree) -> None:
    """Replaces the top's fronts by those of `tree`, and hangs the factors and the orphans on them."""
    _remove(state, top.removed)
    tally = state.tally[0]
    variables = state.variables
    fronts = state.fronts
    base = state.tally[0].fronts
    for index in range(len(tree.parents)):
        front = fronts[base + index]
        width = tree.widths[index]
        front.first_child = -1
        front.first_factor = -1
        front.visited = 0
        front.side = _padded(width + 1)
        front.parent = base + tree.parents[index] if tree.parents[index] >= 0 else -1
        front.height = tree.heights[index]
        front.width = width
        front.pivot_count = tree.pivot_counts[index]
        front.member_start = tally.members
        front.scalar_start = tally.front_scalars
        front.place = tally.numbers
        front.member_count = tree.member_starts[index + 1] - tree.member_starts[index]
        for slot in range(front.member_count):
            member = state.members[tally.members] = top.variables[tree.members[tree.member_starts[index] + slot]]
            tally.members += 1
            if slot < front.pivot_count:
                variables[member].front = base + index
            for scalar in range(variables[member].offset, variables[member].offset + variables[member].dim):
                state.scalars[tally.front_scalars] = scalar
                tally.front_scalars += 1
        tally.numbers += front.side * front.side
        tally.longest = max(tally.longest, width)
        tally.live_numbers += front.side * front.side
    tally.fronts += len(tree.parents)
    for clique in range(len(top.sources)):
        source = top.sources[clique]
        index = base + tree.front_of_clique[clique]
        if source < 0:
            fronts[~source].parent = index
            fronts[~source].sibling = fronts[index].first_child
            fronts[index].first_child = ~source
        elif index >= base:
            state.factors[source].front = index
            state.factors[source].following = fronts[index].first_factor
            fronts[index].first_factor = source
    for index in range(base, tally.fronts):
        parent = fronts[index].parent
        if parent >= 0:
            fronts[index].sibling = fronts[parent].first_child
            fronts[parent].first_child = index


@compiled_helper
def _slide(array: Floats | Ints, source: int, target: int, count: int) -> int:
    from_here = at(array, source)
    to_here = at(array, target)
    for index in range(count if source != target else 0):
        to_here[index] = from_here[index]
    return target


@compiled_helper
def _compact(state: State) -> None:
    """Closes the gaps that removed fronts have left."""
    tally = state.tally[0]
    fronts = state.fronts
    renamed = filled(tally.fronts + 1, -1)
    count = tally.fronts
    tally.fronts = tally.members = tally.front_scalars = tally.numbers = 0
    for index in range(count):
        if fronts[index].height:
            renamed[index] = tally.fronts
            fronts[tally.fronts] = fronts[index]
            tally.fronts += 1
    for index in range(tally.fronts):
        front = fronts[index]
        size = front.side * front.side
        # -1 stays -1, through the spare last entry.
        front.parent = renamed[front.parent]
        front.first_child = renamed[front.first_child]
        front.sibling = renamed[front.sibling] if front.parent >= 0 else -1
        front.member_start = _slide(state.members, front.member_start, tally.members, front.member_count)
        front.scalar_start = _slide(state.scalars, front.scalar_start, tally.front_scalars, front.width)
        front.place = _slide(state.numbers, front.place, tally.numbers, size)
        tally.members += front.member_count
        tally.front_scalars += front.width
        tally.numbers += size
        for member in range(front.member_start, front.member_start + front.pivot_count):
            state.variables[state.members[member]].front = index
        factor = front.first_factor
        while factor >= 0:
            state.factors[factor].front = index
            factor = state.factors[factor].following
