"""Our own sparse Cholesky solver, and its dense and Schur-complement variants."""

import heapq
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar

import numpy as np

from lsq_ros.solver.linear.block_matrix import BlockMatrix, starts_of
from lsq_ros.solver.linear.cliques import Lists, cliques_of
from lsq_ros.solver.linear.conjugate_gradients import conjugate_gradients
from lsq_ros.solver.linear.front import HELD, INDEFINITE, SINGULAR, SOUND, padded
from lsq_ros.solver.linear.multifrontal import factorize_part, list_scalars, plan_workspace
from lsq_ros.solver.linear.substitution import Triangle, substitute
from lsq_ros.solver.linear.symbolic import FrontTree, analyse, fill_reducing_order, fronts_in_order
from lsq_ros.support.arrays import Bools, Floats, Ints
from lsq_ros.support.threads import run_parts, single_threaded_blas, thread_count

# Added to the diagonal of a variable with a direction that nothing measures, as a share of its largest entry.
NULL_SPACE_DAMPING = 1e-9
# Estimated nanoseconds of work below which threads cost more than they save.
_MIN_THREADED_NANOSECONDS = 1e6
# The share of its gain that a rough step may forgo.
_MAX_FORGONE_GAIN_SHARE = 3e-3
# Narrower fronts never make BLAS start its threads.
MAX_UNTHREADED_BLAS_ROWS = 72
# Blocks of one size are ordered as if it were this, so that the order depends on the pattern alone.
_ORDERING_DIM = 3

# By pattern: its order, and its fronts for each size of block.
_orderings: ContextVar[dict[tuple[int, bytes], tuple[Ints, dict[int, FrontTree]]]] = ContextVar("orderings")


class Cholesky:
    """Factorises H = UᵀU along a tree of fronts, with independent subtrees on separate threads."""

    # What a rough step may forgo of its gain, however small that gain is.
    negligible_gain = 0.0

    def __init__(self, matrix: BlockMatrix, tree: FrontTree) -> None:
        self.matrix = matrix
        self.tree = tree
        sides = padded(tree.widths)
        places = starts_of(tree.heights * sides)
        scalar_starts = starts_of(tree.widths)
        scalars = np.empty(scalar_starts[-1], np.int64)
        list_scalars(tree, matrix.offsets, scalars)
        numbers = np.empty(places[-1])
        self.U = Triangle(tree.parents, tree.heights, tree.widths, sides, places, scalar_starts, scalars, numbers)
        nanoseconds = _front_nanoseconds(tree)
        parts, self._subtree_parts = _share_out(tree, nanoseconds)
        self._schedule, room = plan_workspace(tree.parents, sides, parts, self._subtree_parts + 1)
        self._workspace = np.empty(room)
        self._scratch = np.empty(sides.max())
        self._deficient: Bools | None = None
        # The damping of the last factorisation, if that was sound.
        self._last_damping: Floats | None = None
        # The steps of conjugate gradients that take less time than a factorisation.
        self._spare_steps = (
            int(0.5 * nanoseconds.sum() / (100 * len(sides) + 1.5 * len(numbers))) if len(sides) > 1 else 0
        )

    def factorize(self, damping: Floats) -> int:
        """Factorises H + diag(damping), holding directions with no information, and returns its health."""
        self._last_damping = None

        def work(part: int) -> int:
            return factorize_part(part, self.tree, self._schedule, self.matrix, damping, self.U, self._workspace)

        with single_threaded_blas() if len(self._scratch) > MAX_UNTHREADED_BLAS_ROWS else nullcontext():
            return max([*run_parts(work, self._subtree_parts), work(self._subtree_parts)])

    def substitute(self, vector: Floats, forward: bool = True) -> Floats:
        """(UᵀU)⁻¹ · vector; or U⁻¹ · vector if not `forward`."""
        x = vector.copy()
        substitute(self.U, x, forward, self._scratch)
        return x

    def solve(self, damping: Floats, rhs: Floats, roughly: bool = False) -> Floats | None:
        """(H + diag(damping))⁻¹ · rhs, or None if that matrix is indefinite."""
        if roughly and self._spare_steps and self._last_damping is not None:
            if np.array_equal(self._last_damping, damping):
                # Near the optimum H hardly changes, so its last factor is an almost exact preconditioner.
                x, close = conjugate_gradients(
                    self.matrix,
                    damping,
                    rhs,
                    self.substitute,
                    _MAX_FORGONE_GAIN_SHARE,
                    self._spare_steps,
                    self.negligible_gain,
                    monotone=True,
                )
                if close:
                    return x
        if len(self.U.parents) == 1:
            self._deficient = None  # A second factorisation is cheap here, so no variable stays damped without need.
        health = self.factorize(
            damping if self._deficient is None else damping + self._null_space_damping(self._deficient)
        )
        if health == SINGULAR:
            # Holding one coordinate can send the others far; even damping gives the shortest step instead.
            deficient = np.logical_or.reduceat(self.held(), self.matrix.offsets[:-1])
            if self._deficient is None or (deficient & ~self._deficient).any():
                self._deficient = deficient if self._deficient is None else deficient | self._deficient
                health = self.factorize(damping + self._null_space_damping(self._deficient))
        if health == SOUND and len(self.U.parents) > 1:
            self._last_damping = damping
        return None if health == INDEFINITE else self.substitute(rhs)

    def held(self) -> Bools:
        """The scalars whose pivots vanished in the last factorisation."""
        U = self.U
        front = np.arange(len(U.heights)).repeat(U.heights)
        row = np.arange(len(front)) - starts_of(U.heights)[front]
        held = np.empty(len(front), bool)
        held[U.scalars[U.scalar_starts[front] + row]] = (
            U.numbers[U.places[front] + row * (U.strides[front] + 1)] == HELD
        )
        return held

    def _null_space_damping(self, deficient: Bools) -> Floats:
        matrix = self.matrix
        largest = np.maximum.reduceat(matrix.numbers[matrix.diagonal_places()], matrix.offsets[:-1])
        return (NULL_SPACE_DAMPING * largest * deficient).repeat(matrix.dims)


