"""The photometric cue: a point is as bright as the map is where it lands, up to a gain and an offset."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lsq_ros.factors.variables import vector
from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.se3_matrix import transform_point, unrotate_vector
from lsq_ros.solver import CorrespondenceFactor, Kernel, Quadratic
from lsq_ros.solver.optimize.robust_kernels import robustify
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled

# The columns of what a map shows at a point. The gradient is for each metre along the moving frame's axes.
BRIGHTNESS = 0
GRADIENT = slice(1, 4)
VARIANCE = 4
# Fewer matches fit by chance.
MIN_MATCHES = 30
# Neighbours share their errors of calibration and lighting, so all matches together count as this many at most.
_INDEPENDENT_MATCHES = 200
# How far the gain may stray from its first guess, as a share. A free gain would shrink to explain a wrong pose.
_GAIN_SIGMA = 0.1
_SIGMAS_PER_MEDIAN = 1.4826


class CueLevel(NamedTuple):
    """One scale of a cue.

    Attributes:
        points: (n, 3) in the moving frame, and `brightness` (n,) what the sensor measured there.
        look_up: from a 4×4 T_fixed_moving to the (n, 5) columns above; NaN for a point that the map does not show.
        resolution: the metres over which brightness is averaged.
        tried: the number of points from which these were picked for their slopes.
    """

    points: Floats
    brightness: Floats
    look_up: Callable[[Floats], Floats]
    resolution: float
    tried: int


class CuePrior(NamedTuple):
    """What is known without the cue: a 4×4 pose with its 6×6 information, and first guesses of the exposure.

    The map's brightness is expected to be `gain` times (the measured one - `centre`), plus `offset`.
    """

    T_fixed_moving: Floats
    information: Floats
    centre: float
    gain: float
    offset: float


class PhotometricFactor(CorrespondenceFactor):
    """One level of a cue, with the prior. Its variable is the correction to that: a twist, the gain and the offset.

    Each association looks up the map's brightness and gradient at the points, and estimates `noise` from the errors.
    """

    variables = (vector(8),)

    def __init__(self) -> None:
        super().__init__(None, None)

    def set_problem(self, level: CueLevel, prior: CuePrior) -> None:
        """Sets the next problem."""
        self.moving = level
        self._prior = prior
        self._centred = level.brightness - prior.centre
        self._prior_information = np.zeros((8, 8))
        self._prior_information[:6, :6] = prior.information
        self._prior_information[6, 6] = (_GAIN_SIGMA * prior.gain) ** -2

    def pose_at(self, value: Floats) -> Floats:
        """The 4×4 T_fixed_moving that a value of the variable stands for."""
        return self._prior.T_fixed_moving @ se3_matrix.exp(value[:6])

    def expected(self, value: Floats) -> Floats:
        """The (n,) brightness that the map should have at the points."""
        return (self._prior.gain + value[6]) * self._centred + (self._prior.offset + value[7])

    def associate(self, *values: Floats) -> None:
        self._T_associated = self.pose_at(values[0])
        self.fixed = self.moving.look_up(self._T_associated)
        self.matched = np.flatnonzero(np.isfinite(self.fixed[:, BRIGHTNESS]))
        self.pairs = self.matched.repeat(2).reshape(-1, 2)
        errors = np.abs(self.fixed[:, BRIGHTNESS] - self.expected(values[0]))[self.matched]
        middle = len(errors) // 2
        self.noise = _SIGMAS_PER_MEDIAN * float(np.partition(errors, middle)[middle]) if len(errors) else 0.0

    def rows(self, value: Floats, kernel: Kernel) -> tuple[Floats, tuple[float, float, int]]:
        """The weighted (m, 9) rows [J, e] of the matches, and (cost, chi2, inliers)."""
        rows = np.empty((len(self.matched), 9))
        T_associated_moving = se3_matrix.between(self._T_associated, self.pose_at(value))
        measured = (self.moving.points, self._centred, self.expected(value))
        share = min(1.0, _INDEPENDENT_MATCHES / max(len(rows), 1))
        matches = (self.fixed, self.matched)
        arguments = (*measured, *matches, self.noise, share, kernel.code, kernel.width)
        return rows, _brightness_rows(T_associated_moving, *arguments, rows)

    def accumulate(self, values: tuple[Floats, ...], kernel: Kernel, derivatives: bool) -> Quadratic:
        rows, (cost, chi2, inliers) = self.rows(values[0], kernel)
        gram = rows.T @ rows
        pull = self._prior_information @ values[0]
        H = gram[:8, :8] + self._prior_information
        H[7, 7] += 1e-9  # With no match, nothing else holds the offset.
        return Quadratic(cost + float(pull @ values[0]), chi2, len(rows), inliers, H, gram[:8, 8] + pull)


@compiled
def _brightness_rows(
    T: Floats,
    points: Floats,
    centred: Floats,
    expected: Floats,
    seen: Floats,
    matched: Ints,
    noise: float,
    share: float,
    code: int,
    width: float,
    rows: Floats,
) -> tuple[float, float, int]:
    """`T` is the motion since the map was looked up, over which its brightness is taken as linear."""
    total_cost = total_chi2 = 0.0
    inliers = 0
    for row in range(len(matched)):
        j = matched[row]
        x, y, z = points[j, 0], points[j, 1], points[j, 2]
        u, v, w = transform_point(T, x, y, z)
        error = seen[j, 0] + seen[j, 1] * (u - x) + seen[j, 2] * (v - y) + seen[j, 3] * (w - z) - expected[j]
        information = 1.0 / (noise * noise + seen[j, VARIANCE])
        chi2 = information * error * error
        cost, weight = robustify(code, width, chi2)
        scale = math.sqrt(share * weight * information)
        a, b, c = unrotate_vector(T, seen[j, 1], seen[j, 2], seen[j, 3])
        for column, entry in enumerate(
            (a, b, c, y * c - z * b, z * a - x * c, x * b - y * a, -centred[j], -1.0, error)
        ):
            rows[row, column] = scale * entry
        total_cost = total_cost + share * cost
        total_chi2 = total_chi2 + chi2
        inliers = inliers + (chi2 <= width * width)
    return total_cost, total_chi2, inliers
