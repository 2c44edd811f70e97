"""Perspective-n-point: a camera's pose from known points and their pixels, by P3P in RANSAC, then least squares."""

import math

import numpy as np

from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3, se3_matrix, so3
from lsq_ros.geometry.camera import Pinhole, check_camera
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.solver import CorrespondenceFactor, Graph, Kernel, Solver
from lsq_ros.support.arrays import Differentiable, Floats
from lsq_ros.support.errors import InputError

# Three matches leave up to four poses, and a fourth chooses among them.
_MIN_MATCHES = 4
# RANSAC draws triples in batches, which NumPy solves at once. 2,048 triples suffice for 17% inliers.
_TRIPLES_PER_ROUND = 64
_MAX_ROUNDS = 32
# Hypotheses are scored on this many matches at most, which bounds the time.
_MAX_VOTERS = 300
_INLIER_SIGMAS = 4.0
# Pixels. Exact synthetic matches must not give an infinite information.
_MIN_PIXEL_SIGMA = 0.05


class Reprojection(CorrespondenceFactor):
    """The projection of a `fixed` point into the camera at T_world_camera, less its `moving` pixel."""

    variables = (SE3,)

    def __init__(self, points: Floats, pixels: Floats, camera: Pinhole) -> None:
        super().__init__(points, pixels)
        self.camera = camera

    def error(self, pose: Differentiable, fixed: Floats, moving: Floats) -> Differentiable:
        return self.camera.project(se3.untransform(pose, fixed)) - moving

    def linearize(self, pose: Floats, fixed: Floats, moving: Floats) -> tuple[Floats, Floats]:
        seen = se3.untransform(pose, fixed)
        by_point = np.concatenate(
            [np.broadcast_to(np.eye(2), (len(seen), 2, 2)), -seen[:, :2, None] / seen[:, 2:, None]], -1
        )
        by_point *= np.array([[self.camera.fx], [self.camera.fy]]) / seen[:, 2:, None]
        return self.camera.project(seen) - moving, np.concatenate([-by_point, by_point @ so3.hat(seen)], -1)


def locate_camera(
    points: Floats, pixels: Floats, camera: Pinhole, T_guess: Floats | None = None, pixel_noise: float = 1.0
) -> RegistrationResult:
    """Finds T_world_camera from (n, 3) points and the (n, 2) undistorted pixels at which they are seen.

    No guess is needed, the points may lie in a plane, and most matches may be wrong. Those within four times
    `pixel_noise` are inliers, and `rmse` is in pixels. `converged` is false if no pose explains enough of them.
    """
    points, pixels = _usable(points, pixels, camera)
    centre = np.median(points, axis=0)
    gate = _INLIER_SIGMAS * pixel_noise
    points = points - centre
    guesses = np.empty((0, 4, 4)) if T_guess is None else (se3_matrix.translation(-centre) @ T_guess)[None]
    T = _ransac(points, pixels, camera, guesses, 2 * gate)

    factor = Reprojection(points, pixels, camera)
    graph = Graph()
    everything = factor.pairs
    graph.add_variables(SE3, 0, se3.from_matrix(T))
    graph.add_correspondences(factor, [0], Kernel("cauchy", gate))
    for limit in (2 * gate, gate):
        factor.pairs = everything[_distances(T, points, pixels, camera) < limit]
        solved = Solver().solve(graph)
        T = se3_matrix.from_value(graph.value(0))

    inliers = factor.pairs[:, 0]
    errors, jacobians = factor.linearize(graph.value(0), points[inliers], pixels[inliers])
    # With few matches the errors say little about the noise, so the stated noise counts as four more.
    variance = max(((errors**2).sum() + 4 * pixel_noise**2) / max(errors.size - 2, 4), _MIN_PIXEL_SIGMA**2)
    information = np.einsum("nki,nkj->ij", jacobians, jacobians) / variance
    eigenvalues, directions = np.linalg.eigh(information)
    weak = directions[:, eigenvalues <= 1e-10 * eigenvalues[-1]]
    enough = len(inliers) >= min(max(6, 0.1 * len(points)), len(points))
    return RegistrationResult(
        T_fixed_moving=se3_matrix.translation(centre) @ T,
        information=information,
        covariance=np.linalg.pinv(information, 1e-10, hermitian=True),
        degenerate_directions=weak.T,
        blind=weak @ weak.T,
        inliers=len(inliers),
        overlap=len(inliers) / len(points),
        rmse=math.sqrt((errors**2).sum() / max(len(inliers), 1)),
        agreement=len(inliers) / len(points),
        flatness=1.0,
        converged=solved.converged and enough,
        iterations=len(solved.iterations),
    )


