"""Registration quality: the covariance, the fit and the degenerate directions that a set of matches gives."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.se3_matrix import transform_point, unrotate_vector
from lsq_ros.registration.surface import Surface
from lsq_ros.solver import Result
from lsq_ros.support.arrays import Floats, Ints, identity
from lsq_ros.support.jit import compiled

# A match constrains a motion if the squared cosine between its normal and its displacement exceeds this (72°).
# Noisy normals on a flat wall stay below it, so they do not add up to false information along the wall.
_MIN_SQUARED_COSINE = 0.1
# A direction's support is the sum of those squared cosines over the inliers. It is constrained if that reaches
# this many matches, so that one door frame counts, and this share of all matches, so that stray normals do not.
_MIN_SUPPORT = 0.5
_MIN_SUPPORT_SHARE = 0.004
# It is also constrained if the mean squared cosine of all matches exceeds this (5°), as on gently curved walls.
_MIN_MEAN_SQUARED_COSINE = 0.008
# Three standard deviations.
_INLIER_CHI2 = 9.0
# The scan is cut into this many sectors. Errors within one are taken to be correlated.
_SECTORS = 16
# The share of a match's rms error that is common to all matches and never averages out. Set by NEES in simulation.
_COMMON_ERROR = 0.07
# A walker fits a map of itself poorly, and misleads by this many times the standard deviation that this leaves, since
# the error repeats. The chance that a direction rests on one walker falls by e for each so many supporting points, of
# a planar or a 3D scan that is cut to the last numbers.
_LONE_OBJECT_FACTOR = 120.0
_LONE_OBJECT_POINTS = 2.5
_MAX_LONE_OBJECT_SIGMA = 0.4  # Metres: about a stride. More would also discard door frames.
_COUNTED_POINTS = {3: 300, 6: 1000}


class ConstrainedDirections(NamedTuple):
    """The k directions that matches constrain.

    Attributes:
        twists: (k, dof), each of which moves the points by one metre, rms.
        coordinates: (k, dof), which gives a twist's component along each.
        support: (k,), the share of the moving points that face each one and agree.
    """

    twists: Floats
    coordinates: Floats
    support: Floats


@dataclass(frozen=True, eq=False)
class RegistrationResult:
    """A pose and its quality. Matrices weigh a perturbation on the right: 6×6, or 3×3 (x, y, heading) if planar.

    Attributes:
        information: singular along the `degenerate_directions`, unit twists (one a row) that the scene does not fix.
        covariance: that of the other directions.
        blind: the released name of `null_space_projector`.
        inliers: the matches within three standard deviations; `overlap` is their share of the moving points.
        rmse: the inliers' distance from their planes, in metres.
        agreement: the inliers' share of the matches that face a direction, for the direction where that is lowest.
            So a floor that matches cannot hide walls that do not.
        flatness: 1 if the inliers lie on thin planes, and near 0 in foliage or fog, which any pose fits.
        constrained: the directions that are not degenerate, if the matches were judged one direction at a time.
        photometric_inliers: the matches of colour or intensity that took part; 0 if geometry alone was used.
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
    constrained: ConstrainedDirections | None = None
    photometric_inliers: int = 0

    @property
    def null_space_projector(self) -> Floats:
        """The matrix that projects a twist onto the degenerate directions."""
        return self.blind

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
        blind=to_new @ result.null_space_projector @ to_old,
        constrained=None,
    )


def without_directions(result: RegistrationResult, dropped: Any) -> RegistrationResult:
    """The result with those of its `constrained` directions that the mask `dropped` selects made degenerate."""
    assert result.constrained is not None
    twists, coordinates, _ = result.constrained
    kept = ConstrainedDirections(*(rows[~dropped] for rows in result.constrained))
    covariance = kept.coordinates @ result.covariance @ kept.coordinates.T
    unit_twists = twists[dropped] / np.linalg.norm(twists[dropped], axis=1, keepdims=True)
    return replace(
        result,
        information=kept.coordinates.T @ np.linalg.inv(covariance) @ kept.coordinates,
        covariance=kept.twists.T @ covariance @ kept.twists,
        degenerate_directions=np.vstack([result.degenerate_directions, unit_twists]),
        blind=result.null_space_projector + twists[dropped].T @ coordinates[dropped],
        constrained=kept,
    )


def lone_object_sigma(result: RegistrationResult) -> Floats:
    """For each `constrained` direction, the metres by which it errs if its few supporting points are of a passer-by."""
    assert result.constrained is not None
    points = min(result.inliers / max(result.overlap, 1e-9), _COUNTED_POINTS[len(result.information)])
    coordinates = result.constrained.coordinates
    sigma = np.sqrt(((coordinates @ result.covariance) * coordinates).sum(axis=1))
    sigma = np.minimum(_LONE_OBJECT_FACTOR * sigma, _MAX_LONE_OBJECT_SIGMA)
    return sigma * np.exp(-result.constrained.support * points / _LONE_OBJECT_POINTS)


