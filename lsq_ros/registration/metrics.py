"""The errors between matched points, each a correspondence-driven factor on T_fixed_moving."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from lsq_ros.config.frontend import FrontendConfig, MethodName
from lsq_ros.config.solver import SolverConfig
from lsq_ros.factors.variables import SE2, SE3
from lsq_ros.geometry import se3_matrix, so3
from lsq_ros.registration.residuals import Totals, gaussian_rows, plane_rows, point_moments
from lsq_ros.registration.surface import Surface, discs
from lsq_ros.solver import CorrespondenceFactor, Kernel, Quadratic, Solver
from lsq_ros.solver.model.products import plain
from lsq_ros.solver.optimize.robust_kernels import NONE
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError
from lsq_ros.support.threads import run_parts

_ISOTROPIC = np.array([1.0, 0.0, 0.0, 1.0, 0.0, 1.0])
# The row [J, e] of a point-to-point match along each axis is linear in (p, 1, e): these are its coefficients.
_POINT_ROWS = np.zeros((3, 7, 7))
_POINT_ROWS[:, 3, :3] = _POINT_ROWS[:, 4:, 6] = np.eye(3)
_POINT_ROWS[:, :3, 3:6] = so3.hat(np.eye(3))
# The pairs that a thread takes at a time.
_PAIRS_PER_THREAD = 80_000
# A chi2 below this share of the terms that it is extrapolated from has lost too many digits, and is summed anew.
_MIN_CHI2_SHARE = 1e-6
_NOTHING = np.zeros(0)


class Metric(CorrespondenceFactor):
    """Matches between two `Surface`s, as `pairs` of indices (fixed, moving) that a finder may rewrite.

    `extra_sigma` (the argument `slack`), in metres, is added in quadrature to every match's standard deviation. It
    is the adaptive correspondence threshold: it widens the robust kernel when the initial guess is uncertain.
    """

    fixed: Surface
    moving: Surface
    # The smallest `extra_sigma` that suits the metric, in voxels.
    min_extra_sigma: ClassVar[float] = 0.0

    def __init__(
        self,
        fixed: Surface,
        moving: Surface,
        pairs: Ints | None = None,
        finder: Callable[..., Ints] | None = None,
        planar: bool = False,
        slack: float = 0.0,
    ) -> None:
        super().__init__(fixed, moving, None if pairs is None else _checked_pairs(pairs, fixed, moving), finder)
        self.variables = (SE2,) if planar else (SE3,)
        self.axes = se3_matrix.twist_axes(planar)
        self.extra_sigma = float(slack)

    @property
    def slack(self) -> float:
        """The released name of `extra_sigma`."""
        return self.extra_sigma

    @slack.setter
    def slack(self, metres: float) -> None:
        self.extra_sigma = metres

    def rows(self, T_fixed_moving: Floats, kernel: Kernel) -> tuple[Floats, Totals]:
        """The weighted rows [J, e] of the matches, equally many for each, and (cost, chi2, inliers)."""
        raise NotImplementedError

    def accumulate(self, values: tuple[Floats, ...], kernel: Kernel, derivatives: bool) -> Quadratic:
        gram, (cost, chi2, inliers) = self._gram(se3_matrix.from_value(values[0]), kernel, derivatives)
        return Quadratic(cost, chi2, len(self.pairs), inliers, gram[self.axes][:, self.axes], gram[self.axes, 6])

    def _gram(self, T: Floats, kernel: Kernel, derivatives: bool) -> tuple[Floats, Totals]:
        rows, totals = self.rows(T, kernel)
        return rows.T @ rows, totals

    def _gaussian_rows(self, T: Floats, kernel: Kernel, covariances: Floats, score: bool) -> tuple[Floats, Totals]:
        rows = np.empty((3 * len(self.pairs), 7))
        points = (self.fixed.points, self.moving.points)
        return rows, gaussian_rows(T, *points, self.pairs, covariances, score, kernel.code, kernel.width, rows)


def _checked_pairs(pairs: Ints, fixed: Surface, moving: Surface) -> Ints:
    """As (n, 2) int32 indices from 0, since compiled code checks none."""
    pairs = np.require(pairs, np.int32, ["C", "W"])
    counts = np.array([len(fixed), len(moving)], np.int32)
    if pairs.size and (pairs.shape[1:] != (2,) or ((pairs >= counts) | (pairs < -counts)).any()):
        raise InputError(f"Pairs are rows of two indices, into {counts[0]} fixed and {counts[1]} moving points.")
    return pairs % counts if (pairs < 0).any() else pairs


class _Pass(NamedTuple):
    """What `point_moments` found at a transform."""

    pairs: Ints
    extra_sigma: float
    T: Floats
    moments: Floats
    chi2: float


class PointToPoint(Metric):
    """The offset between the points, with a standard deviation of `extra_sigma`, or of 1 without any."""

    min_extra_sigma = 0.25
    _last_pass: _Pass | None = None

    def rows(self, T_fixed_moving: Floats, kernel: Kernel) -> tuple[Floats, Totals]:
        covariances = np.tile((self.extra_sigma or 1.0) ** 2 * _ISOTROPIC, (len(self.pairs), 1))
        return self._gaussian_rows(T_fixed_moving, kernel, covariances, score=False)

    def reevaluate(self, values: tuple[Floats, ...], kernel: Kernel) -> Quadratic:
        """With no kernel, chi2 is a quadratic in the transform, which the last pass over the pairs has determined."""
        known = self._last_pass
        if known and known.pairs is self.pairs and (known.extra_sigma, NONE) == (self.extra_sigma, kernel.code):
            change = (se3_matrix.from_value(values[0]) - known.T)[:3]
            chi2 = known.chi2 + float(np.vdot(change, change @ known.moments[:, :4] + 2 * known.moments[:, 4:].T))
            size = np.abs(change)
            if chi2 > _MIN_CHI2_SHARE * (known.chi2 + np.vdot(size, size @ np.abs(known.moments[:, :4]))):
                return Quadratic(chi2, chi2, len(self.pairs), len(self.pairs), _NOTHING, _NOTHING)
        return self.accumulate(values, kernel, False)

    def _gram(self, T: Floats, kernel: Kernel, derivatives: bool) -> tuple[Floats, Totals]:
        count = len(self.pairs)
        information = (self.extra_sigma or 1.0) ** -2
        parts = max(math.ceil(count / _PAIRS_PER_THREAD), 1)
        sums = np.empty((parts, 4, 7))
        points = plain(self.fixed.points), plain(self.moving.points)

        def add(part: int) -> Totals:
            pairs = self.pairs[part * count // parts : (part + 1) * count // parts]
            return point_moments(T, *points, pairs, information, kernel.code, kernel.width, sums[part])

        cost, chi2, inliers = map(sum, zip(*run_parts(add, parts), strict=True))
        total = sums.sum(0)
        is_quadratic = kernel.code == NONE and type(self) is PointToPoint  # A subclass may add to the cost.
        self._last_pass = _Pass(self.pairs, self.extra_sigma, T, total, chi2) if is_quadratic else None
        moments = np.zeros((7, 7))
        moments[:4, :4] = total[:, :4]
        moments[:4, 4:] = total[:, 4:] @ T[:3, :3]  # The errors, in the moving frame.
        moments[4:, :4] = moments[:4, 4:].T
        return (_POINT_ROWS.transpose(0, 2, 1) @ moments @ _POINT_ROWS).sum(0), (cost, chi2, int(inliers))


class PointToPlane(Metric):
    """The moving point's distance from the fixed plane (in 2D, line). Thick planes count for less."""

    def rows(self, T_fixed_moving: Floats, kernel: Kernel) -> tuple[Floats, Totals]:
        rows = np.empty((len(self.pairs), 7))
        planes = plain(self.fixed.points), plain(self.fixed.normals), plain(self.fixed.variances)
        matches = (plain(self.moving.points), self.pairs, self.extra_sigma)
        return rows, plane_rows(T_fixed_moving, *planes, *matches, kernel.code, kernel.width, rows)


