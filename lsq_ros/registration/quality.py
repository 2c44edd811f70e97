"""What the matches of a finished registration say about it: how sure, how well it fits, and what they cannot see."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.se3_matrix import transform_point, unrotate_vector
from lsq_ros.registration.surface import Surface
from lsq_ros.solver import Result
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled

# A match sees a motion if the squared cosine between its normal and its displacement is above this. Noisy
# normals stay below it, so they do not add up to information that is not there.
_FACING = 0.1
# A direction is seen when matches worth this many that face it squarely agree, and this share of all.
_LEAST_SUPPORT = 0.5
_LEAST_SHARE = 0.004
# It is also seen if all matches face it at a glance, with a mean squared cosine that noise does not reach.
_GLANCING = 0.008
_INLIER_CHI2 = 9.0
# Errors within one stretch of the scan are taken to be correlated.
_STRETCHES = 16
# The share of a match's error that all have in common, so that no number of them averages it out.
_SHARED_ERROR = 0.07


@dataclass(frozen=True, eq=False)
class RegistrationResult:
    """A pose with its evidence. Matrices weigh a perturbation on the right: 6×6, or 3×3 (x, y, heading) if planar.

    Attributes:
        information: singular along the `degenerate_directions`, unit twists (one a row) that the scene does not fix.
        covariance: that of the other directions.
        blind: projects a twist onto the degenerate directions.
        inliers: the matches within three standard deviations; `overlap` is their share of the moving points.
        rmse: the inliers' distance from their planes, in metres.
        agreement: the inliers' share of the matches that face a direction, for the worst well-faced direction.
            Matching floors cannot hide walls that do not match.
        flatness: 1 if the inliers lie on thin planes, and near 0 in foliage or fog, which any pose fits.
    """

    T_fixed_moving: Floats
    information: Floats
    covariance: Floats
    degenerate_directions: Floats
    blind: Floats
    inliers: int
    overlap: float
    rmse: float
    agreement: float
    flatness: float
    converged: bool
    iterations: int

    @property
    def fit(self) -> float:
        """From 0 to 1. New ground lowers only the overlap; a wrong pose lowers the agreement too."""
        return self.overlap * self.agreement * self.flatness


def with_moving_frame(result: RegistrationResult, T_old_new: Floats) -> RegistrationResult:
    """The result for another frame that is fixed to the moving one."""
    axes = se3_matrix.twist_axes(len(result.information) == 3)
    to_old, to_new = (se3_matrix.adjoint(T)[axes][:, axes] for T in (T_old_new, se3_matrix.inverse(T_old_new)))
    directions = result.degenerate_directions @ to_new.T
    return replace(
        result,
        T_fixed_moving=result.T_fixed_moving @ T_old_new,
        information=to_old.T @ result.information @ to_old,
        covariance=to_new @ result.covariance @ to_new.T,
        degenerate_directions=directions / np.linalg.norm(directions, axis=1, keepdims=True),
        blind=to_new @ result.blind @ to_old,
    )


@dataclass(frozen=True)
class QualityModel:
    """What matches are judged by.

    Attributes:
        distortion: a twist by which parts of the moving cloud may be bent out of shape.
        false_planes: the share of the matches that may face any direction by accident.
    """

    voxel_size: float
    planar: bool
    distortion: Floats | None = None
    false_planes: float = 0.0


def assess(
    T: Floats, fixed: Surface, moving: Floats, pairs: Ints, solved: Result, standards: QualityModel
) -> RegistrationResult:
    """Judges a pose by point-to-plane errors whatever metric found it: the others see a pull along a bare wall.

    The covariance is the mean of two estimates, H⁻¹ for independent errors and H⁻¹ (Σ b bᵀ) H⁻¹ from the
    scatter between stretches of the scan, plus the error that all matches share.
    """
    axes = se3_matrix.twist_axes(standards.planar)
    voxel_size = standards.voxel_size
    matches = np.empty((len(pairs), 8))
    sums = np.zeros((3, 6, 6))
    gradients = np.zeros((_STRETCHES, 6))
    inliers, rmse, typical_error, typical_chi2 = _sum_matches(
        T, fixed.points, fixed.normals, fixed.variances, moving, pairs, voxel_size, matches, sums, gradients
    )
    H, facing, moving_them = sums[:, axes][:, :, axes]
    moving_them = moving_them / max(moving_them[0, 0], 1e-9) + np.diag(np.where(axes < 3, 1e-9, voxel_size**2))

    # Directions that move the points by one metre, ordered by how much of that goes along the normals.
    unscale = np.linalg.inv(np.linalg.cholesky(moving_them))
    along_normals, vectors = np.linalg.eigh(unscale @ facing @ unscale.T)
    directions = vectors.T @ unscale
    along_normals /= max(sums[2, 0, 0], 1e-9)
    twists = np.zeros((len(axes), 6))
    votes = np.zeros((2, len(axes)))
    twists[:, axes] = directions
    _count_votes(matches, twists, votes)
    agreeing, cast = votes
    supported = agreeing > max(_LEAST_SUPPORT, (_LEAST_SHARE + standards.false_planes) * len(pairs))
    seen = (supported | (along_normals > _GLANCING + 2 * standards.false_planes)) & (agreeing >= 0.25 * cast)
    well_faced = cast > max(6.0, 0.02 * len(moving))

    shared = (_SHARED_ERROR * max(typical_error, 1e-3 * voxel_size)) ** 2
    if standards.distortion is not None:  # Only its part along the normals can mislead.
        shared += standards.distortion @ sums[1] @ standards.distortion / max(sums[2, 0, 0], 1e-9)
    strong, weak = directions[seen], directions[~seen]
    independent = np.linalg.inv(strong @ H @ strong.T + 1e-9 * np.eye(len(strong)))
    shifts = gradients[:, axes] @ strong.T @ independent
    covariance = (typical_chi2 * independent + shifts.T @ shifts) / 2 + shared * np.eye(len(strong))
    coordinates = strong @ moving_them
    return RegistrationResult(
        T_fixed_moving=T,
        information=coordinates.T @ np.linalg.inv(covariance) @ coordinates,
        covariance=strong.T @ covariance @ strong,
        degenerate_directions=weak / np.sqrt((weak * weak).sum(1))[:, None],
        blind=weak.T @ weak @ moving_them,
        inliers=inliers,
        overlap=inliers / max(len(moving), 1),
        rmse=rmse,
        agreement=float((agreeing[well_faced] / cast[well_faced]).min(initial=1.0)) if inliers else 0.0,
        flatness=sums[2, 0, 0] / max(inliers, 1),
        converged=solved.converged and bool(seen.any()),
        iterations=len(solved.iterations),
    )


@compiled
def _sum_matches(
    T: Floats,
    fixed: Floats,
    normals: Floats,
    variances: Floats,
    moving: Floats,
    pairs: Ints,
    voxel_size: float,
    matches: Floats,
    sums: Floats,
    gradients: Floats,
) -> tuple[int, float, float, float]:
    """Writes (point, normal, flatness, is inlier) for each match, and each stretch's b.

    `sums` gets H, then the quadratic forms of the inliers' displacement along their normals and in all.
    Returns the inliers' number and rms error, then their rms error and mean chi2 as they are weighted.
    """
    inliers = 0
    squares = 0.0
    weights = 1e-30
    weighted_squares = 0.0
    for row in range(len(pairs)):
        i, j = pairs[row, 0], pairs[row, 1]
        x, y, z = moving[j, 0], moving[j, 1], moving[j, 2]
        u, v, w = transform_point(T, x, y, z)
        error = (
            normals[i, 0] * (u - fixed[i, 0]) + normals[i, 1] * (v - fixed[i, 1]) + normals[i, 2] * (w - fixed[i, 2])
        )
        a, b, c = unrotate_vector(T, normals[i, 0], normals[i, 1], normals[i, 2])
        chi2 = error * error / variances[i]
        inlier = chi2 < _INLIER_CHI2 and abs(error) < 0.5 * voxel_size
        flatness = min(1.0, (0.25 * voxel_size) ** 2 / variances[i])
        for column, value in enumerate((x, y, z, a, b, c, flatness, 1.0 if inlier else 0.0)):
            matches[row, column] = value
        if not inlier:
            continue
        inliers = inliers + 1
        squares = squares + error * error
        weight = 1.0 / (variances[i] * (1.0 + chi2 / _INLIER_CHI2) ** 2)
        weights = weights + weight
        weighted_squares = weighted_squares + weight * error * error
        J = (a, b, c, y * c - z * b, z * a - x * c, x * b - y * a)
        stretch = row * _STRETCHES // len(pairs)
        for m in range(6):
            gradients[stretch, m] += weight * error * J[m]
            for n in range(m + 1):
                sums[0, m, n] += weight * J[m] * J[n]
                sums[1, m, n] += flatness * J[m] * J[n]
        # The lower triangle of GᵀG, where a twist moves the point by G = [I, -hat(p)].
        total = flatness * (x * x + y * y + z * z)
        for m, (first, second) in enumerate(((1, 2), (2, 0), (0, 1))):
            sums[2, m, m] += flatness
            sums[2, 3 + first, second] -= flatness * moving[j, m]
            sums[2, 3 + second, first] += flatness * moving[j, m]
            sums[2, 3 + m, 3 + m] += total
            for n in range(m + 1):
                sums[2, 3 + m, 3 + n] -= flatness * moving[j, m] * moving[j, n]
    for matrix in sums:
        for m in range(6):
            for n in range(m):
                matrix[n, m] = matrix[m, n]
    count = max(inliers, 1)
    return inliers, math.sqrt(squares / count), math.sqrt(weighted_squares / weights), 2 * weighted_squares / count


@compiled
def _count_votes(matches: Floats, twists: Floats, votes: Floats) -> None:
    """For each twist, sums the squared cosines of the inliers that face it, and of all matches that do."""
    for index in range(len(twists)):
        t = twists[index]
        for row in range(len(matches)):
            x, y, z = matches[row, 0], matches[row, 1], matches[row, 2]
            u, v, w = t[0] + t[4] * z - t[5] * y, t[1] + t[5] * x - t[3] * z, t[2] + t[3] * y - t[4] * x
            along = matches[row, 3] * u + matches[row, 4] * v + matches[row, 5] * w
            squared_cosine = along * along / (u * u + v * v + w * w + 0.1)  # Points on the axis barely move.
            vote = matches[row, 6] * squared_cosine if squared_cosine > _FACING else 0.0
            votes[0, index] += vote * matches[row, 7]
            votes[1, index] += vote
