"""A fill-reducing elimination order: greedy minimum fill, with the approximate degrees of Amestoy, Davis and Duff.

The graph is kept as cliques. Eliminating a variable replaces its cliques by their union, so the graph
never grows; variables that come to share all their cliques are merged and leave together.
"""

import math
from typing import NamedTuple

import numpy as np

from lsq_ros.solver.linear.cliques import Lists, filled
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.support.arrays import Ints
from lsq_ros.support.jit import compiled_helper

# Scores are bucketed by their square root, at this many buckets a unit.
_BUCKETS_PER_UNIT = 4


class _Graph(NamedTuple):
    clique_start: Pointer
    clique_end: Pointer
    clique_weight: Pointer  # 0 once absorbed.
    outside: Pointer  # Plus the round's stamp: a clique's weight outside the newest one.
    first: Pointer  # A variable's cliques are memberships[first:last].
    last: Pointer
    memberships: Pointer
    weight: Pointer  # The scalars a variable stands for; 0 once it is merged or eliminated.
    degree: Pointer
    merged: Pointer  # A ring of the variables that leave together.


class _Queue(NamedTuple):
    head: Pointer
    following: Pointer
    previous: Pointer
    bucket: Pointer  # -1 when not queued.


@compiled_helper
def _enqueue(queue: _Queue, variable: int, bucket: int) -> None:
    queue.bucket[variable] = bucket
    queue.previous[variable] = -1
    queue.following[variable] = queue.head[bucket]
    if queue.head[bucket] >= 0:
        queue.previous[queue.head[bucket]] = variable
    queue.head[bucket] = variable


@compiled_helper
def _dequeue(queue: _Queue, variable: int) -> None:
    if queue.bucket[variable] >= 0:
        before = queue.previous[variable]
        after = queue.following[variable]
        if after >= 0:
            queue.previous[after] = before
        if before >= 0:
            queue.following[before] = after
        else:
            queue.head[queue.bucket[variable]] = after
        queue.bucket[variable] = -1


@compiled_helper
def _bucket(degree: int, already_coupled: int, weight: int, last_bucket: int) -> int:
    """Ranks by the fill that eliminating a variable adds, for each scalar that it removes."""
    fill = max(degree * degree - already_coupled * already_coupled, 0) / math.sqrt(weight)
    return min(int(_BUCKETS_PER_UNIT * math.sqrt(fill)), last_bucket)


@compiled_helper
def _unite(graph: _Graph, pivot: int, members: Pointer, end: int, seen_by: Pointer) -> int:
    """Appends the union of the pivot's cliques to `members`, and absorbs them."""
    for entry in range(graph.first[pivot], graph.last[pivot]):
        clique = graph.memberships[entry]
        if graph.clique_weight[clique] > 0:
            graph.clique_weight[clique] = 0
            for slot in range(graph.clique_start[clique], graph.clique_end[clique]):
                variable = members[slot]
                if graph.weight[variable] > 0 and seen_by[variable] != pivot:
                    seen_by[variable] = pivot
                    members[end] = variable
                    end += 1
    return end


@compiled_helper
def _update_degrees(graph: _Graph, union: Pointer, count: int, new_clique: int, stamp: int, checksum: Pointer) -> None:
    """Leaves in `degree` each neighbour's weight of neighbours outside the new clique, or a bound on it."""
    for index in range(count):
        variable = union[index]
        for entry in range(graph.first[variable], graph.last[variable]):
            clique = graph.memberships[entry]
            if graph.outside[clique] < stamp:
                graph.outside[clique] = stamp + graph.clique_weight[clique]
            if graph.clique_weight[clique] > 0:
                graph.outside[clique] -= graph.weight[variable]
    for index in range(count):
        variable = union[index]
        end = graph.first[variable]
        degree = 0
        total = 0
        for entry in range(graph.first[variable], graph.last[variable]):
            clique = graph.memberships[entry]
            if graph.outside[clique] > stamp:
                graph.memberships[end] = clique
                end = end + 1
                degree = degree + graph.outside[clique] - stamp
                total = total + clique
            else:
                graph.clique_weight[clique] = 0
        # There is room: the variable has just lost a clique that held the pivot.
        graph.memberships[end] = new_clique
        graph.last[variable] = end + 1
        graph.degree[variable] = min(degree, graph.degree[variable])
        checksum[variable] = total


@compiled_helper
def _merge_twins(
    graph: _Graph, union: Pointer, count: int, checksum: Pointer, stages: Pointer, table: Pointer, chain: Pointer
) -> None:
    """Merges variables of one stage that lie in the same cliques."""
    for index in range(count):
        table[index] = -1
    for index in range(count):
        variable = union[index]
        slot = checksum[variable] % count
        length = graph.last[variable] - graph.first[variable]
        twin = table[slot]
        while twin >= 0:
            same = checksum[twin] == checksum[variable] and stages[twin] == stages[variable]
            same = same and graph.last[twin] - graph.first[twin] == length
            # Lists of cliques are always ascending.
            for entry in range(length if same else 0):
                same &= graph.memberships[graph.first[twin] + entry] == graph.memberships[graph.first[variable] + entry]
            if same:
                graph.weight[twin] = graph.weight[twin] + graph.weight[variable]
                graph.weight[variable] = 0
                graph.merged[twin], graph.merged[variable] = graph.merged[variable], graph.merged[twin]
                break
            twin = chain[twin]
        if twin < 0:
            chain[variable] = table[slot]
            table[slot] = variable


