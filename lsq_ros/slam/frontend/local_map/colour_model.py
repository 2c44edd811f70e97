"""The photometric half of a depth camera's local map: one image, into which a frame's points are projected."""

from functools import partial

import numpy as np

from lsq_ros.geometry import se3_matrix
from lsq_ros.geometry.camera import intrinsics
from lsq_ros.geometry.se3_matrix import transform_point, unrotate_vector
from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.registration.image_pyramid import ImageLevel, sample
from lsq_ros.registration.photometric import MIN_MATCHES, CueLevel
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.slam.frontend.preprocessing.colour import DepthBuffer, Intrinsics, is_seen
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled

# A point is used if its slope, in grey levels a pixel, is above this and above so many times a pixel's noise.
# The first is more than vignetting gives. The second is six standard deviations of a slope.
_MIN_SLOPE = 2.0
_MIN_SLOPE_IN_NOISE = 3.0
# Grey levels outside these may be clipped, and then do not follow the exposure.
_DARKEST = 4.0
_BRIGHTEST = 251.0
# The points that are tried at the two finest levels, and at the others.
_FINE_POINTS = 3000
_COARSE_POINTS = 800
# The finest level is the first at which this share of the points has a slope. The coarsest one never is.
_ENOUGH_TEXTURE = 0.08
# Pixels by which a point may be misplaced in an image, at any level.
_PIXEL_SIGMA = 0.3
# The image is replaced when its inliers fall below this share of their most, or after so many frames that fail on it.
_MIN_OVERLAP = 0.5
_MAX_FAILURES = 3
# Pixels of the finest level by which a pose is shifted to see that the cue holds it.
_RESOLUTION_PIXELS = 2.0


class ColourModel:
    """Keeps one frame's image, with the depth buffer that tells what it hides."""

    def __init__(self) -> None:
        self._sweep: Sweep | None = None
        self._most_inliers = 0
        self._failures = 0
        self._has_velocity = False

    def add(
        self, sweep: Sweep, velocity: Floats, T_odom_base: Floats, result: RegistrationResult | None, new_view: bool
    ) -> None:
        """Takes the frame's image with the geometry's `new_view`, or if the old image serves no longer."""
        if self._sweep is not None and not self._has_velocity:  # A first frame's is known only from the second.
            self._place(self._sweep, velocity, self._T_odom_base)
            self._has_velocity = True
        if sweep.colour is None:
            return
        inliers = result.photometric_inliers if result else 0
        self._most_inliers = max(self._most_inliers, inliers)
        self._failures = 0 if inliers else self._failures + 1
        if inliers:
            replaced = new_view or inliers < _MIN_OVERLAP * self._most_inliers
        else:  # One dark or blurred frame must not displace an image that has served.
            replaced = not self._most_inliers or self._failures >= _MAX_FAILURES
        if replaced:
            self._place(sweep, velocity, T_odom_base)
            self._most_inliers = 0
            self._has_velocity = result is not None

    def levels(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> list[CueLevel]:
        """The frame's textured points at each level, finest first; none if its image is dark or blank."""
        view = sweep.colour
        if view is None or self._sweep is None or self._sweep.colour is None:
            return []
        T_camera_base = view.T_camera_base(velocity)
        buffer = view.depth_buffer(T_camera_base, sweep.points)
        levels: list[CueLevel] = []
        shares: list[float] = []
        for index, (image, reference) in enumerate(zip(view.levels, self._sweep.colour.levels, strict=False)):
            tried = spread_indices(len(sweep.points), _FINE_POINTS if index < 2 else _COARSE_POINTS)
            points, brightness = _textured(T_camera_base, sweep.points, tried, image, buffer)
            if levels and shares[0] >= _ENOUGH_TEXTURE:
                kept = spread_indices(len(points), _COARSE_POINTS)
                points, brightness = points[kept], brightness[kept]
            resolution = _RESOLUTION_PIXELS * sweep.scene_scale / abs(image.camera.fx)
            levels.append(
                CueLevel(points, brightness, partial(self._look_up, reference, points), resolution, len(tried))
            )
            shares.append(min(len(points) / len(tried), _ENOUGH_TEXTURE))
        finest = int(np.argmax(shares[:-1] or shares))
        if len(levels[finest].points) < MIN_MATCHES:
            return []
        return [level for level in levels[finest:] if len(level.points) >= MIN_MATCHES]

    def _place(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> None:
        assert sweep.colour is not None
        T_camera_base = sweep.colour.T_camera_base(velocity)
        self._sweep = sweep
        self._T_odom_base = T_odom_base
        self._T_camera_odom = T_camera_base @ se3_matrix.inverse(T_odom_base)
        self._buffer = sweep.colour.depth_buffer(T_camera_base, sweep.points)

    def _look_up(self, image: ImageLevel, points: Floats, T_odom_base: Floats) -> Floats:
        seen = np.empty((len(points), 5))
        T_camera_base = self._T_camera_odom @ T_odom_base
        _project(T_camera_base, points, image.grey, intrinsics(image.camera), image.noise, *self._buffer, seen)
        return seen


def _textured(
    T_camera_base: Floats, points: Floats, tried: Ints, image: ImageLevel, buffer: DepthBuffer
) -> tuple[Floats, Floats]:
    """Those of the `tried` points that the image shows on a slope of brightness, and their brightness."""
    kept = np.empty((len(tried), 3))
    brightness = np.empty(len(tried))
    slope = max(_MIN_SLOPE, _MIN_SLOPE_IN_NOISE * image.noise)
    count = _select(
        T_camera_base, points, tried, image.grey, intrinsics(image.camera), slope, *buffer, kept, brightness
    )
    return kept[:count], brightness[:count]


@compiled
def _select(
    T: Floats,
    points: Floats,
    tried: Ints,
    grey: Floats,
    camera: Intrinsics,
    min_slope: float,
    depths: Floats,
    cells: Intrinsics,
    kept: Floats,
    brightness: Floats,
) -> int:
    fx, fy, cx, cy = camera
    count = 0
    for row in tried:
        x, y, z = transform_point(T, points[row, 0], points[row, 1], points[row, 2])
        if not is_seen(depths, cells, x, y, z):
            continue
        value, along_u, along_v = sample(grey, fx * x / z + cx, fy * y / z + cy)
        if _DARKEST < value < _BRIGHTEST and along_u * along_u + along_v * along_v > min_slope * min_slope:
            kept[count, 0], kept[count, 1], kept[count, 2] = points[row, 0], points[row, 1], points[row, 2]
            brightness[count] = value
            count += 1
    return count


@compiled
def _project(
    T: Floats,
    points: Floats,
    grey: Floats,
    camera: Intrinsics,
    noise: float,
    depths: Floats,
    cells: Intrinsics,
    seen: Floats,
) -> None:
    """Writes the columns that `CueLevel.look_up` returns."""
    fx, fy, cx, cy = camera
    for row in range(len(points)):
        x, y, z = transform_point(T, points[row, 0], points[row, 1], points[row, 2])
        value, along_u, along_v = sample(grey, fx * x / z + cx, fy * y / z + cy)
        if not (_DARKEST < value < _BRIGHTEST and is_seen(depths, cells, x, y, z)):
            seen[row, :] = np.nan
            continue
        right, down = along_u * fx / z, along_v * fy / z
        seen[row, 0] = value
        seen[row, 1], seen[row, 2], seen[row, 3] = unrotate_vector(T, right, down, -(right * x + down * y) / z)
        seen[row, 4] = noise * noise + _PIXEL_SIGMA**2 * (along_u * along_u + along_v * along_v)