def _usable(points: Floats, pixels: Floats, camera: Pinhole) -> tuple[Floats, Floats]:
    points = np.asarray(points, np.float64)
    pixels = np.asarray(pixels, np.float64)
    if points.shape[1:] != (3,) or pixels.shape != (len(points), 2):
        raise InputError(f"Got points of shape {points.shape} and pixels of {pixels.shape}. Give (n, 3) and (n, 2).")
    check_camera(camera)
    finite = np.isfinite(points).all(1) & np.isfinite(pixels).all(1)
    if finite.sum() < _MIN_MATCHES:
        raise InputError(f"There are {finite.sum()} usable matches; a camera's pose needs {_MIN_MATCHES}.")
    return points[finite], pixels[finite]


def _distances(T_world_camera: Floats, points: Floats, pixels: Floats, camera: Pinhole) -> Floats:
    """Pixel errors for one pose or many; NaN behind the camera."""
    seen = (points - T_world_camera[..., None, :3, 3]) @ T_world_camera[..., :3, :3]
    return np.linalg.norm(camera.project(seen) - pixels, axis=-1)


def _ransac(points: Floats, pixels: Floats, camera: Pinhole, guesses: Floats, gate: float) -> Floats:
    """RANSAC over triples of matches, until one free of outliers has very likely been drawn."""
    rng = np.random.default_rng(0)
    voters = spread_indices(len(points), _MAX_VOTERS)
    rays = camera.unproject(pixels, np.ones(len(pixels)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    best = np.concatenate([guesses, np.eye(4)[None]])
    for done in range(1, _MAX_ROUNDS + 1):
        triples = rng.integers(len(points), size=(_TRIPLES_PER_ROUND, 3))
        poses = np.concatenate([best, _p3p(points[triples], rays[triples])])
        distances = np.fmin(_distances(poses, points[voters], pixels[voters], camera), gate)
        winner = (distances**2).sum(1).argmin()
        best = poses[winner, None]
        if (1 - (distances[winner] < gate).mean() ** 3) ** (done * _TRIPLES_PER_ROUND) < 1e-4:
            break
    return best[0]


def _p3p(points: Floats, rays: Floats) -> Floats:
    """Every T_world_camera that puts each of (k, 3, 3) points on its unit ray.

    With depths (s, u s, v s), the law of cosines on two sides makes u a ratio of polynomials in v, and the third
    side then gives a quartic in v. Polynomials are rows of coefficients, highest power first.
    """
    a, b, c = (((points[:, i] - points[:, j]) ** 2).sum(-1, keepdims=True) for i, j in ((1, 2), (0, 2), (0, 1)))
    cos_a, cos_b, cos_c = ((rays[:, i] * rays[:, j]).sum(-1, keepdims=True) for i, j in ((1, 2), (0, 2), (0, 1)))
    with np.errstate(all="ignore"):
        side = np.hstack([np.ones_like(b), -2 * cos_b, np.ones_like(b)])  # b / s².
        top = (a - c) / b * side + [-1, 0, 1]
        bottom = 2 * np.hstack([0 * b, -cos_a, cos_c])
        rest = _product([0, 0, 1] - c / b * side, _product(bottom, bottom)[:, 2:])
        quartic = _product(top, top - 2 * cos_c * bottom) + rest
        companion = np.tile(np.eye(4, k=-1), (len(points), 1, 1))
        companion[:, 0] = np.nan_to_num(-quartic[:, 1:] / quartic[:, :1], posinf=0.0, neginf=0.0)
        v = np.linalg.eigvals(companion).real  # Noise may have made a double root complex.
        top, bottom, side = ((p[:, :1] * v + p[:, 1:2]) * v + p[:, 2:] for p in (top, bottom, side))
        depths = np.sqrt(b / side)[..., None] * np.stack([np.ones_like(v), top / bottom, v], -1)
    triple, root = np.nonzero(((depths > 0) & np.isfinite(depths)).all(-1))
    world = points[triple]
    seen = depths[triple, root, :, None] * rays[triple]
    world_mean = world.mean(1, keepdims=True)
    seen_mean = seen.mean(1, keepdims=True)
    left, _, right = np.linalg.svd((world - world_mean).transpose(0, 2, 1) @ (seen - seen_mean))
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    poses = np.tile(np.eye(4), (len(world), 1, 1))
    poses[:, :3, :3] = left @ right
    poses[:, :3, 3] = (world_mean - seen_mean @ poses[:, :3, :3].transpose(0, 2, 1))[:, 0]
    return poses


def _product(p: Floats, q: Floats) -> Floats:
    """Of rows of quadratics."""
    result = np.zeros((len(p), 5))
    for power in range(3):
        result[:, power : power + 3] += p[:, power, None] * q
    return result
