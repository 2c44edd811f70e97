"""The graph as RViz markers."""

from collections.abc import Mapping, Sequence

import numpy as np
from geometry_msgs.msg import Point, Vector3
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from lsq_ros.slam.backend.landmarks.landmarks import Landmark
from lsq_ros.slam.records import Constraint
from lsq_ros.support.arrays import Floats

_SIGMAS = 3.0  # An ellipse then holds 99% of a 2D Gaussian.
_ANGLES = np.repeat(np.linspace(0, 2 * np.pi, 25), 2)[1:-1]  # Both ends of each of 24 segments.
_MAX_OBSERVATIONS = 5000  # Lines from keyframes to landmarks. More take seconds to build, and hide the map.
_COLOURS = {
    "keyframes": (0.3, 0.6, 1.0),
    "landmarks": (1.0, 0.85, 0.2),
    "observations": (0.5, 0.45, 0.15),
    "odometry": (0.3, 0.6, 1.0),
    "loops": (1.0, 0.3, 0.3),
    "covariances": (0.9, 0.5, 1.0),
}


def graph_markers(
    header: Header,
    keyframes: Mapping[int, Floats],
    landmarks: Sequence[Landmark],
    constraints: Sequence[Constraint],
    ellipses: Sequence[tuple[Floats, Floats]],
) -> MarkerArray:
    """Keyframes are positions; an ellipse is a position and a 2×2 covariance in the map's x and y."""

    def edges(kind: str) -> list[Floats]:
        pairs = [(each.source, each.target) for each in constraints if each.kind == kind]
        return [keyframes[key] for pair in pairs if keyframes.keys() >= set(pair) for key in pair]

    positions = [each.T_map_landmark[:3, 3] for each in landmarks]
    rays = [(keyframes[key], at) for each, at in zip(landmarks, positions, strict=True) for key in each.keyframes]
    rays = rays[:: len(rays) // _MAX_OBSERVATIONS + 1]
    outlines = [point for centre, covariance in ellipses for point in _ellipse(centre, covariance)]
    return MarkerArray(
        markers=[
            _marker(header, "keyframes", Marker.SPHERE_LIST, 0.12, list(keyframes.values())),
            _marker(header, "landmarks", Marker.CUBE_LIST, 0.2, positions),
            _marker(header, "observations", Marker.LINE_LIST, 0.01, [end for ray in rays for end in ray]),
            _marker(header, "odometry", Marker.LINE_LIST, 0.03, edges("odometry")),
            _marker(header, "loops", Marker.LINE_LIST, 0.05, edges("loop")),
            _marker(header, "covariances", Marker.LINE_LIST, 0.01, outlines),
        ]
    )


def _ellipse(centre: Floats, covariance: Floats) -> Floats:
    variances, axes = np.linalg.eigh(covariance)
    circle = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)
    return centre + np.pad(circle * _SIGMAS * np.sqrt(variances.clip(0)) @ axes.T, ((0, 0), (0, 1)))


def _marker(header: Header, name: str, shape: int, size: float, points: Sequence[Floats]) -> Marker:
    red, green, blue = _COLOURS[name]
    return Marker(
        header=header,
        ns=name,
        type=shape,
        action=Marker.ADD if len(points) else Marker.DELETE,
        scale=Vector3(x=size, y=size, z=size),
        color=ColorRGBA(r=red, g=green, b=blue, a=1.0),
        points=[Point(x=x, y=y, z=z) for x, y, z in np.reshape(points, (-1, 3)).tolist()],
    )