class PlaneToPlane(Metric):
    """Generalised ICP: the offset, weighed by a flat covariance at both points. Both surfaces need normals."""

    def rows(self, T_fixed_moving: Floats, kernel: Kernel) -> tuple[Floats, Totals]:
        fixed, moving = self.pairs.T
        shapes = discs(self.fixed.normals[fixed]) + discs(self.moving.normals[moving] @ T_fixed_moving[:3, :3].T)
        covariances = shapes * self.fixed.variances[fixed, None] + self.extra_sigma**2 * _ISOTROPIC
        return self._gaussian_rows(T_fixed_moving, kernel, covariances, score=False)


class NormalDistributions(Metric):
    """NDT: the score 1 - exp(-chi2 / width²) of the moving point in the fixed Gaussian. It needs no robust kernel."""

    def rows(self, T_fixed_moving: Floats, kernel: Kernel) -> tuple[Floats, Totals]:
        fixed = self.pairs[:, 0]
        covariances = self.fixed.spreads[fixed] + (self.fixed.variances[fixed, None] + self.extra_sigma**2) * _ISOTROPIC
        return self._gaussian_rows(T_fixed_moving, kernel, covariances, score=True)


METRICS: dict[MethodName, type[Metric]] = {
    "point_to_plane": PointToPlane,
    "plane_to_plane": PlaneToPlane,
    "point_to_point": PointToPoint,
    "ndt": NormalDistributions,
}


def registration_solver(config: FrontendConfig, cost_tolerance: float = 2e-3) -> Solver:
    """A solver with a loose tolerance: smaller gains than this are undone by the next change of correspondences."""
    return Solver(
        SolverConfig(
            algorithm=config.algorithm,
            max_iterations=config.max_iterations,
            cost_tolerance=cost_tolerance,
            step_tolerance=1e-6,
        )
    )
