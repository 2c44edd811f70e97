"""What is raced: the input, the contenders and the judge of each row."""

from collections.abc import Callable, Iterator
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.graph_peers import GRAPHS, to_gtsam
from benchmarks.public_graphs import BEST_KNOWN
from benchmarks.speed import native
from benchmarks.speed.race import Contender
from lsq_ros.config import Config
from lsq_ros.evaluation.metrics import associate
from lsq_ros.factors.graph_optimization import anchor, optimize_graph
from lsq_ros.factors.initial.skeleton import Skeleton
from lsq_ros.factors.variables import SE2
from lsq_ros.geometry import se3, so3
from lsq_ros.io.clouds import read_cloud
from lsq_ros.io.graphs import read_graph_file
from lsq_ros.io.sources import open_source
from lsq_ros.io.trajectories import Trajectory, read_trajectory
from lsq_ros.slam.scans import DepthScan, ReadyScan
from lsq_ros.solver import Graph

Judge = Callable[[Any], tuple[str, bool]]
# A peer minimises a slightly different error than g2o's chi2, so it is given this much room.
_CHI2_MARGIN = 0.005
# The lowest that Ceres or we have reached.
_BEST_BAL_CHI2 = 26_688.5
# Ceres's first trust region: its default, and its largest, which makes the steps those of Gauss-Newton.
_CERES_RADII = {"LM": 1e4, "undamped": 1e16}


class Contest(NamedTuple):
    """`patience` is the seconds after which a contender's run is given up."""

    name: str
    contenders: list[Contender]
    judge: Judge
    patience: float = 300.0


class Places(NamedTuple):
    """A folder of KITTI .bin scans with times.txt and small_gicp.tum, and one to write in."""

    kitti: Path | None
    scratch: Path


def optimum(_: Places) -> Iterator[Contest]:
    native.build("ceres_peer")
    for name in ("intel", "manhattan3500", "city10000", "sphere2500", "parking-garage", "torus3D"):
        graph, planar, for_gtsam = _load(name)
        contenders = [Contender("lsq_ros", "ours.optimum", (graph,))]
        contenders.append(Contender("lsq_ros, CHOLMOD", "ours.optimum", (graph, False, "cholmod")))
        for algorithm in ("GN", "LM"):
            for initialise, start in ((True, "own start"), (False, "file's start")):
                arguments = (*for_gtsam, planar, algorithm, initialise)
                contenders.append(Contender(f"GTSAM {algorithm}, {start}", "rivals.gtsam_optimum", arguments))
            arguments = (GRAPHS / f"{name}.g2o", planar, algorithm)
            contenders.append(Contender(f"g2o {algorithm}", "rivals.g2o_optimum", arguments))
        for library in ("SUITE_SPARSE", "EIGEN_SPARSE"):
            for algorithm, radius in _CERES_RADII.items():
                arguments = ("se2" if planar else "se3", ("SPARSE_NORMAL_CHOLESKY", library, radius), *_to_ceres(graph))
                contenders.append(Contender(f"Ceres {algorithm}, {library.lower()}", "rivals.ceres", arguments))
        yield Contest(name, contenders, _by_chi2(graph, name), patience=8.0)


def bundle(_: Places) -> Iterator[Contest]:
    native.build("ceres_peer")
    path = GRAPHS / "problem-49-7776-pre.txt"
    numbers = np.array(path.read_text().split(), float)
    cameras, _points, count = numbers[:3].astype(int)
    observations = numbers[3 : 3 + 4 * count].reshape(-1, 4)
    places = observations[:, :2].astype(int) * [9, 3] + [0, 9 * cameras]
    contenders = [Contender("lsq_ros", "ours.bundle", (read_graph_file(path).graph,))]
    for solver in ("DENSE_SCHUR", "SPARSE_SCHUR", "ITERATIVE_SCHUR"):
        options = (solver, "SUITE_SPARSE", _CERES_RADII["LM"])
        arguments = ("bal", options, numbers[3 + 4 * count :], places, observations[:, 2:])
        contenders.append(Contender(f"Ceres, {solver.lower()}", "rivals.ceres", arguments))

    def judge(output: Any) -> tuple[str, bool]:
        chi2 = output if np.ndim(output) == 0 else _bal_chi2(output, places, observations[:, 2:])
        return f"chi2 {chi2:.6g}", chi2 <= (1 + _CHI2_MARGIN) * _BEST_BAL_CHI2

    yield Contest("BAL 49-7776", contenders, judge, patience=60.0)


def incremental(_: Places) -> Iterator[Contest]:
    for name in ("intel", "manhattan3500", "sphere2500"):
        graph, planar, for_gtsam = _load(name)
        contenders = [Contender("lsq_ros", "ours.optimum", (graph, True))]
        for threshold, skip in ((0.1, 10), (0.1, 100), (0.3, 10)) if planar else ((0.1, 10), (0.1, 100)):
            label = f"iSAM2, threshold {threshold}, every {skip}"
            contenders.append(Contender(label, "rivals.isam2", (*for_gtsam, planar, threshold, skip)))
        yield Contest(name, contenders, _by_chi2(graph, name))


def marginals(_: Places) -> Iterator[Contest]:
    for name in ("sphere2500", "city10000"):
        graph = _load(name)[0]
        optimize_graph(graph)
        anchor(graph)
        theirs = Contender("GTSAM Marginals", "rivals.gtsam_marginals", to_gtsam(Skeleton(graph)))
        contenders = [Contender("lsq_ros", "ours.marginals", (graph,)), theirs]
        yield Contest(name, contenders, lambda traces: (f"mean trace {traces.mean():.4g}", True))


