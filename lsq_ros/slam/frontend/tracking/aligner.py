"""One coarse-to-fine alignment of a sweep to a local map, through the solver's levels."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration.cue_fusion import CueFusion
from lsq_ros.registration.metrics import METRICS, registration_solver
from lsq_ros.registration.quality import QualityModel, RegistrationResult, assess, without_directions
from lsq_ros.registration.surface import Surface, estimate_surface
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.sweep_factor import LocalMap, Prediction, SweepFactor
from lsq_ros.solver import Graph, Kernel
from lsq_ros.support.arrays import Floats

# From the last level to the first: the share of the correspondence threshold, and about the most points.
_LEVELS = ((0.0, math.inf), (0.25, 1200), (1.0, 500))
# Deskewing takes the velocity as constant. This share of its change since the last sweep remains as distortion.
_UNEVEN_MOTION = 0.05


class Alignment(NamedTuple):
    """The registered pose at the middle of a sweep, and the velocity during it.

    `result` leaves out the directions that false planes of a young map could explain, and `unfiltered` does not.
    """

    result: RegistrationResult
    velocity: Floats
    unfiltered: RegistrationResult


class Aligner:
    """Keeps the solver and its graphs from one sweep to the next."""

    def __init__(self, config: FrontendConfig) -> None:
        self._method = config.method
        self._kernel = Kernel(config.kernel, config.kernel_width)
        # A step of one standard deviation gains a larger share of a planar scan's cost, since it has few points.
        self._solvers = {False: registration_solver(config), True: registration_solver(config, cost_tolerance=2e-2)}
        self._fusion = CueFusion(config) if config.photometric else None
        self._problems: dict[tuple[bool, bool, int], tuple[Graph, list[SweepFactor]]] = {}

    def align(self, local_map: LocalMap, sweep: Sweep, prediction: Prediction, threshold: float) -> Alignment:
        """Aligns from a prediction that may leave points about `threshold` metres off.

        A camera's colour always takes part. A lidar's intensity is coarser than its ranges, and only fills their gaps.
        """
        alignment = self._align_geometry(local_map, sweep, prediction, threshold)
        degenerate = len(alignment.result.degenerate_directions)
        has_cue = sweep.colour is not None or (sweep.intensities is not None and degenerate)
        if self._fusion is None or not has_cue or not alignment.result.information.any():
            return alignment
        geometry = alignment.result
        projector = geometry.null_space_projector
        start = se3_matrix.reset_along(geometry.T_fixed_moving, prediction.T_odom_base, projector)
        velocity = _velocity_to(start, prediction, alignment, sweep)
        levels = local_map.cue(sweep, velocity, start)
        fused = self._fusion.fuse(replace(geometry, T_fixed_moving=start), levels, prediction.pose_sigma)
        if fused is None or (sweep.colour is None and len(fused.degenerate_directions) == degenerate):
            return alignment
        # In a young map a thin line is a row of dots, one for each ring. They move with the sensor, as false planes do.
        assert fused.constrained is not None
        gained = np.arange(len(fused.constrained.support)) >= len(projector) - degenerate
        doubtful = gained & (fused.constrained.support < local_map.false_planes)
        filtered = without_directions(fused, doubtful) if doubtful.any() else fused
        return Alignment(filtered, _velocity_to(fused.T_fixed_moving, prediction, alignment, sweep), fused)

    def _align_geometry(self, local_map: LocalMap, sweep: Sweep, prediction: Prediction, threshold: float) -> Alignment:
        points = sweep.points.take(sweep.sample, axis=0)
        times = None if sweep.times is None else sweep.times[sweep.sample]
        scan = estimate_surface(points, 0.0, sweep.planar) if self._method == "plane_to_plane" else Surface(points)
        levels = _LEVELS if threshold > 0.3 * sweep.voxel_size else (_LEVELS[0], _LEVELS[-1])
        graph, factors = self._problem(sweep.planar, times is not None, len(levels))
        fixed = local_map.begin(sweep, self._method == "point_to_point")
        finest = factors[0]
        for factor, (share, count) in zip(factors, levels, strict=True):
            factor.metric.fixed = fixed
            factor.metric.extra_sigma = max(share * threshold, factor.metric.min_extra_sigma * sweep.voxel_size)
            stride = int(len(points) / count) | 1
            gate = 2 * sweep.voxel_size + 6 * factor.metric.extra_sigma
            factor.set_problem(local_map, scan, times, prediction, stride, gate, sweep.scene_scale)
        graph.set_values([0], np.zeros((1, len(finest.axes))))
        solved = self._solvers[sweep.planar].solve(graph)

        T, velocity = finest.motion_at(graph.value(0))
        matches = (T, fixed, finest.metric.moving.points, finest.pairs, solved)
        distortion = None if times is None else (velocity - prediction.velocity) * (_UNEVEN_MOTION * sweep.duration / 2)
        model = QualityModel(sweep.voxel_size, sweep.planar, distortion)
        if not local_map.false_planes:
            result = assess(*matches, model)
            return Alignment(result, velocity, result)
        result = assess(*matches, replace(model, false_planes=local_map.false_planes))
        return Alignment(result, velocity, assess(*matches, model) if len(result.degenerate_directions) else result)

    def _problem(self, planar: bool, with_velocity: bool, levels: int) -> tuple[Graph, list[SweepFactor]]:
        """A graph of one variable with a factor at each level, built once and set anew for each sweep."""
        if (planar, with_velocity, levels) not in self._problems:
            graph = Graph()
            nothing = Surface.empty(0)
            metric = METRICS[self._method]
            factors = [SweepFactor(metric(nothing, nothing, planar=planar), with_velocity) for _ in range(levels)]
            graph.add_variables(factors[0].variables[0], 0, np.zeros(len(factors[0].axes)))
            for level, factor in enumerate(factors):
                graph.add_correspondences(factor, [0], self._kernel, level)
            self._problems[planar, with_velocity, levels] = graph, factors
        return self._problems[planar, with_velocity, levels]


def _velocity_to(T_odom_base: Floats, prediction: Prediction, geometry: Alignment, sweep: Sweep) -> Floats:
    """The (6,) velocity that a pose implies, along the directions in which deskewing has not measured it."""
    correction = se3_matrix.local_coordinates(prediction.T_odom_base, T_odom_base)
    implied = prediction.velocity + correction / prediction.interval
    if not sweep.skewed:
        return implied
    return geometry.velocity + geometry.result.null_space_projector @ (implied - geometry.velocity)