@contextmanager
def shared_orderings() -> Iterator[None]:
    """Within this block, a pattern is ordered once, whatever the size of its blocks if that is uniform.

    The linear problems of an initial guess have the pattern of the graph itself.
    """
    token = _orderings.set({})
    try:
        yield
    finally:
        _orderings.reset(token)


def sparse_fronts(matrix: BlockMatrix) -> FrontTree:
    """Fronts in a fill-reducing order."""
    cliques = cliques_of(matrix)
    dims = matrix.dims
    stages = np.zeros(len(dims), np.int64)
    if len(dims) == 0 or dims.min() != dims.max():
        return analyse(cliques, cliques, dims, stages)
    known = _orderings.get({})
    if (pattern := (len(dims), cliques.items.tobytes())) not in known:
        known[pattern] = fill_reducing_order(cliques, np.full(len(dims), _ORDERING_DIM), stages), {}
    order, trees = known[pattern]
    if dims[0] not in trees:
        trees[dims[0]] = fronts_in_order(cliques, dims, order)
    return trees[dims[0]]


def dense_front(matrix: BlockMatrix) -> FrontTree:
    """One front that holds everything."""
    count = len(matrix.dims)
    size = np.array([matrix.size])
    nothing = np.empty(0, np.int64)
    whole = np.array([0, count])
    return FrontTree(np.array([-1]), whole, np.arange(count), whole[1:], size, size, np.zeros(count, np.int64), nothing)


def schur_fronts(matrix: BlockMatrix, landmarks: Bools) -> FrontTree:
    """Fronts that eliminate the landmarks first, leaving the Schur complement on the poses, ordered for its fill."""
    degrees = np.diff(matrix.starts)
    # In the complement, all that see one landmark are coupled.
    seen = matrix.columns[landmarks.repeat(degrees) & ~landmarks[matrix.columns]]
    cliques = cliques_of(matrix)
    pairs = cliques.items.reshape(-1, 2)
    pairs = pairs[~landmarks[pairs].any(axis=1)]
    sizes = np.concatenate([degrees[landmarks] - 1, np.full(len(pairs), 2)])
    reduced = Lists(starts_of(sizes), np.concatenate([seen, pairs.ravel()]))
    return analyse(cliques, reduced, matrix.dims, (~landmarks).astype(np.int64))


def find_landmarks(matrix: BlockMatrix) -> Bools:
    """Variables that are not coupled to each other: those with fewer neighbours than any of their neighbours."""
    count = len(matrix.dims)
    degrees = np.diff(matrix.starts)
    rank = degrees * count + np.arange(count)
    return np.minimum.reduceat(rank[matrix.columns], matrix.starts[:-1]) == rank


def _front_nanoseconds(tree: FrontTree) -> Floats:
    """A rough time to factorise each front."""
    heights = tree.heights.astype(float)
    widths = tree.widths.astype(float)
    flops = heights * (widths * widths - widths * heights + heights * heights / 3)
    return 150 + 0.5 * widths * widths + flops / np.minimum(30, 3 + widths / 8)


def _share_out(tree: FrontTree, nanoseconds: Floats) -> tuple[Ints, int]:
    """Deals whole subtrees out to the threads; the fronts above them are the last part.

    Children are always summed in one order, so the result does not depend on the deal.
    """
    count = len(tree.parents)
    threads = thread_count()
    if (
        count == 1
        or threads == 1
        or (elapsed := starts_of(nanoseconds.astype(np.int64)))[-1] < _MIN_THREADED_NANOSECONDS
    ):
        return np.zeros(count, np.int64), 0
    first = np.arange(count)  # In postorder a subtree is the run from its first leaf to its root.
    np.minimum.at(first, tree.parents[tree.parents >= 0], first[tree.parents >= 0])
    while not np.array_equal(deeper := first[first], first):
        first = deeper
    work = elapsed[1:] - elapsed[first]
    heap = [(-work[root], root) for root in (tree.parents < 0).nonzero()[0]]
    heapq.heapify(heap)
    below = elapsed[-1]
    best_time = np.inf
    roots = []
    for _ in range(200):
        time = elapsed[-1] - below + max(-heap[0][0], below / threads)
        if time < best_time:
            best_time = time
            roots = sorted(heap)
        if -heap[0][0] < 0.8 * below / threads or first[root := heap[0][1]] == root:
            break
        heapq.heappop(heap)
        below = below - (elapsed[root + 1] - elapsed[root])
        child = root - 1
        while child >= first[root]:
            heapq.heappush(heap, (-work[child], child))
            child = first[child] - 1
    parts = np.full(count, threads)
    loads = [0] * threads
    for _, root in roots:
        part = loads.index(min(loads))
        parts[first[root] : root + 1] = part
        loads[part] += work[root]
    return parts, threads
