"""Nearby landmarks as variables of the window. They measure the motion that a bare corridor hides from the scans."""

from collections import deque
from dataclasses import dataclass
from itertools import count

import numpy as np

from lsq_ros.factors.motion import Twist
from lsq_ros.factors.variables import SE3, Point3
from lsq_ros.geometry import se3_matrix, so3
from lsq_ros.slam.frontend.smoother.window import Timing, Window
from lsq_ros.slam.gating import Verdict, match_sequentially
from lsq_ros.solver import Factor
from lsq_ros.support.arrays import Floats

# The window is dense, so it holds few landmarks, and each scan adds only its nearest few.
_MAX_LANDMARKS = 10
_MAX_POINTS_PER_SCAN = 6
# A landmark leaves the window when it has not been seen for this long. Recognising it later is the back-end's job.
_FORGET_NS = 3 * 10**9
# Seconds. The twist says little of where the robot was longer ago.
_MAX_AGE = 0.6
# The chi2 that 99.9% of true points stay below.
_GATE = 16.3
# A point with no id is gated against this many of the nearest landmarks.
_CANDIDATES = 2
# A landmark that was seen this often is no glint.
_CONFIRMATIONS = 3


@dataclass(eq=False)
class LandmarkPoint:
    """A landmark at a stamp: its (3,) position in the base frame then, with a 3×3 covariance.

    `Landmarks.update` sets `confirmed` if the point is of a landmark that has been seen several times.
    """

    stamp: int
    landmark_id: int | None
    position: Floats
    covariance: Floats
    confirmed: bool = False


class LandmarkTracks:
    """Landmarks with an id are numbered by it, and the others from -1 down."""

    def __init__(self) -> None:
        # The points of this scan, and of the one before if that was not solved, as a trajectory's first is not.
        self._scans: deque[list[LandmarkPoint]] = deque(maxlen=2)
        self._seen: dict[int, tuple[int, int]] = {}  # Of each landmark in the window: when last, and how often.
        self._unnamed = count(-1, -1)

    def __bool__(self) -> bool:
        """Whether any landmark is in the window, or about to enter it."""
        return bool(self._seen) or any(self._scans)

    def add(self, points: list[LandmarkPoint]) -> None:
        """Takes what was seen around the next scan."""
        self._scans.append(points)

    def update(self, window: Window, timing: Timing, velocity_sigma: Floats, planar: bool) -> None:
        """Adds the points to a solved window, and solves it again.

        `velocity_sigma` (6,) is how far the velocity near this scan may be from the window's twist. A `planar`
        robot takes the points as seen from above, so that they cannot lift or tilt it.
        """
        self._seen = {number: seen for number, seen in self._seen.items() if _name(number) in window}
        while self._scans:
            points = [point for point in self._scans.popleft() if abs(point.stamp - timing.end) < _MAX_AGE * 1e9]
            points.sort(key=lambda point: point.position @ point.position)
            if points:
                self._add_factors(window, points[:_MAX_POINTS_PER_SCAN], timing, velocity_sigma, planar)
                window.solve(2)
        for rank, number in enumerate(sorted(self._seen, key=self._seen.__getitem__, reverse=True)):
            if rank >= _MAX_LANDMARKS or not 0 <= timing.end - self._seen[number][0] < _FORGET_NS:
                window.forget(_name(number))
                del self._seen[number]

    def _add_factors(
        self, window: Window, points: list[LandmarkPoint], timing: Timing, velocity_sigma: Floats, planar: bool
    ) -> None:
        kept = np.array([1.0, 1.0, not planar])
        rows = [np.append(kept * point.position, (point.stamp - timing.end) * 1e-9) for point in points]
        weights = [
            np.linalg.inv(_covariance(point, row, timing, velocity_sigma) * np.outer(kept, kept) + np.diag(1 - kept))
            for point, row in zip(points, rows, strict=True)
        ]
        verdicts = self._associate(window, points, rows, weights)
        for point, row, information, verdict in zip(points, rows, weights, verdicts, strict=True):
            if verdict == "ambiguous":
                continue
            number = self._start(window, point, row) if verdict == "new" else int(verdict)
            self._seen[number] = timing.end, self._seen[number][1] + 1
            point.confirmed = self._seen[number][1] >= _CONFIRMATIONS
            keys = [window.keys[name] for name in ("pose", "twist", _name(number))]
            window.graph.add_factor(_FACTOR, keys, row, information)

    def _start(self, window: Window, point: LandmarkPoint, row: Floats) -> int:
        """A tag that is far from where it was starts again, so that one wrong detection cannot move the robot."""
        number = next(self._unnamed) if point.landmark_id is None else point.landmark_id
        window.add(_name(number), Point3, _in_odom(window, row))
        self._seen[number] = 0, 0
        return number

    def _associate(
        self, window: Window, points: list[LandmarkPoint], rows: list[Floats], weights: list[Floats]
    ) -> list[Verdict]:
        if not (points and self._seen):
            return ["new"] * len(points)
        numbers = list(self._seen)
        positions = {number: window.value(_name(number)) for number in numbers}
        covariance = window.covariance("pose", "twist", *map(_name, numbers))
        state = window.value("pose")[None], window.value("twist")[None]
        pairs = {}
        for index, (point, row) in enumerate(zip(points, rows, strict=True)):
            if point.landmark_id is None:
                seen = _in_odom(window, row)
                distances = {number: np.square(positions[number] - seen).sum() for number in numbers if number < 0}
                candidates = sorted(distances, key=distances.__getitem__)[:_CANDIDATES]
            else:
                candidates = [point.landmark_id] * (point.landmark_id in positions)
            root = np.linalg.cholesky(weights[index]).T
            for number in candidates:
                (error,), (block,) = _FACTOR.linearize(*state, positions[number][None], row[None])
                jacobian = np.zeros((3, len(covariance)))
                start = 12 + 3 * numbers.index(number)
                jacobian[:, :12] = block[:, :12]
                jacobian[:, start : start + 3] = block[:, 12:]
                pairs[index, number] = root @ error, root @ jacobian
        return match_sequentially(pairs, covariance, [_GATE] * len(points))


