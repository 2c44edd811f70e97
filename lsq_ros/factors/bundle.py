"""Bundle adjustment: cameras that are calibrated along with the scene, and the seven-degree gauge."""

import numpy as np

from lsq_ros.factors.landmarks import chain_to_pose_and_point, point_in_pose
from lsq_ros.factors.variables import SE3, Point3
from lsq_ros.solver import Factor, Graph, Status, Variable
from lsq_ros.support.arrays import Differentiable, Floats, Ints
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled


class Lens(Variable):
    """The focal length in pixels, and the radial distortion k1 and k2."""

    dim = 3


class BundleProjection(Factor):
    """Measures the pixel (u, v), counted from the principal point, of a point in an optical frame.

    As in the BAL problems, a point behind the camera still counts.
    """

    variables = (SE3, Point3, Lens)
    relative = True

    def linearize(self, pose: Floats, point: Floats, lens: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        error = np.empty((len(pose), 2))
        jacobian = np.empty((len(pose), 2, 12))
        _project(pose, point, lens, measurement, error, jacobian)
        return error, jacobian


class Baseline(Factor):
    """Measures the distance between two poses."""

    variables = (SE3, SE3)
    relative = True

    def error(self, first: Differentiable, second: Differentiable, measurement: Floats) -> Differentiable:
        offset = second[:, :3] - first[:, :3]
        return np.sqrt((offset * offset).sum(axis=-1, keepdims=True)) - measurement


def fix_gauge(graph: Graph) -> Ints:
    """Holds what images cannot show: fixes one camera, and keeps its distance to the farthest other one.

    The camera is the one with the lowest key, unless one is fixed already. Returns the ids of the factors added:
    none where a baseline or two fixed cameras set the scale. They cost nothing at the optimum.
    """
    cameras = np.sort(graph.keys(SE3))
    if len(cameras) < 2:
        raise InputError("Bundle adjustment needs two cameras or more.")
    fixed = cameras[graph.status(cameras) == Status.FIXED]
    if len(fixed) > 1 or any(isinstance(batch.factor, Baseline) for batch in graph.batches):
        return np.zeros(0, np.int64)
    anchor = fixed[0] if len(fixed) else cameras[0]
    distances = np.linalg.norm(graph.values(cameras)[:, :3] - graph.value(anchor)[:3], axis=1)
    if distances.max() == 0:
        raise InputError("All cameras start at one place, which gives the scene no scale. Give them rough positions.")
    graph.set_status(anchor, Status.FIXED)
    length = distances.max()
    pair = np.array([[anchor, cameras[distances.argmax()]]], np.uint64)
    return graph.add_factors(Baseline(), pair, np.array([[length]]), np.array([[(1e3 / length) ** 2]]))


@compiled
def _project(pose: Floats, point: Floats, lens: Floats, measurement: Floats, error: Floats, jacobian: Floats) -> None:
    for n in range(len(pose)):
        seen = point_in_pose(pose, point, n)
        focal = lens[n, 0]
        k1 = lens[n, 1]
        k2 = lens[n, 2]
        x, y = seen[0] / seen[2], seen[1] / seen[2]
        r2 = x * x + y * y
        stretch = 1 + r2 * (k1 + k2 * r2)
        slope = 2 * k1 + 4 * k2 * r2
        for row in range(2):
            own = y if row else x
            error[n, row] = focal * stretch * own - measurement[n, row]
            by_x = focal * (slope * own * x + stretch * (1 - row)) / seen[2]
            by_y = focal * (slope * own * y + stretch * row) / seen[2]
            chain_to_pose_and_point(pose, n, seen, (by_x, by_y, -by_x * x - by_y * y), jacobian, row)
            jacobian[n, row, 9] = stretch * own
            jacobian[n, row, 10] = focal * own * r2
            jacobian[n, row, 11] = focal * own * r2 * r2
