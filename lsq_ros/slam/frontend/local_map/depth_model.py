"""The local map of a depth camera: one view, refined while it covers the frames, and matched by projection."""

from dataclasses import replace

import numpy as np

from lsq_ros.geometry.se3_matrix import transform_point
from lsq_ros.registration.photometric import CueLevel
from lsq_ros.registration.quality import RegistrationResult
from lsq_ros.registration.surface import Surface, Symmetric, fit_plane
from lsq_ros.slam.frontend.local_map.colour_model import ColourModel
from lsq_ros.slam.frontend.local_map.depth_fusion import FusedView
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.solver.linear.lanes import four_rows, gather_points, lanes
from lsq_ros.solver.linear.pointers import at
from lsq_ros.solver.linear.tiles import LANES
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, inlined

# The view is replaced when the share of a frame that matches it falls below this much of its best.
_MIN_OVERLAP = 0.7
# A view stays as it is after so many frames, so that a camera at rest cannot drift with it.
_MAX_AVERAGED_FRAMES = 100
# The least noise of a match at the scene scale, as a share of it. It grows with the squared depth, as triangulation's.
_MIN_MATCH_SIGMA = 0.004
# The gap between points on two sides of an edge, as a share of the depth.
_DEPTH_EDGE = 0.06
# A window gives a plane if it has so many points, and a good one if its variance across is this share of that along.
_MIN_PIXELS = 9
_MAX_ROUGHNESS = 0.05
# A point far off the surface at its pixel counts against the pose, so it must be kept as an outlier.
_WIDER_GATE = 2.5


class DepthModel:
    """Has the methods of `VoxelMap`."""

    false_planes = 0.0

    def __init__(self) -> None:
        self._surface = Surface.empty(0)
        self._best_overlap = 0.0
        self._view: FusedView | None = None
        self._frames = 0
        self._averages = True
        self._colour = ColourModel()

    def add(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats, result: RegistrationResult | None) -> None:
        """Averages the frame into the view. If that covers too little of it, the frame starts a new view."""
        covered = result is not None and result.overlap > _MIN_OVERLAP * self._best_overlap
        self._colour.add(sweep, velocity, T_odom_base, result, new_view=not covered)
        if result and covered and self._view:
            self._best_overlap = max(self._best_overlap, result.overlap)
            self._frames += 1
            # Every other frame, as neighbours add little to each other.
            if self._averages and self._frames <= _MAX_AVERAGED_FRAMES and self._frames % 2:
                self._view.add(T_odom_base, sweep.points)
            return
        view = self._view = FusedView(sweep, T_odom_base, self._view if result and self._averages else None)
        self._best_overlap = 0.5
        self._frames = 0
        fit = replace(Surface.empty(len(view.points)), points=view.points)
        noise = _MIN_MATCH_SIGMA / sweep.scene_scale
        _fit_windows(view.T_camera_odom, view.pixels, noise, fit.points, fit.normals, fit.variances, fit.spreads)
        self._surface = fit

    def begin(self, sweep: Sweep, on_cells: bool) -> Surface:
        """Starts on a frame. Returns the surface that `match` will index."""
        self._averages = not on_cells  # Point-to-point poses lag, and would drag the view along.
        return self._surface

    def cue(self, sweep: Sweep, velocity: Floats, T_odom_base: Floats) -> list[CueLevel]:
        """The levels at which the sweep's colours can be registered from about this 4×4 pose, finest first."""
        return self._colour.levels(sweep, velocity, T_odom_base)

    def match(self, T_odom_base: Floats, points: Floats, stride: int, gate: float) -> Ints:
        """Pairs every `stride`th point with the one at the pixel that it projects to."""
        pairs = np.empty((len(points), 2), np.int32)
        view = self._view
        assert view is not None
        model = (view.T_camera_odom, view.camera, view.pixels, view.points, self._surface.variances)
        return pairs[: _project(T_odom_base, points, stride, _WIDER_GATE * gate, *model, pairs)]


