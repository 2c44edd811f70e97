"""Adds a photometric cue to a registration: to its pose, its covariance and its degenerate directions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix, so3
from lsq_ros.registration.metrics import registration_solver
from lsq_ros.registration.photometric import (
    BRIGHTNESS,
    GRADIENT,
    MIN_MATCHES,
    VARIANCE,
    CueLevel,
    CuePrior,
    PhotometricFactor,
)
from lsq_ros.registration.quality import ConstrainedDirections, RegistrationResult
from lsq_ros.solver import Graph, Kernel
from lsq_ros.support.arrays import Floats

# Coarse levels are skipped if the geometry's error is below this share of the finest level's resolution.
_FINE_START = 0.1
# The most by which the exposure changes between the map and the scan, as a factor.
_MAX_GAIN = 4.0
# The cue is of the same scene if its errors are below this share of its contrast: it explains about half.
_MAX_UNEXPLAINED = 0.75
# A match faces a direction if its gradient is within 45° of its displacement. Lines along the direction stay outside.
_MIN_SQUARED_COSINE = 0.5
# So many matches must face a direction, and this share of all.
_MIN_FACING = 12
_MIN_FACING_SHARE = 0.04
# Their cost must rise by this factor when the pose is shifted either way, which that of matched noise does not.
_MIN_COST_RISE = 1.5
_MAX_COUNTED_CHI2 = 9.0
# The factors on the cue's variance that are tried. The last still lets it outvote a direction that is barely seen.
_INFLATIONS = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)


class CueFusion:
    """Solves a cue's levels from coarse to fine, with the registration by geometry as their prior.

    That prior has no information along its degenerate directions, so noisy normals cannot outvote the cue there.
    """

    def __init__(self, config: FrontendConfig) -> None:
        self._kernel = Kernel(config.kernel, config.kernel_width)
        self._solver = registration_solver(config, cost_tolerance=1e-2)
        self._problems: dict[int, tuple[Graph, list[PhotometricFactor]]] = {}

    def fuse(
        self, geometry: RegistrationResult, levels: Sequence[CueLevel], sigma: Floats
    ) -> RegistrationResult | None:
        """The 3D result with the cue; None if the cue does not match.

        `levels` has the finest first. `sigma` (6,) is the uncertainty of the pose along the degenerate directions.
        """
        if levels and _largest_sigma(geometry) < _FINE_START * levels[0].resolution:
            levels = levels[:1]
        if not levels or (prior := _prior(geometry, levels, sigma)) is None:
            return None
        graph, factors = self._problem(len(levels))
        for factor, level in zip(factors, levels, strict=True):
            factor.set_problem(level, prior)
        graph.set_values([0], np.zeros((1, 8)))
        solved = self._solver.solve(graph)
        value = np.array(graph.value(0))
        finest = factors[0]
        finest.associate(value)
        if len(finest.matched) < MIN_MATCHES or not 1 / _MAX_GAIN < prior.gain + value[6] < _MAX_GAIN:
            return None
        if not finest.noise < _MAX_UNEXPLAINED * finest.fixed[finest.matched, BRIGHTNESS].std():
            return None
        fused = _fused(geometry, finest, value, self._kernel)
        return replace(fused, iterations=geometry.iterations + len(solved.iterations))

    def _problem(self, levels: int) -> tuple[Graph, list[PhotometricFactor]]:
        if levels not in self._problems:
            graph = Graph()
            factors = [PhotometricFactor() for _ in range(levels)]
            graph.add_variables(factors[0].variables[0], 0, np.zeros(8))
            for level, factor in enumerate(factors):
                graph.add_correspondences(factor, [0], self._kernel, level)
            self._problems[levels] = graph, factors
        return self._problems[levels]


def _largest_sigma(result: RegistrationResult) -> float:
    """In metres by which the points move."""
    if len(result.degenerate_directions) or result.constrained is None:
        return np.inf
    coordinates = result.constrained.coordinates
    return float(np.sqrt(np.trace(coordinates @ result.covariance @ coordinates.T)))


def _prior(geometry: RegistrationResult, levels: Sequence[CueLevel], sigma: Floats) -> CuePrior | None:
    """The exposure is guessed from the mean and the spread of the brightness, which need no exact alignment."""
    coarsest = levels[-1]
    mapped = coarsest.look_up(geometry.T_fixed_moving)[:, BRIGHTNESS]
    measured = coarsest.brightness[np.isfinite(mapped)]
    mapped = mapped[np.isfinite(mapped)]
    if len(mapped) < MIN_MATCHES or not measured.std() < _MAX_GAIN * mapped.std() < _MAX_GAIN**2 * measured.std():
        return None
    # Wide enough for the basin of convergence, as the smoother weighs the forecast afterwards.
    lever = np.sqrt(np.square(coarsest.points).sum(axis=1).mean())
    widened = sigma + coarsest.resolution * np.repeat([1.0, 1.0 / lever], 3)
    loose = geometry.null_space_projector / widened[:, None]
    exposure = (measured.mean(), mapped.std() / measured.std(), mapped.mean())
    return CuePrior(geometry.T_fixed_moving, geometry.information + loose.T @ loose, *exposure)


def _fused(geometry: RegistrationResult, cue: PhotometricFactor, value: Floats, kernel: Kernel) -> RegistrationResult:
    assert geometry.constrained is not None
    rows, (_, _, inliers) = cue.rows(value, kernel)
    gram = rows.T @ rows
    # The exposure is marginalised: along an even ramp of brightness, a shift is the same as an offset.
    by_exposure = np.linalg.solve(gram[6:8, 6:8] + 1e-12 * np.eye(2), gram[6:8, :6])
    information = gram[:6, :6] - gram[:6, 6:8] @ by_exposure
    gradient = gram[:6, 8] - by_exposure.T @ gram[6:8, 8]
    candidates = _principal_directions(geometry.degenerate_directions, information, cue.moving.points[cue.matched])
    support = np.array([_support(cue, value, twist, by_exposure @ twist) for twist in candidates])
    gained = support > 0
    weak = candidates[~gained]
    strong = np.vstack([geometry.constrained.twists, candidates[gained]])
    coordinates, weak_coordinates = np.split(np.linalg.inv(np.vstack([strong, weak])).T, [len(strong)])
    cues = (strong @ geometry.information @ strong.T, strong @ information @ strong.T)
    along_strong, step = _weighed(*cues, coordinates @ value[:6], strong @ gradient, len(geometry.constrained.twists))
    support = np.concatenate([geometry.constrained.support, support[gained]])
    return replace(
        geometry,
        T_fixed_moving=cue.pose_at(value) @ se3_matrix.exp(step @ strong),
        information=coordinates.T @ along_strong @ coordinates,
        covariance=strong.T @ np.linalg.inv(along_strong) @ strong,
        degenerate_directions=weak / np.linalg.norm(weak, axis=1, keepdims=True),
        blind=weak.T @ weak_coordinates,
        constrained=ConstrainedDirections(strong, coordinates, support),
        photometric_inliers=inliers,
    )


def _weighed(geometry: Floats, cue: Floats, solved: Floats, gradient: Floats, freedoms: int) -> tuple[Floats, Floats]:
    """The joint information of two cues, and the step to their joint optimum from the correction `solved`.

    A rolling shutter or a poor calibration moves all pixels alike, which their own errors do not show. It does show
    as a disagreement with the geometry, so the cue's variance grows until that is down to its degrees of `freedoms`.
    """
    cue = cue + 1e-9 * np.eye(len(cue))
    alone = solved - np.linalg.solve(cue, gradient)
    for inflation in _INFLATIONS:
        joint = geometry + cue / inflation
        optimum = np.linalg.solve(joint, cue @ alone / inflation)
        if alone @ geometry @ optimum <= freedoms:
            break
    return joint, optimum - solved


def _principal_directions(twists: Floats, information: Floats, points: Floats) -> Floats:
    """A basis of the (k, 6) twists that separates their information. Each moves the (n, 3) points by a metre, rms."""
    if not len(twists):
        return twists
    moves = np.array([_displacements(twist, points).ravel() for twist in twists])
    unscale = np.linalg.inv(np.linalg.cholesky(moves @ moves.T / len(points) + 1e-9 * np.eye(len(twists))))
    unit = unscale @ twists
    return np.linalg.eigh(unit @ information @ unit.T)[1].T @ unit


def _displacements(twist: Floats, points: Floats) -> Floats:
    return twist[:3] + points @ so3.hat(twist[3:]).T


def _support(cue: PhotometricFactor, value: Floats, twist: Floats, exposure: Floats) -> float:
    """The share of the points that fix a direction, or 0. `exposure` is the gain and offset that mimic it best."""
    level: CueLevel = cue.moving
    moves = _displacements(twist, level.points)
    gradients = cue.fixed[:, GRADIENT]
    mimicked = cue.expected(value - np.concatenate([np.zeros(6), exposure])) - cue.expected(value)
    along = (gradients * moves).sum(axis=1)
    limit = _MIN_SQUARED_COSINE * np.square(gradients).sum(axis=1) * np.square(moves).sum(axis=1)
    facing = np.minimum(along**2, (along - mimicked) ** 2) > limit
    if facing.sum() < max(_MIN_FACING, _MIN_FACING_SHARE * len(cue.matched)):
        return 0.0
    variances = cue.noise**2 + cue.fixed[facing, VARIANCE]
    expected = cue.expected(value)[facing]
    here = np.minimum((cue.fixed[facing, BRIGHTNESS] - expected) ** 2 / variances, _MAX_COUNTED_CHI2)
    for shift in (-level.resolution, level.resolution):
        shifted = level.look_up(cue.pose_at(value) @ se3_matrix.exp(shift * twist))[facing, BRIGHTNESS]
        there = np.minimum((shifted - expected - shift * mimicked[facing]) ** 2 / variances, _MAX_COUNTED_CHI2)
        both = np.isfinite(there)
        if not there[both].sum() > _MIN_COST_RISE * here[both].sum():
            return 0.0
    return float(facing.sum() / level.tried)
