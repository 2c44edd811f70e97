"""The structure of a Cholesky factor: a tree of dense fronts, each of which eliminates a few variables."""

from typing import NamedTuple

from lsq_ros.solver.linear.cliques import Lists, filled, transpose
from lsq_ros.solver.linear.ordering import minimum_fill_order
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled, compiled_helper

# What a front costs beyond its arithmetic: in one factorisation, and in a tree that each update walks again.
_FRONT_NANOSECONDS = 40.0
_UPDATED_FRONT_NANOSECONDS = 200.0
# Rows that may join a later stage, and so be eliminated again with it.
_MAX_HEIGHT_ACROSS_STAGES = 12


class FrontTree(NamedTuple):
    """Fronts in postorder. A front's members are its pivots, then its separator, in elimination order.

    `heights` counts the scalars of its pivots, and `widths` those of all its members.
    """

    parents: Ints
    member_starts: Ints
    members: Ints
    pivot_counts: Ints
    heights: Ints
    widths: Ints
    front_of_variable: Ints
    front_of_clique: Ints


@compiled_helper
def _worth_merging(child_height: int, child_separator: int, parent_width: int, overhead: float) -> bool:
    """Whether the arithmetic on the zeros that merging adds takes less time than handing an update up."""
    alone = child_height + child_separator
    merged = child_height + parent_width
    flops_per_nanosecond = min(30.0, 3.0 + merged / 8)
    added = child_height * (merged * merged - alone * alone) / flops_per_nanosecond
    return added <= 0.4 * child_separator * child_separator + overhead


@compiled_helper
def _eliminate(memberships: Lists, dims: Ints, order: Ints, leader: Ints) -> tuple[Ints, Ints, Ints]:
    """The elimination tree, and each variable's separator in variables and in scalars.

    Notes in `leader` the first variable of each clique to go.
    """
    count = len(dims)
    parent = filled(count, -1)
    seen_by = filled(count, -1)
    blocks = filled(count, 0)
    scalars = filled(count, 0)
    for variable in order:
        seen_by[variable] = variable
        for entry in range(memberships.starts[variable], memberships.starts[variable + 1]):
            clique = memberships.items[entry]
            if leader[clique] < 0:
                leader[clique] = variable
            below = leader[clique]
            while seen_by[below] != variable:
                seen_by[below] = variable
                blocks[below] += 1
                scalars[below] += dims[variable]
                if parent[below] < 0:
                    parent[below] = variable
                below = parent[below]
    return parent, blocks, scalars


@compiled_helper
def _amalgamate(dims: Ints, order: Ints, parent: Ints, separator: Ints, stages: Ints, overhead: float) -> Ints:
    """For each variable, the last variable of the front that it joins. `stages` is empty if they do not matter."""
    count = len(dims)
    height = filled(count, 0)
    top = filled(count, -1)
    first_child = filled(count, -1)
    sibling = filled(count, -1)
    for variable in order:
        height[variable] = dims[variable]
        child = first_child[variable]
        while child >= 0:
            apart = (
                len(stages) > 0 and stages[child] == 0 < stages[variable] and height[child] > _MAX_HEIGHT_ACROSS_STAGES
            )
            if not apart and _worth_merging(
                height[child], separator[child], height[variable] + separator[variable], overhead
            ):
                height[variable] += height[child]
                top[child] = variable
            child = sibling[child]
        above = parent[variable]
        if above >= 0:
            # The widest child is tried first.
            widest = first_child[above]
            if widest < 0 or separator[variable] >= separator[widest]:
                sibling[variable] = widest
                first_child[above] = variable
            else:
                sibling[variable] = sibling[widest]
                sibling[widest] = variable
    for position in range(count - 1, -1, -1):
        variable = order[position]
        top[variable] = variable if top[variable] < 0 else top[top[variable]]
    return top


