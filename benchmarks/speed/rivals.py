"""The peers' turns. Nothing here imports lsq_ros, so that a peer's memory is its own.

Reading, converting and building a peer's own data structures is never timed.
"""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed import native

Turn = tuple[float, Any]
CPU_TIME = "LSQ_CPU_TIME" in os.environ
CORES = 1 if CPU_TIME else len(os.sched_getaffinity(0))
clock = time.process_time if CPU_TIME else time.perf_counter
_RELATIVE_GAIN = 1e-5  # GTSAM's default, given to g2o too, which has none.


def gtsam_optimum(factors: Any, values: Any, planar: bool, algorithm: str, initialise: bool) -> Turn:
    import gtsam

    optimizer = gtsam.GaussNewtonOptimizer if algorithm == "GN" else gtsam.LevenbergMarquardtOptimizer
    simplified = _with_diagonal_noise(factors) if initialise and planar else factors
    started = clock()
    if initialise:
        values = (gtsam.lago if planar else gtsam.InitializePose3).initialize(simplified)
    values = optimizer(factors, values).optimize()
    return clock() - started, _gtsam_poses(values, planar)


def _with_diagonal_noise(factors: Any) -> Any:
    """GTSAM's planar initialiser takes no other."""
    import gtsam

    simplified = gtsam.NonlinearFactorGraph()
    simplified.add(factors.at(0))
    for factor in map(factors.at, range(1, factors.size())):
        noise = gtsam.noiseModel.Diagonal.Precisions(factor.noiseModel().information().diagonal())
        simplified.add(gtsam.BetweenFactorPose2(*factor.keys(), factor.measured(), noise))
    return simplified


def g2o_optimum(path: Path, planar: bool, algorithm: str) -> Turn:
    import g2opy as g2o

    solver = (
        g2o.BlockSolverSE2(g2o.LinearSolverEigenSE2()) if planar else g2o.BlockSolverSE3(g2o.LinearSolverEigenSE3())
    )
    optimizer = g2o.SparseOptimizer()
    stop = g2o.SparseOptimizerTerminateAction()
    method = g2o.OptimizationAlgorithmGaussNewton if algorithm == "GN" else g2o.OptimizationAlgorithmLevenberg
    optimizer.set_algorithm(method(solver))
    optimizer.load(str(path))
    vertices = [vertex for _, vertex in sorted(optimizer.vertices().items())]
    vertices[0].set_fixed(True)
    stop.set_gain_threshold(_RELATIVE_GAIN)
    optimizer.add_post_iteration_action(stop)
    started = clock()
    optimizer.initialize_optimization()
    optimizer.optimize(100)
    seconds = clock() - started
    return seconds, np.array([v.estimate().to_vector() if planar else v.estimate().matrix() for v in vertices])


def ceres(kind: str, options: tuple[str, str, float], values: Any, places: Any, rows: Any) -> Any:
    """`options` are the linear solver, the sparse library and the first trust-region radius."""
    seconds, solved, megabytes = native.run("ceres_peer", [kind, *options, CORES], values, places, rows)
    return seconds, solved.reshape(values.shape), megabytes


def pcl(options: tuple[Any, ...], fixed: Any, moving: Any) -> Any:
    seconds, T_fixed_moving, megabytes = native.run("pcl_peer", list(options), fixed, moving)
    return seconds, T_fixed_moving.reshape(4, 4), megabytes


def isam2(factors: Any, values: Any, planar: bool, threshold: float, skip: int) -> Turn:
    """Its partial check for relinearisation is faster, and its default threshold for back-substitution is needed."""
    import gtsam

    steps = {key: gtsam.NonlinearFactorGraph() for key in values.keys()}
    motions = {}
    for factor in map(factors.at, range(factors.size())):
        keys = factor.keys()
        steps[max(keys)].add(factor)
        if len(keys) == 2 and abs(keys[0] - keys[1]) == 1:
            motions[max(keys)] = factor.measured() if keys[0] < keys[1] else factor.measured().inverse()
    settings = gtsam.ISAM2Params()
    settings.setRelinearizeThreshold(threshold)
    settings.relinearizeSkip = skip
    settings.enablePartialRelinearizationCheck = True
    isam = gtsam.ISAM2(settings)
    estimate = isam.calculateEstimatePose2 if planar else isam.calculateEstimatePose3
    newest = (values.atPose2 if planar else values.atPose3)(min(steps))
    started = clock()
    for key, new_factors in steps.items():
        guess = gtsam.Values()
        guess.insert(key, newest.compose(motions[key]) if key in motions else newest)
        isam.update(new_factors, guess)
        newest = estimate(key)
    return clock() - started, _gtsam_poses(isam.calculateEstimate(), planar)


