"""The lines of a g2o file. Tags with LSQ in them are ours, for factors that g2o has no line for."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from lsq_ros.factors import bundle, landmarks, positions, priors
from lsq_ros.factors.pose_pose import Between2, Between3
from lsq_ros.factors.variables import SE2, SE3, Point2, Point3
from lsq_ros.geometry import se3
from lsq_ros.solver import Factor, Variable
from lsq_ros.support.arrays import Floats

OFFSET = "PARAMS_SE3OFFSET"

VERTICES: dict[str, type[Variable]] = {
    "VERTEX_SE2": SE2,
    "VERTEX_SE3:QUAT": SE3,
    "VERTEX_XY": Point2,
    "VERTEX_TRACKXYZ": Point3,
    "VERTEX_LSQ_LENS": bundle.Lens,
}
SYNONYMS = {"VERTEX_POINT_XY": "VERTEX_XY", "VERTEX_XYZ": "VERTEX_TRACKXYZ", "VERTEX_POINTXYZ": "VERTEX_TRACKXYZ"}


@dataclass(frozen=True)
class Edge:
    """A line is: the vertices' ids, an offset's id, the measurement, the mount, the upper triangle of the information.

    The mount is where the sensor sits. A line gives it "inline" or by naming an "offset", or has none. The factor
    takes it after the measurement, or as its `attribute`.
    """

    factor: type[Factor]
    reading: int
    dim: int
    mount: int = 0
    mount_from: Literal["nowhere", "inline", "offset"] = "nowhere"
    attribute: str = ""

    @property
    def id_count(self) -> int:
        return len(self.factor.variables) + (self.mount_from == "offset")

    @property
    def value_count(self) -> int:
        return self.reading + self.mount * (self.mount_from == "inline") + self.dim * (self.dim + 1) // 2

    @property
    def no_mount(self) -> Floats:
        """The mount of a sensor at the base's origin."""
        return se3.IDENTITY[: self.mount]

    @property
    def information_scale(self) -> Floats:
        """Our information over the file's: g2o weighs a quaternion's vector part, which is half the angle."""
        scale = np.array([1, 1, 1, 0.5, 0.5, 0.5]) if self.reading == 7 else np.ones(self.dim)
        return np.outer(scale, scale)


# A factor is written with the first tag that can hold its mount.
EDGES = {
    "EDGE_SE2": Edge(Between2, 3, 3),
    "EDGE_SE3:QUAT": Edge(Between3, 7, 6),
    "EDGE_SE2_XY": Edge(landmarks.PointObservation2, 2, 2, 3),
    "EDGE_SE3_TRACKXYZ": Edge(landmarks.PointObservation3, 3, 3, 7, "offset"),
    "EDGE_BEARING_SE2_XY": Edge(landmarks.Bearing2, 1, 1, 3),
    "EDGE_PRIOR_SE2": Edge(priors.PosePrior2, 3, 3),
    "EDGE_PRIOR_SE2_XY": Edge(priors.PositionPrior2, 2, 2, 2, "nowhere", "antenna"),
    "EDGE_SE3_PRIOR": Edge(priors.PosePrior3, 7, 6, 7, "offset", "T_base_sensor"),
    "EDGE_SE3_XYZ_PRIOR": Edge(priors.PositionPrior3, 3, 3, 3, "offset", "antenna"),
    "EDGE_LSQ_POSITION2": Edge(priors.PositionPrior2, 2, 2, 2, "inline", "antenna"),
    "EDGE_LSQ_GNSS2": Edge(positions.OffsetPosition2, 2, 2, 2, "inline"),
    "EDGE_LSQ_GNSS3": Edge(positions.OffsetPosition3, 3, 3, 3, "inline"),
    "EDGE_LSQ_POINT_PRIOR2": Edge(positions.PointPrior2, 2, 2),
    "EDGE_LSQ_POINT_PRIOR3": Edge(positions.PointPrior3, 3, 3),
    "EDGE_LSQ_GRAVITY": Edge(priors.GravityPrior, 3, 3),
    "EDGE_LSQ_BEARING2": Edge(landmarks.Bearing2, 1, 1, 3, "inline"),
    "EDGE_LSQ_BEARING3": Edge(landmarks.Bearing3, 2, 2, 7, "offset"),
    "EDGE_LSQ_RANGE2": Edge(landmarks.Range2, 1, 1, 3, "inline"),
    "EDGE_LSQ_RANGE3": Edge(landmarks.Range3, 1, 1, 7, "offset"),
    "EDGE_LSQ_RANGE_BEARING2": Edge(landmarks.RangeBearing2, 2, 2, 3, "inline"),
    "EDGE_LSQ_RANGE_BEARING3": Edge(landmarks.RangeBearing3, 3, 3, 7, "offset"),
    "EDGE_LSQ_PIXEL": Edge(bundle.BundleProjection, 2, 2),
    "EDGE_LSQ_BASELINE": Edge(bundle.Baseline, 1, 1),
}

# How many ids and values follow each tag.
LAYOUTS = (
    {tag: (1, kind.size) for tag, kind in VERTICES.items()}
    | {tag: (edge.id_count, edge.value_count) for tag, edge in EDGES.items()}
    | {OFFSET: (1, 7)}
)


def symmetric(upper: Floats, dim: int) -> Floats:
    """Symmetric matrices from their upper triangles, row by row."""
    position = np.zeros((dim, dim), np.int64)
    position[np.triu_indices(dim)] = np.arange(upper.shape[1])
    return upper[:, np.maximum(position, position.T)]


def upper_triangle(matrices: Floats) -> Floats:
    """The inverse of `symmetric`."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[:, rows, columns]