def with_added_variance(result: RegistrationResult, variances: Floats | float) -> RegistrationResult:
    """The result with these variances, in m², added along its `constrained` directions."""
    assert result.constrained is not None
    twists, coordinates, _ = result.constrained
    covariance = coordinates @ result.covariance @ coordinates.T + variances * identity(len(twists))
    information = coordinates.T @ np.linalg.inv(covariance) @ coordinates
    return replace(result, information=information, covariance=twists.T @ covariance @ twists)


@dataclass(frozen=True)
class QualityModel:
    """The scale (`voxel_size`, in metres) and the error sources by which matches are judged.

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
    """The quality of the 4×4 pose `T`, which lays (n, 3) `moving` points on `fixed` by (m, 2) index `pairs`.

    It always uses point-to-plane errors, because the other metrics report information along a featureless wall.

    The covariance is the mean of two estimates, H⁻¹ for independent errors and H⁻¹ (Σ b bᵀ) H⁻¹ from the
    scatter between sectors of the scan, plus the error that all matches share.
    """
    axes = se3_matrix.twist_axes(standards.planar)
    voxel_size = standards.voxel_size
    matches = np.empty((len(pairs), 8))
    sums = np.zeros((3, 6, 6))
    gradients = np.zeros((_SECTORS, 6))
    inliers, rmse, typical_error, typical_chi2 = _sum_matches(
        T, fixed.points, fixed.normals, fixed.variances, moving, pairs, voxel_size, matches, sums, gradients
    )
    H, facing, displacement = sums[:, axes][:, :, axes]
    displacement = displacement / max(displacement[0, 0], 1e-9) + np.diag(np.where(axes < 3, 1e-9, voxel_size**2))

    # Directions that move the points by one metre, ordered by how much of that goes along the normals.
    unscale = np.linalg.inv(np.linalg.cholesky(displacement))
    along_normals, vectors = np.linalg.eigh(unscale @ facing @ unscale.T)
    directions = vectors.T @ unscale
    along_normals /= max(sums[2, 0, 0], 1e-9)
    twists = np.zeros((len(axes), 6))
    votes = np.zeros((2, len(axes)))
    twists[:, axes] = directions
    _count_votes(matches, twists, votes)
    agreeing, all_votes = votes
    supported = agreeing > max(_MIN_SUPPORT, (_MIN_SUPPORT_SHARE + standards.false_planes) * len(pairs))
    constrained = (supported | (along_normals > _MIN_MEAN_SQUARED_COSINE + 2 * standards.false_planes)) & (
        agreeing >= 0.25 * all_votes
    )
    well_constrained = all_votes > max(6.0, 0.02 * len(moving))

    shared = (_COMMON_ERROR * max(typical_error, 1e-3 * voxel_size)) ** 2
    if standards.distortion is not None:  # Only its part along the normals can mislead.
        shared += standards.distortion @ sums[1] @ standards.distortion / max(sums[2, 0, 0], 1e-9)
    strong, weak = directions[constrained], directions[~constrained]
    independent = np.linalg.inv(strong @ H @ strong.T + 1e-9 * identity(len(strong)))
    shifts = gradients[:, axes] @ strong.T @ independent
    covariance = (typical_chi2 * independent + shifts.T @ shifts) / 2 + shared * identity(len(strong))
    coordinates = strong @ displacement
    support = np.maximum(agreeing, (along_normals - _MIN_MEAN_SQUARED_COSINE) * inliers)
    return RegistrationResult(
        T_fixed_moving=T,
        information=coordinates.T @ np.linalg.inv(covariance) @ coordinates,
        covariance=strong.T @ covariance @ strong,
        degenerate_directions=weak / np.sqrt((weak * weak).sum(1))[:, None],
        blind=weak.T @ weak @ displacement,
        inliers=inliers,
        overlap=inliers / max(len(moving), 1),
        rmse=rmse,
        agreement=float((agreeing[well_constrained] / all_votes[well_constrained]).min(initial=1.0))
        if inliers
        else 0.0,
        flatness=sums[2, 0, 0] / max(inliers, 1),
        converged=solved.converged and bool(constrained.any()),
        iterations=len(solved.iterations),
        constrained=ConstrainedDirections(strong, coordinates, support[constrained] / max(len(moving), 1)),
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
    """Writes (point, normal, flatness, is inlier) for each match, and each sector's b.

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
        sector = row * _SECTORS // len(pairs)
        for m in range(6):
            gradients[sector, m] += weight * error * J[m]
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
            vote = matches[row, 6] * squared_cosine if squared_cosine > _MIN_SQUARED_COSINE else 0.0
            votes[0, index] += vote * matches[row, 7]
            votes[1, index] += vote