def gtsam_marginals(factors: Any, values: Any) -> Turn:
    import gtsam

    keys = values.keys()
    started = clock()
    marginals = gtsam.Marginals(factors, values)
    blocks = [marginals.marginalCovariance(key) for key in keys]
    return clock() - started, np.array([np.trace(block) for block in blocks])


def _gtsam_poses(values: Any, planar: bool) -> Any:
    import gtsam

    if planar:
        return gtsam.utilities.extractPose2(values)
    return np.array([values.atPose3(key).matrix() for key in values.keys()])


def open3d_pairs(fixed: Any, moving: Any) -> Turn:
    import open3d as o3d

    source, target = (o3d.geometry.PointCloud(o3d.utility.Vector3dVector(points)) for points in (moving, fixed))
    pairs = o3d.utility.Vector2iVector(np.arange(len(fixed), dtype=np.int32).repeat(2).reshape(-1, 2))
    estimation = o3d.pipelines.registration.TransformationEstimationPointToPoint()
    started = clock()
    T_fixed_moving = estimation.compute_transformation(source, target, pairs)
    return clock() - started, T_fixed_moving


def kiss_icp(scans: list[Path]) -> Turn:
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.data.deskew = False
    odometry = KissICP(config)
    seconds = 0.0
    poses = []
    for path in scans:
        points = np.load(path).astype(np.float64)
        started = clock()
        odometry.register_frame(points, np.empty(0))
        seconds += clock() - started
        poses.append(odometry.last_pose)
    return seconds / len(scans), np.array(poses)


def small_gicp(scans: list[Path]) -> Turn:
    """Scan-to-model voxelised GICP, at the resolutions of the library's KITTI example."""
    import small_gicp as gicp

    model = gicp.GaussianVoxelMap(1.0)
    seconds = 0.0
    poses = []
    motion = np.eye(4)
    model.set_lru(horizon=100, clear_cycle=10)
    for path in scans:
        points = np.load(path).astype(np.float64)
        started = clock()
        cloud = gicp.preprocess_points(points, 0.25, num_threads=CORES)[0]
        pose = np.eye(4)
        if poses:
            pose = gicp.align(model, cloud, poses[-1] @ motion, num_threads=CORES).T_target_source
            motion = np.linalg.inv(poses[-1]) @ pose
        model.insert(cloud, pose)
        seconds += clock() - started
        poses.append(pose)
    return seconds / len(scans), np.array(poses)


def open3d_depth(frames: list[Path], camera: tuple[float, ...]) -> Turn:
    """The tensor module's point-to-plane odometry, frame to frame: Open3D's fastest."""
    import open3d as o3d

    fx, fy, cx, cy = camera
    odometry = o3d.t.pipelines.odometry
    intrinsics = o3d.core.Tensor([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    seconds = 0.0
    poses = [np.eye(4)]
    previous = None
    for path in frames:
        depth = np.load(path)
        colour = o3d.t.geometry.Image(np.zeros((*depth.shape, 3), np.uint8))
        image = o3d.t.geometry.RGBDImage(colour, o3d.t.geometry.Image(depth))
        started = clock()
        if previous is not None:
            result = odometry.rgbd_odometry_multi_scale(
                image, previous, intrinsics, depth_scale=1.0, depth_max=4.0, method=odometry.Method.PointToPlane
            )
            poses.append(poses[-1] @ result.transformation.numpy())
        seconds = seconds + clock() - started
        previous = image
    return seconds / len(frames), np.array(poses)
