"""Our pose and landmark graphs, solved by GTSAM and g2o: Levenberg-Marquardt from the graph's values."""

import os
import tempfile
from pathlib import Path

import numpy as np

from lsq_ros.evaluation.metrics import Pairs
from lsq_ros.factors.initial.skeleton import Skeleton
from lsq_ros.geometry import se2, se3
from lsq_ros.io.graphs import write_g2o

GRAPHS = Path(os.environ.get("LSQ_DATA", Path(__file__).parents[2] / "shared" / "data")) / "graphs"
_ITERATIONS = 100


def ate(estimate, truth):
    """Position and rotation RMSE of two arrays of poses, after rigid alignment."""
    estimate, truth = ((se2 if poses.shape[1] == 3 else se3).to_matrix(poses) for poses in (estimate, truth))
    pairs = Pairs(np.arange(len(truth)), estimate, truth)
    turns = se3.log(se3.from_matrix(np.linalg.inv(truth) @ pairs.alignment() @ estimate))[:, 3:]
    return np.sqrt((pairs.distances() ** 2).mean()), np.sqrt((turns**2).sum(axis=1).mean())


def gtsam_poses(graph):
    """The poses at GTSAM's optimum, in order of key."""
    import gtsam

    skeleton = Skeleton(graph)
    settings = gtsam.LevenbergMarquardtParams()
    settings.setMaxIterations(_ITERATIONS)
    values = gtsam.LevenbergMarquardtOptimizer(*to_gtsam(skeleton), settings).optimize()
    if skeleton.space.axes == 2:
        return gtsam.utilities.extractPose2(values)
    return se3.from_matrix(np.array([values.atPose3(key).matrix() for key in skeleton.pose_keys.tolist()]))


def gtsam_marginals(graph, keys=None):
    """GTSAM's marginals at the graph's values, with the lowest pose fixed, in our order: translation first."""
    import gtsam

    marginals = gtsam.Marginals(*to_gtsam(Skeleton(graph)))
    blocks = {key: marginals.marginalCovariance(key) for key in (graph.keys() if keys is None else keys).tolist()}
    return {key: np.roll(block, 3, (0, 1)) if len(block) == 6 else block for key, block in blocks.items()}


def g2o_poses(graph):
    """The poses at g2o's optimum, in order of key."""
    import g2opy

    skeleton = Skeleton(graph)
    optimizer = g2opy.SparseOptimizer()
    optimizer.set_algorithm(g2opy.OptimizationAlgorithmLevenberg(g2opy.BlockSolverX(g2opy.LinearSolverEigenX())))
    with tempfile.TemporaryDirectory() as folder:
        write_g2o(graph, path := f"{folder}/graph.g2o")
        optimizer.load(path)
    vertices = [optimizer.vertex(key) for key in skeleton.pose_keys.tolist()]
    vertices[0].set_fixed(True)
    optimizer.initialize_optimization()
    stop = g2opy.SparseOptimizerTerminateAction()
    stop.set_gain_threshold(1e-6)
    optimizer.add_post_iteration_action(stop)
    optimizer.optimize(_ITERATIONS)
    if skeleton.space.axes == 2:
        return np.array([vertex.estimate().to_vector() for vertex in vertices])
    return se3.from_matrix(np.array([vertex.estimate().matrix() for vertex in vertices]))


def to_gtsam(skeleton, anchor_sigma=1e-8):
    import gtsam

    planar = skeleton.space.axes == 2
    dim = skeleton.space.pose.dim
    factors = gtsam.NonlinearFactorGraph()
    values = gtsam.Values()
    noise = gtsam.noiseModel.Gaussian.Information
    pose_keys = skeleton.pose_keys.tolist()
    point_keys = skeleton.point_keys.tolist()

    def poses(rows):
        return [gtsam.Pose2(*row) for row in rows] if planar else [gtsam.Pose3(each) for each in se3.to_matrix(rows)]

    for key, pose in zip(pose_keys, poses(skeleton.given.poses), strict=False):
        values.insert(key, pose)
    for key, point in zip(point_keys, skeleton.given.points, strict=True):
        values.insert(key, point)
    prior, between = (
        (gtsam.PriorFactorPose2, gtsam.BetweenFactorPose2)
        if planar
        else (gtsam.PriorFactorPose3, gtsam.BetweenFactorPose3)
    )
    anchor = gtsam.noiseModel.Isotropic.Sigma(dim, anchor_sigma)
    factors.add(prior(pose_keys[0], poses(skeleton.given.poses[:1])[0], anchor))
    motions = skeleton.motions
    information = motions.information if planar else np.roll(motions.information, 3, (1, 2))
    for a, b, motion, weight in zip(motions.source, motions.target, poses(motions.value), information, strict=True):
        factors.add(between(pose_keys[a], pose_keys[b], motion, noise(weight)))
    for a, b, seen, weight in zip(*skeleton.observations, strict=True):
        factors.add(_observation(pose_keys[a], point_keys[b], seen, weight[0, 0] ** -0.5))
    return factors, values


def _observation(pose, point, seen, sigma):
    """GTSAM's Python module has no point observation, so this is a bearing and range with the same round noise."""
    import gtsam

    distance = np.linalg.norm(seen)
    noise = gtsam.noiseModel.Diagonal.Sigmas(np.append(np.full(len(seen) - 1, sigma / distance), sigma))
    if len(seen) == 2:
        return gtsam.BearingRangeFactor2D(pose, point, gtsam.Rot2.atan2(seen[1], seen[0]), distance, noise)
    return gtsam.BearingRangeFactor3D(pose, point, gtsam.Unit3(seen), distance, noise)
