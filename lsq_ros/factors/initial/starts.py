"""Choosing the initial guess, and solving from more than one only where the choice is not clear."""

from collections.abc import Iterator

import numpy as np

from lsq_ros.config.graph import StartName
from lsq_ros.factors.initial.breadth_first import grow, initialize_breadth_first
from lsq_ros.factors.initial.chordal import chordal_guess, initialize_chordal, prefers_positions
from lsq_ros.factors.initial.placement import locate_points
from lsq_ros.factors.initial.skeleton import Guess, Skeleton
from lsq_ros.geometry import so3
from lsq_ros.solver import Graph, Result, Solver
from lsq_ros.solver.linear.cholesky import shared_orderings
from lsq_ros.support.arrays import Floats, Keys

# In radians. Local minima differ by whole turns around loops, which orientations this close to each other cannot.
_MAX_SAME_BASIN_ANGLE = np.pi / 2
# In radians. Gauss-Newton converges where no edge's rotation is off by more.
_MAX_LINEAR_ANGLE = 0.3
# A later start that has not beaten the first by now is given up.
_MAX_TRIAL_ITERATIONS = 40
# When starts are compared, a factor counts for at most five sigmas, so that outliers do not decide.
_MAX_COUNTED_CHI2 = 25.0


@shared_orderings()
def solve_from_best_start(graph: Graph, solver: Solver, start: StartName = "auto") -> tuple[Result, StartName]:
    """Solves the graph in place. Returns the result, and the start that led to it."""
    if start == "breadth_first":
        initialize_breadth_first(graph)
    elif start == "chordal":
        initialize_chordal(graph)
    if start != "auto":
        return solver.solve(graph), start

    skeleton = Skeleton(graph)
    before = _all_values(graph)
    starts = _starts(graph, skeleton)
    name, guess, decisive = next(starts)
    skeleton.apply(guess, graph)
    best = solver.solve(graph)
    if decisive and _confirms(best, graph, skeleton, guess):
        return best, name

    best_values = _all_values(graph)
    trial_limit = min(solver.config.max_iterations, _MAX_TRIAL_ITERATIONS)
    trial = solver.with_settings(max_iterations=trial_limit)
    trial.callback = solver.callback
    for rival, guess, decisive in starts:
        _restore(graph, before)
        skeleton.apply(guess, graph)
        result = trial.solve(graph)
        # A start does not win by leaving factors invalid.
        if result.factors >= best.factors and result.cost < best.cost:
            if result.status == "max_iterations" and trial_limit < solver.config.max_iterations:
                result = solver.solve(graph)
            best = result
            name = rival
            best_values = _all_values(graph)
        if decisive and _confirms(result, graph, skeleton, guess):
            break
    _restore(graph, best_values)
    return best, name


def start_despite_outliers(graph: Graph, start: StartName = "auto") -> StartName:
    """Sets the values that a robust solve begins with. Returns which they are.

    False loops would mislead a relaxation, so the choice is between the graph's values and its odometry: whichever
    more of the factors agree with.
    """
    if start == "auto":
        chained = graph.copy()
        initialize_breadth_first(chained, odometry_first=True)
        start = "breadth_first" if _capped_chi2(chained) < 0.9 * _capped_chi2(graph) else "given"
    if start == "breadth_first":
        initialize_breadth_first(graph, odometry_first=True)
    elif start == "chordal":
        initialize_chordal(graph)
    return start


def _capped_chi2(graph: Graph) -> float:
    return sum(np.fmin(graph.factor_chi2(batch.ids[batch.enabled]), _MAX_COUNTED_CHI2).sum() for batch in graph.batches)


def _confirms(result: Result, graph: Graph, skeleton: Skeleton, guess: Guess) -> bool:
    """A solution far from its start says that the start knew little, and may have misled."""
    return result.status != "failed" and _same_basin(skeleton, guess, graph.values(skeleton.pose_keys))


def _starts(graph: Graph, skeleton: Skeleton) -> Iterator[tuple[StartName, Guess, bool]]:
    """Guesses, the most promising first, and whether the search may end at each. They are made as they are needed."""
    given = skeleton.given
    has_points = len(skeleton.observations.source) + len(skeleton.ranges.source) > 0
    if not has_points and not len(skeleton.motions.source):
        yield "given", given, True
        return
    tree = grow(skeleton, skeleton.motions, skeleton.fixed_poses)
    plainly_good = not has_points and _same_basin(skeleton, given, tree.poses) and _fits_closely(skeleton, given.poses)
    if plainly_good:
        yield "given", given, True
        yield "chordal", chordal_guess(skeleton, tree, prefers_positions(skeleton)), True
    else:
        chordal = chordal_guess(skeleton, tree, prefers_positions(skeleton))
        given_chi2 = graph.chi2()
        skeleton.apply(chordal, graph)
        if graph.chi2() < given_chi2:
            yield "chordal", chordal, True
            yield "given", given, False
        else:
            yield "given", given, _same_basin(skeleton, given, chordal.poses)
            yield "chordal", chordal, True
    yield "chordal", chordal_guess(skeleton, tree, not prefers_positions(skeleton)), False
    yield "breadth_first", Guess(tree.poses, locate_points(skeleton, tree.poses, skeleton.fixed_points)), False


def _same_basin(skeleton: Skeleton, guess: Guess, poses: Floats) -> bool:
    axes = skeleton.space.axes
    return not len(poses) or _largest_angle(guess.poses[: len(poses), axes:], poses[:, axes:]) < _MAX_SAME_BASIN_ANGLE


def _fits_closely(skeleton: Skeleton, poses: Floats) -> bool:
    motions = skeleton.motions
    axes = skeleton.space.axes
    turn = motions.value[:, axes:]
    orientations = np.ascontiguousarray(poses[:, axes:])
    source = orientations.take(motions.source, 0)
    target = orientations.take(motions.target, 0)
    return _largest_angle(source + turn if axes == 2 else so3.compose(source, turn), target) < _MAX_LINEAR_ANGLE


def _largest_angle(first: Floats, second: Floats) -> float:
    """Between rows of headings, or of quaternions."""
    if first.shape[1] == 4:
        return float(2 * np.arccos(np.abs(np.einsum("ni,ni->n", first, second)).min(initial=1.0)))
    turns = (first - second) / (2 * np.pi)
    return float(2 * np.pi * np.abs(turns - np.rint(turns)).max(initial=0.0))


def _all_values(graph: Graph) -> list[tuple[Keys, Floats]]:
    kinds = {kind for batch in graph.batches for kind in batch.factor.variables}
    return [(keys, graph.values(keys)) for keys in map(graph.keys, kinds) if len(keys)]


def _restore(graph: Graph, values: list[tuple[Keys, Floats]]) -> None:
    for keys, rows in values:
        graph.set_values(keys, rows)
