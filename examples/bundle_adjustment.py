"""Bundle adjustment: cameras and points from pixels alone, up to the seven degrees that images cannot show."""

import numpy as np

from lsq_ros.factors.bundle import fix_gauge
from lsq_ros.factors.projection import PinholeProjection
from lsq_ros.factors.variables import SE3, Point3
from lsq_ros.geometry import se3
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.solver import Covariance, Graph, Solver

CAMERA = Pinhole(fx=500.0, fy=500.0, cx=320.0, cy=240.0)
PIXEL_SIGMA = 0.5


def main():
    rng = np.random.default_rng(0)
    cameras = se3.exp(np.outer(np.arange(8), [0.5, 0.1, 0, 0, -0.05, 0]))
    points = rng.uniform([-2, -2, 5], [4, 2, 9], (200, 3))
    camera_of, point_of = np.indices((len(cameras), len(points))).reshape(2, -1)
    pixels = CAMERA.project(se3.untransform(cameras[camera_of], points[point_of]))
    pixels += rng.normal(0, PIXEL_SIGMA, pixels.shape)

    # The gauge takes its place and scale from the outermost cameras, so those start at the truth.
    slips = np.pad(rng.normal(0, 0.05, (len(cameras) - 2, 6)), ((1, 1), (0, 0)))
    camera_keys = np.arange(len(cameras))
    point_keys = 1000 + np.arange(len(points))
    graph = Graph()
    graph.add_variables(SE3, camera_keys, se3.compose(cameras, se3.exp(slips)))
    graph.add_variables(Point3, point_keys, points + rng.normal(0, 0.3, points.shape))
    keys = np.stack([camera_keys[camera_of], point_keys[point_of]], -1)
    graph.add_factors(PinholeProjection(CAMERA), keys, pixels, np.eye(2) / PIXEL_SIGMA**2)
    fix_gauge(graph)
    result = Solver().solve(graph)

    error = np.abs(graph.values(camera_keys)[:, :3] - cameras[:, :3]).max()
    print(f"chi2 {result.chi2_initial:.0f} -> {result.chi2:.0f}; the cameras are within {error:.4f} m")
    print("sigmas of the first point (m):", np.sqrt(np.diag(Covariance(graph).marginal(1000))).round(4))
    return error


if __name__ == "__main__":
    main()