class PointFromMovingBase(Factor):
    """Measures a point in the base frame, and then the seconds after the pose at which it was seen.

    The base keeps its twist for that time. The Jacobian by the twist holds to first order in the motion.
    """

    variables = (SE3, Twist, Point3)

    def linearize(self, pose: Floats, twist: Floats, point: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        error = np.empty((len(pose), 3))
        jacobian = np.empty((len(pose), 3, 15))
        for row, seconds in enumerate(measurement[:, 3]):
            T_odom_base = se3_matrix.from_value(pose[row])
            T_then_base = se3_matrix.exp(-seconds * twist[row])
            rotation = T_then_base[:3, :3]
            in_base = (point[row] - T_odom_base[:3, 3]) @ T_odom_base[:3, :3]
            seen = rotation @ in_base + T_then_base[:3, 3]
            error[row] = seen - measurement[row, :3]
            jacobian[row, :, :3] = -rotation
            jacobian[row, :, 3:6] = rotation @ so3.hat(in_base)
            jacobian[row, :, 6:9] = -seconds * np.eye(3)
            jacobian[row, :, 9:12] = seconds * so3.hat(seen)
            jacobian[row, :, 12:] = rotation @ T_odom_base[:3, :3].T
        return error, jacobian


_FACTOR = PointFromMovingBase()


def _name(number: int) -> str:
    return f"landmark {number}"


def _in_odom(window: Window, row: Floats) -> Floats:
    T_odom_then = window.T_odom_base @ se3_matrix.exp(row[3] * window.value("twist"))
    return T_odom_then[:3, :3] @ row[:3] + T_odom_then[:3, 3]


def _covariance(point: LandmarkPoint, row: Floats, timing: Timing, velocity_sigma: Floats) -> Floats:
    """The point's own, plus what an acceleration between its stamp and the pose's may have changed."""
    seconds = abs(row[3])
    lever = np.hstack([np.eye(3), so3.hat(row[:3])]) * (velocity_sigma * seconds * (1 + seconds / timing.period))
    return point.covariance + lever @ lever.T