@compiled_helper
def _start(graph: _Graph, cliques: Lists, memberships: Lists, dims: Ints, seen_by: Pointer) -> None:
    for clique in range(len(cliques.starts) - 1):
        graph.clique_start[clique] = cliques.starts[clique]
        graph.clique_end[clique] = cliques.starts[clique + 1]
        for slot in range(cliques.starts[clique], cliques.starts[clique + 1]):
            graph.clique_weight[clique] += dims[cliques.items[slot]]
    for variable in range(len(dims)):
        graph.first[variable] = memberships.starts[variable]
        graph.last[variable] = memberships.starts[variable + 1]
        graph.weight[variable] = dims[variable]
        graph.merged[variable] = variable
        seen_by[variable] = -2 - variable
        for entry in range(graph.first[variable], graph.last[variable]):
            clique = graph.memberships[entry] = memberships.items[entry]
            for slot in range(graph.clique_start[clique], graph.clique_end[clique]):
                if seen_by[cliques.items[slot]] != -2 - variable:
                    seen_by[cliques.items[slot]] = -2 - variable
                    graph.degree[variable] += dims[cliques.items[slot]]


@compiled_helper
def minimum_fill_order(cliques: Lists, memberships: Lists, dims: Ints, stages: Ints) -> Ints:
    """The variables in the order to eliminate them, those of stage 0 before those of stage 1 and so on."""
    count = len(dims)
    clique_count = len(cliques.starts) - 1
    end = cliques.starts[-1]
    remaining = 0
    for variable in range(count):
        remaining += dims[variable]
    span = clique_count + count
    stamp_step = remaining + 1
    last_bucket = _BUCKETS_PER_UNIT * min(remaining, 4096)
    memory = filled(4 * span + 12 * count + end + last_bucket + 1, 0)
    c = at(memory, 0)
    v = at(memory, 4 * span)
    rest = at(memory, 4 * span + 12 * count)
    graph = _Graph(
        c, at(c, span), at(c, 2 * span), at(c, 3 * span),
        v, at(v, count), rest, at(v, 2 * count), at(v, 3 * count), at(v, 4 * count),
    )  # fmt: skip
    queue = _Queue(at(rest, end), at(v, 5 * count), at(v, 6 * count), at(v, 7 * count))
    seen_by = at(v, 8 * count)
    checksum = at(v, 9 * count)
    table = at(v, 10 * count)
    chain = at(v, 11 * count)
    _start(graph, cliques, memberships, dims, seen_by)
    for bucket in range(last_bucket + 1):
        queue.head[bucket] = -1
    for variable in range(count):
        queue.bucket[variable] = -1
    members = cliques.items
    order = filled(count, 0)
    placed = 0
    stage = -1
    lowest = last_bucket + 1
    stamp = 0
    while placed < count:
        while lowest <= last_bucket and queue.head[lowest] < 0:
            lowest += 1
        if lowest > last_bucket:
            stage = stage + 1
            lowest = 0
            for variable in range(count - 1, -1, -1):
                if stages[variable] == stage and graph.weight[variable] > 0:
                    _enqueue(queue, variable, _bucket(graph.degree[variable], 0, graph.weight[variable], last_bucket))
            continue
        pivot = queue.head[lowest]
        _dequeue(queue, pivot)
        remaining = remaining - graph.weight[pivot]
        graph.weight[pivot] = 0
        variable = pivot
        new_clique = clique_count + placed
        stamp = stamp + stamp_step
        while True:
            order[placed] = variable
            placed = placed + 1
            variable = graph.merged[variable]
            if variable == pivot:
                break
        if end + count > len(members) or stamp == stamp_step:
            larger = np.empty(2 * (end + count), np.int64)
            for slot in range(end):
                larger[slot] = members[slot]
            members = larger
        start = end
        end = _unite(graph, pivot, at(members, 0), end, seen_by)
        union = at(members, start)
        size = end - start
        weight = 0
        _update_degrees(graph, union, size, new_clique, stamp, checksum)
        _merge_twins(graph, union, size, checksum, at(stages, 0), table, chain)
        for index in range(size):
            weight += graph.weight[union[index]]
            _dequeue(queue, union[index])
        graph.clique_start[new_clique] = start
        graph.clique_end[new_clique] = end
        graph.clique_weight[new_clique] = weight
        for index in range(size):
            variable = union[index]
            own = graph.weight[variable]
            graph.degree[variable] = min(graph.degree[variable] + weight, remaining) - own
            if own > 0 and stages[variable] == stage:
                bucket = _bucket(graph.degree[variable], weight - own, own, last_bucket)
                _enqueue(queue, variable, bucket)
                lowest = min(lowest, bucket)
    memory[0] = 0  # Keeps the memory alive while pointers into it are in use.
    return order