def icp(_: Places) -> Iterator[Contest]:
    native.build("pcl_peer")
    moving = np.random.default_rng(0).uniform(-3, 3, (307_200, 3))
    truth = se3.exp(np.array([0.3, -0.2, 0.1, 0.1, 0.05, -0.1]))
    clouds = np.ascontiguousarray(se3.transform(truth, moving)), moving
    contenders = [
        Contender("lsq_ros", "ours.pairs", (*clouds, "none")),
        Contender("lsq_ros, with a robust kernel", "ours.pairs", (*clouds, "geman_mcclure")),
        Contender("Open3D", "rivals.open3d_pairs", clouds),
        Contender("PCL, SVD", "rivals.pcl", (("svd",), *clouds)),
        Contender("PCL, a whole LM solve", "rivals.pcl", (("lm",), *clouds)),
    ]
    yield Contest("307,200 pairs", contenders, _by_offset(truth[:3]))

    folder = GRAPHS.parent / "pairs" / "lidar_pair"
    fixed, moving = (read_cloud(folder / name) for name in ("target.ply", "source.ply"))
    voxel_size = 0.25
    max_distance = 1.0
    contenders = [
        Contender(
            f"lsq_ros, {method or 'default'}", "ours.whole_icp", (fixed, moving, method, voxel_size, max_distance)
        )
        for method in ("point_to_point", None)
    ]
    contenders.append(Contender("PCL", "rivals.pcl", (("icp", voxel_size, max_distance), fixed, moving)))
    yield Contest("a lidar pair", contenders, _by_offset(np.loadtxt(folder / "T_target_source.txt")[:3, 3]))


def lidar(places: Places) -> Iterator[Contest]:
    if places.kitti is not None:
        files, stamps, _ = _decode(places.kitti, places.scratch)
        contenders = [
            Contender("lsq_ros", "ours.odometry", (files, stamps)),
            Contender("KISS-ICP", "rivals.kiss_icp", (files,)),
            Contender("small_gicp", "rivals.small_gicp", (files,)),
        ]
        yield Contest("KITTI scan", contenders, _by_ate(places.kitti / "small_gicp.tum", stamps))


def depth(places: Places) -> Iterator[Contest]:
    folder = GRAPHS.parent / "depth" / "seven_scenes"
    files, stamps, camera = _decode(folder, places.scratch)
    contenders = [
        Contender("lsq_ros", "ours.odometry", (files, stamps, camera)),
        Contender("Open3D", "rivals.open3d_depth", (files, camera)),
    ]
    yield Contest("640×480 frame", contenders, _by_ate(folder / "groundtruth.txt", stamps))


def _load(name: str) -> tuple[Graph, bool, tuple[Any, Any]]:
    graph = read_graph_file(GRAPHS / f"{name}.g2o").graph
    # With a tighter anchor, GTSAM's 3D initialiser finds its system indeterminate.
    return graph, len(graph.keys(SE2)) > 0, to_gtsam(Skeleton(graph), anchor_sigma=1e-4)


def _to_ceres(graph: Graph) -> tuple[Any, Any, Any]:
    skeleton = Skeleton(graph)
    motions = skeleton.motions
    roots = np.linalg.cholesky(motions.information).swapaxes(1, 2).reshape(len(motions.value), -1)
    places = np.column_stack([motions.source, motions.target]) * motions.value.shape[1]
    return skeleton.given.poses[:-1], places, np.hstack([motions.value, roots])


def _bal_chi2(values: Any, places: Any, pixels: Any) -> float:
    camera = values[places[:, :1] + np.arange(9)]
    seen = so3.rotate(so3.exp(camera[:, :3]), values[places[:, 1:] + np.arange(3)]) + camera[:, 3:6]
    flat = -seen[:, :2] / seen[:, 2:]
    squared = (flat * flat).sum(axis=1, keepdims=True)
    return ((camera[:, 6:7] * (1 + squared * (camera[:, 7:8] + camera[:, 8:] * squared)) * flat - pixels) ** 2).sum()


def _by_offset(translation: Any) -> Judge:
    return lambda T: (f"ends {np.linalg.norm(T[:3, 3] - translation):.1e} m off", True)


def _by_chi2(graph: Graph, name: str) -> Judge:
    def judge(poses: Any) -> tuple[str, bool]:
        if not np.isfinite(poses).all():
            return "diverged", False
        scored = graph.copy()
        scored.set_values(np.sort(graph.keys()), se3.from_matrix(poses) if poses.ndim == 3 else poses)
        return f"chi2 {scored.chi2():.6g}", scored.chi2() <= (1 + _CHI2_MARGIN) * BEST_KNOWN[f"{name}.g2o"]

    return judge


def _by_ate(reference: Path, stamps: list[int]) -> Judge:
    def judge(poses: Any) -> tuple[str, bool]:
        distances = associate(Trajectory(np.array(stamps), poses), read_trajectory(reference)).distances()
        return f"ATE {np.sqrt((distances**2).mean()):.3f} m", True

    return judge


def _decode(folder: Path, scratch: Path) -> tuple[list[Path], list[int], tuple[float, ...] | None]:
    files = []
    stamps = []
    camera = None
    for event in open_source(folder, Config()):
        if isinstance(event, ReadyScan):
            scan = event.scan
            camera = astuple(scan.camera) if isinstance(scan, DepthScan) else None
            files.append(scratch / f"{len(files)}.npy")
            stamps.append(scan.stamp)
            np.save(files[-1], scan.depth if isinstance(scan, DepthScan) else scan.points)
    return files, stamps, camera