@compiled_helper
def _number_in_postorder(order: Ints, parent: Ints, top: Ints) -> tuple[Ints, int]:
    count = len(order)
    subtree = filled(count, 1)
    front_of = filled(count, 0)
    free = filled(count, 0)
    fronts = 0
    for variable in order:
        if top[variable] == variable:
            fronts += 1
            if parent[variable] >= 0:
                subtree[top[parent[variable]]] += subtree[variable]
    free_root = fronts - 1
    for position in range(count - 1, -1, -1):
        variable = order[position]
        if top[variable] != variable:
            front_of[variable] = front_of[top[variable]]
        elif parent[variable] < 0:
            front_of[variable] = free_root
            free_root = free_root - subtree[variable]
        else:
            front_of[variable] = free[top[parent[variable]]]
            free[top[parent[variable]]] -= subtree[variable]
        free[variable] = front_of[variable] - 1
    return front_of, fronts


@compiled
def fill_reducing_order(cliques: Lists, dims: Ints, stages: Ints) -> Ints:
    """The variables in an order that goes stage by stage and keeps the fill low."""
    return minimum_fill_order(cliques, transpose(cliques, len(dims)), dims, stages)


@compiled
def fronts_in_order(cliques: Lists, dims: Ints, order: Ints) -> FrontTree:
    """The fronts of a pattern that eliminate its variables in this order, or in an equivalent one."""
    return _build_fronts(
        transpose(cliques, len(dims)), len(cliques.starts) - 1, dims, order, order[:0], _FRONT_NANOSECONDS
    )


@compiled
def analyse(cliques: Lists, ordered_by: Lists, dims: Ints, stages: Ints) -> FrontTree:
    """The fronts of a pattern, in an order that goes stage by stage and keeps the fill of `ordered_by` low."""
    return fronts_in_order(cliques, dims, fill_reducing_order(ordered_by, dims, stages))


@compiled_helper
def analyse_for_updates(cliques: Lists, dims: Ints, stages: Ints) -> FrontTree:
    """As `analyse`, where the later stages will soon be eliminated again: no large front of stage 0 joins them."""
    memberships = transpose(cliques, len(dims))
    order = minimum_fill_order(cliques, memberships, dims, stages)
    return _build_fronts(memberships, len(cliques.starts) - 1, dims, order, stages, _UPDATED_FRONT_NANOSECONDS)


@compiled_helper
def _build_fronts(
    memberships: Lists, clique_count: int, dims: Ints, order: Ints, stages: Ints, overhead: float
) -> FrontTree:
    leader = filled(clique_count, -1)
    parent, blocks, scalars = _eliminate(memberships, dims, order, leader)
    top = _amalgamate(dims, order, parent, scalars, stages, overhead)
    front_of, count = _number_in_postorder(order, parent, top)
    parents = filled(count, -1)
    starts = filled(count + 1, 0)
    pivots = filled(count, 0)
    heights = filled(count, 0)
    widths = filled(count, 0)
    for variable in order:
        front = front_of[variable]
        pivots[front] += 1
        heights[front] += dims[variable]
        if top[variable] == variable:
            starts[front + 1] = pivots[front] + blocks[variable]
            widths[front] = heights[front] + scalars[variable]
            parents[front] = front_of[parent[variable]] if parent[variable] >= 0 else -1
    ends = filled(count, 0)
    seen_by = filled(count, -1)
    for front in range(count):
        starts[front + 1] += starts[front]
        ends[front] = starts[front]
    members = filled(starts[count], 0)
    for variable in order:
        members[ends[front_of[variable]]] = variable
        ends[front_of[variable]] += 1
    for clique in range(clique_count):
        leader[clique] = front_of[leader[clique]] if leader[clique] >= 0 else -1
    for front in range(count):
        for slot in range(starts[front], starts[front] + pivots[front]):
            variable = seen_by[front] = members[slot]
            for entry in range(memberships.starts[variable], memberships.starts[variable + 1]):
                below = leader[memberships.items[entry]]
                while seen_by[below] != variable:
                    seen_by[below] = members[ends[below]] = variable
                    ends[below] += 1
                    below = parents[below]
    return FrontTree(parents, starts, members, pivots, heights, widths, front_of, leader)