@compiled
def _project(
    T: Floats,
    moving: Floats,
    stride: int,
    gate: float,
    T_camera_odom: Floats,
    camera: tuple[float, float, float, float],
    pixels: Ints,
    points: Floats,
    variances: Floats,
    pairs: Ints,
) -> int:
    fx, fy, cx, cy = camera
    height, width = pixels.shape
    count = 0
    for first in range(0, len(moving), LANES * stride):
        rows = four_rows(first, stride, len(moving) - 1)
        x, y, z = gather_points(at(moving, 0), rows)
        x, y, z = transform_point(T, x, y, z)
        right, down, depth = transform_point(T_camera_odom, x, y, z)
        nearness = 1.0 / depth
        u, v = fx * right * nearness + (cx + 0.5), fy * down * nearness + (cy + 0.5)
        for lane in range(LANES):
            row = first + lane * stride
            if row < len(moving) and depth[lane] > 0.0 and 0.0 <= u[lane] < width and 0.0 <= v[lane] < height:
                i = at(pixels, int(v[lane]) * width)[int(u[lane])]
                if i >= 0 and variances[i] < np.inf:
                    dx, dy, dz = x[lane] - points[i, 0], y[lane] - points[i, 1], z[lane] - points[i, 2]
                    if dx * dx + dy * dy + dz * dz < gate * gate:
                        pairs[count, 0], pairs[count, 1] = i, row
                        count += 1
    return count


@compiled
def _fit_windows(
    T_camera_odom: Floats,
    pixels: Ints,
    noise: float,
    points: Floats,
    normals: Floats,
    variances: Floats,
    spreads: Floats,
) -> None:
    """Fits a plane to the window round each pixel. Where noise hides the plane, wider windows are tried."""
    for v in range(pixels.shape[0]):
        for u in range(pixels.shape[1]):
            i = pixels[v, u]
            if i < 0:
                continue
            depth = transform_point(T_camera_odom, points[i, 0], points[i, 1], points[i, 2])[2]
            variances[i] = np.inf
            roughest = np.inf
            for step in (1, 2, 4):
                count, spread = _window(pixels, points, v, u, step, _DEPTH_EDGE * depth * step)
                x, y, z, thickness, breadth = fit_plane(spread, False)
                if count >= _MIN_PIXELS and thickness < roughest * breadth:
                    normals[i, 0] = x
                    normals[i, 1] = y
                    normals[i, 2] = z
                    roughest = 0.5 * thickness / breadth
                    variances[i] = 2.0 * thickness + (noise * depth * depth) ** 2
                    for column in range(6):
                        spreads[i, column] = spread[column]
                if roughest < _MAX_ROUGHNESS:
                    break


@inlined
def _window(pixels: Ints, points: Floats, v: int, u: int, step: int, radius: float) -> tuple[float, Symmetric]:
    """The number and spread of the points at 5×5 pixels `step` apart, within `radius` of the one in the middle."""
    middle = at(points, 3 * pixels[v, u])
    origin = lanes(middle[0], middle[1], middle[2], 0.0)
    sums = with_x = with_y = with_z = lanes(0.0, 0.0, 0.0, 0.0)
    for down in range(-2, 3):
        for right in range(-2, 3):
            row = v + down * step
            column = u + right * step
            if not (0 <= row < pixels.shape[0] and 0 <= column < pixels.shape[1]) or pixels[row, column] < 0:
                continue
            point = at(points, 3 * pixels[row, column])
            offset = lanes(point[0], point[1], point[2], 1.0) - origin  # The last lane counts the points.
            x, y, z = offset[0], offset[1], offset[2]
            if x * x + y * y + z * z < radius * radius:
                sums += offset
                with_x, with_y, with_z = with_x + x * offset, with_y + y * offset, with_z + z * offset
    share = 1.0 / sums[3]
    mean = share * sums
    with_x = share * with_x - mean[0] * mean
    with_y = share * with_y - mean[1] * mean
    with_z = share * with_z - mean[2] * mean
    return sums[3], (with_x[0], with_x[1], with_x[2], with_y[1], with_y[2], with_z[2])
