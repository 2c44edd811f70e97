"""Aligning one cloud to another by nearest neighbours, from a rough guess."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from lsq_ros.config.frontend import FrontendConfig, MethodName
from lsq_ros.geometry import se2, se3, se3_matrix
from lsq_ros.registration.downsampling import spread_indices, voxel_downsample
from lsq_ros.registration.metrics import METRICS, Metric, registration_solver
from lsq_ros.registration.quality import QualityModel, RegistrationResult, assess, with_moving_frame
from lsq_ros.registration.surface import Surface, estimate_surface
from lsq_ros.solver import Graph, Kernel
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.errors import InputError

# Fewer points do not fix six degrees of freedom with any redundancy.
MIN_POINTS = 10
# Coarse levels match this many points at most: they only have to reach the next level's basin.
_MAX_COARSE_POINTS = 1500
# The correspondence distance of the finest level and, by default, of the coarsest, in voxels.
_FINAL_GATE = 2.5
_DEFAULT_GATE = 40.0
# The smallest standard deviation of a match, in voxels. Without it a perfectly flat patch would outweigh the rest.
_MIN_MATCH_SIGMA = 0.05
# The default voxel is the cloud's median radius over this, which leaves some thousands of points.
_VOXELS_PER_RADIUS = 40.0
# With a lower overlap × agreement, the solver has stopped with the clouds apart.
_MIN_FIT = 0.05
_DEFAULTS = FrontendConfig(max_iterations=40)


class Target:
    """A cloud prepared once (downsampled, with normals and a search tree) to be aligned to many times.

    Args:
        points: (n, 3) or (n, 2); those that are not finite are ignored.
        voxel_size: the resolution of the alignment; by default a fortieth of the cloud's median radius.
        planar: solve for (x, y, heading) with the clouds seen from above. Implied by (n, 2) points.
        method: the metric; by default that of `config`.
        config: gives the algorithm, the robust kernel and the most iterations.
    """

    def __init__(
        self,
        points: Floats,
        voxel_size: float | None = None,
        planar: bool = False,
        method: MethodName | None = None,
        config: FrontendConfig = _DEFAULTS,
    ) -> None:
        from scipy.spatial import cKDTree

        self.planar = planar or np.shape(points)[1:] == (2,)
        self.method = method or config.method
        if self.method not in METRICS:
            raise InputError(f"There is no method {self.method!r}. Choose from {', '.join(METRICS)}.")
        # Both clouds are worked on about their centres, so that survey coordinates lose no precision.
        centred, self._centre = self._centred(points, "fixed")
        self.voxel_size = float(voxel_size or np.median(np.linalg.norm(centred, axis=1)) / _VOXELS_PER_RADIUS)
        if not 0.0 < self.voxel_size < math.inf:
            raise InputError("The fixed cloud has no extent, or the voxel size is not a positive number.")
        downsampled = self._downsampled(centred, "fixed")
        self._surface = estimate_surface(
            downsampled, _MIN_MATCH_SIGMA * self.voxel_size, self.planar, self.method == "ndt"
        )
        self._tree = cKDTree(self._surface.points, balanced_tree=False)
        self._solver = registration_solver(config)
        self._kernel = Kernel(config.kernel, config.kernel_width)
        self.points = downsampled + self._centre
        self.normals = self._surface.normals

    def align(
        self, moving: Floats, T_guess: Floats | None = None, max_distance: float | None = None
    ) -> RegistrationResult:
        """Finds T_fixed_moving for (n, 3) or (n, 2) points, from a 4×4 guess, by coarse-to-fine ICP.

        The first level matches points up to `max_distance` apart, in the clouds' unit.
        """
        centred, centre = self._centred(moving, "moving")
        points = self._downsampled(centred, "moving")
        to_fixed = se3_matrix.translation(self._centre)
        to_centred = se3_matrix.translation(-centre)
        T_start = se3_matrix.inverse(to_fixed) @ self._checked(T_guess) @ se3_matrix.inverse(to_centred)

        metric = METRICS[self.method]
        group = se2 if self.planar else se3
        surface = estimate_surface(points, 0.0, self.planar) if self.method == "plane_to_plane" else Surface(points)
        gates = self._gates(max_distance or _DEFAULT_GATE * self.voxel_size)
        graph = Graph()
        factors = []
        for level, gate in enumerate(gates):
            chosen = spread_indices(len(points), _MAX_COARSE_POINTS if level else len(points))
            extra_sigma = gate / 6 if level else metric.min_extra_sigma * self.voxel_size
            factors.append(
                metric(self._surface, surface, None, partial(self._find, chosen, gate), self.planar, extra_sigma)
            )
        graph.add_variables(factors[0].variables[0], 0, group.from_matrix(T_start))
        for level, factor in enumerate(factors):
            graph.add_correspondences(factor, [0], self._kernel, level)
        solved = self._solver.solve(graph)

        T = se3_matrix.from_value(graph.value(0))
        model = QualityModel(self.voxel_size, self.planar)
        result = assess(T, self._surface, points, factors[0].pairs, solved, model)
        T = se3_matrix.reset_along(T, T_start, result.null_space_projector)
        converged = result.converged and result.overlap * result.agreement > _MIN_FIT
        return with_moving_frame(replace(result, T_fixed_moving=to_fixed @ T, converged=converged), to_centred)

    def _gates(self, widest: float) -> list[float]:
        """From the last level to the first."""
        if not 0.0 < widest < math.inf:
            raise InputError(f"The farthest match must be a positive distance, not {widest}.")
        final = _FINAL_GATE * self.voxel_size
        coarse = max(math.ceil(math.log(max(widest, final) / final, 4.0)), 1)
        return [final, *(widest / 3.0**level for level in reversed(range(coarse)))]

    def _find(self, chosen: Ints, gate: float, factor: Metric, value: Floats) -> Ints:
        points = se3_matrix.transform(se3_matrix.from_value(value), factor.moving.points[chosen])
        distances, nearest = self._tree.query(points, distance_upper_bound=gate)
        return np.column_stack([nearest, chosen]).astype(np.int32)[distances < gate]

    def _centred(self, points: Floats, name: str) -> tuple[Floats, Floats]:
        points = np.asarray(points, np.float64)
        if points.ndim != 2 or points.shape[1] not in ((2, 3) if self.planar else (3,)):
            raise InputError(f"The {name} cloud has shape {points.shape}. Give (n, 3) points, or (n, 2) for both.")
        points = points[np.isfinite(points).all(1) & points.any(1)]  # Drivers write a missing return as zeros.
        if len(points) < MIN_POINTS:
            raise InputError(f"The {name} cloud has {len(points)} usable points; registration needs {MIN_POINTS}.")
        if self.planar:
            points = np.column_stack([points[:, :2], np.zeros(len(points))])
        centre = np.median(points[spread_indices(len(points), 1000)], axis=0)
        return points - centre, centre

    def _downsampled(self, points: Floats, name: str) -> Floats:
        downsampled = voxel_downsample(points, self.voxel_size)
        if len(downsampled) < MIN_POINTS:
            raise InputError(
                f"The {name} cloud fills only {len(downsampled)} voxels of {self.voxel_size:.3g}. "
                "Choose a smaller voxel size, and check that both clouds have the same unit."
            )
        return downsampled

    def _checked(self, T_guess: Floats | None) -> Floats:
        T = np.eye(4) if T_guess is None else np.asarray(T_guess, np.float64)
        if not se3_matrix.is_rigid(T):
            raise InputError("The guess is not a rigid transform. Give a 4×4 matrix of a rotation and a translation.")
        group = se2 if self.planar else se3
        return se3_matrix.from_value(group.from_matrix(T))


def register(
    fixed: Floats,
    moving: Floats,
    T_guess: Floats | None = None,
    method: MethodName | None = None,
    planar: bool = False,
    voxel_size: float | None = None,
    max_distance: float | None = None,
) -> RegistrationResult:
    """Finds the T_fixed_moving that lays `moving` on `fixed`. See `Target` for the arguments."""
    return Target(fixed, voxel_size, planar, method).align(moving, T_guess, max_distance)
