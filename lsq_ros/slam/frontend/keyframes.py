"""Which scans become keyframes, and the constraints between them."""

import math
from dataclasses import dataclass

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix, so3
from lsq_ros.registration import voxel_downsample
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.uncertainty import Uncertainty
from lsq_ros.slam.records import Constraint, ConstraintKind, Keyframe, pose_key
from lsq_ros.slam.scans import Sensor
from lsq_ros.support.arrays import Floats

# The distance between keyframes, as a share of the scene scale. Neighbours then overlap almost wholly.
_SPACING = 0.12
# Radians to which a degenerate direction is known. A long way along it is also some way across it.
_DIRECTION_SIGMA = 2e-3
_KEPT_CORRELATION = 0.7
NewKeyframe = tuple[Keyframe | None, list[Constraint]]
NO_KEYFRAME: NewKeyframe = (None, [])


@dataclass(frozen=True, eq=False)
class TrackedScan:
    """A scan that was not refused, with the 4×4 pose at its sweep's middle and the (6,) velocity that deskews it.

    `T_odom_base` is the pose at its stamp.
    """

    stamp: int
    sensor: Sensor
    T_odom_base: Floats
    T_base_sensor: Floats
    sweep: Sweep
    T_odom_middle: Floats
    velocity: Floats
    uncertainty: Uncertainty

    def points(self) -> Floats:
        """Deskewed, in the base frame at the stamp."""
        T_stamp_middle = se3_matrix.between(self.T_odom_base, self.T_odom_middle)
        points = se3_matrix.transform(T_stamp_middle, self.sweep.deskewed(self.velocity))
        return (voxel_downsample(points, self.sweep.voxel_size / 2) if self.sweep.view else points).astype(np.float32)

    def appearance(self, points: Floats) -> Floats | None:
        """The (n, 3) colours or (n, 1) intensities of `points()`, if the scan has any."""
        sweep = self.sweep
        if sweep.colour is not None:
            return sweep.colour.colours(points.astype(np.float64), sweep.points, self.velocity)
        return None if sweep.intensities is None else sweep.intensities.astype(np.float32)[:, None]


class KeyframeChain:
    """The keyframes of one trajectory, and how uncertain the way from the latest one has become."""

    _carried: Floats
    _unverified: Floats
    _unverified_steps: int
    _last_disputed: TrackedScan | None

    def __init__(self, trajectory: int, robot: str) -> None:
        self.trajectory = trajectory
        self._robot = robot
        self.latest: TrackedScan | None = None
        self._latest_poses: dict[str, Floats] = {}  # Of each sensor's latest keyframe.
        self._count = 0
        self._sequence = 0
        self._R_odom_base: Floats = np.eye(3)
        self._reset_covariance()

    @property
    def key(self) -> int:
        """Of the latest keyframe, or of the first if that is still to come."""
        return pose_key(self.trajectory, max(self._count - 1, 0))

    @property
    def carried_covariance(self) -> Floats:
        """The 6×6 covariance of the motion since the latest keyframe that no scan has measured."""
        # The same error in each of n steps has n² times the variance of one.
        covariance = self._carried + self._unverified_steps * self._unverified
        # The directions are not exact, so a long way along one must not be taken to tell of the turn.
        covariance[:3, 3:] *= _KEPT_CORRELATION
        covariance[3:, :3] *= _KEPT_CORRELATION
        covariance[:3, :3] += _DIRECTION_SIGMA**2 * covariance[:3, :3].trace() * np.eye(3)
        return covariance

    def advance(self, scan: TrackedScan) -> None:
        """Counts what a scan left to the other factors."""
        step = scan.uncertainty
        if self._carried.any() or self._unverified_steps:  # They stay in the axes of the newest pose.
            turn = np.kron(np.eye(2), scan.T_odom_base[:3, :3].T @ self._R_odom_base)
            self._carried = turn @ self._carried @ turn.T
            self._unverified = turn @ self._unverified @ turn.T
        self._R_odom_base = scan.T_odom_base[:3, :3]
        self._carried = self._carried + step.carried
        unverified = step.unverified
        if step.dispute is not None and not self._repeats_dispute(scan):
            unverified = np.outer(step.dispute, step.dispute)
            self._last_disputed = scan
        if unverified is not None:
            self._unverified = self._unverified + unverified
            self._unverified_steps += 1
        if step.jump is not None:
            self._carried = self._carried + step.jump
            self._broken = True

    def _repeats_dispute(self, scan: TrackedScan) -> bool:
        """Whether a robot that stands still shows the last dispute again. That is one error, and not one more.

        Behind stuck wheels the view changes, and so does the dispute.
        """
        last = self._last_disputed
        if last is None or last.uncertainty.dispute is None or scan.uncertainty.dispute is None:
            return False
        moved = se3_matrix.local_coordinates(last.T_odom_base, scan.T_odom_base)
        changed = scan.uncertainty.dispute - last.uncertainty.dispute
        noise = math.sqrt((last.uncertainty.measured + scan.uncertainty.measured)[:3, :3].trace())
        return max(se3_matrix.displacement(each, scan.sweep.scene_scale) for each in (moved, changed)) < 2 * noise

    def is_due(self, frame: TrackedScan, config: FrontendConfig) -> bool:
        """Whether the scan is far enough from its sensor's latest keyframe, or on the other side of a break."""
        if self.latest is None:
            return not frame.sweep.skewed  # Or else it waits for the velocity that deskews it.
        if frame.stamp <= self.latest.stamp:
            return False
        if self._broken or frame.sweep.frame not in self._latest_poses:
            return True
        step = se3_matrix.local_coordinates(self._latest_poses[frame.sweep.frame], frame.T_odom_base)
        far = step[:3] @ step[:3] >= (config.keyframe_distance or _SPACING * frame.sweep.scene_scale) ** 2
        return bool(far or step[3:] @ step[3:] >= config.keyframe_angle**2)

    def add(self, frame: TrackedScan) -> NewKeyframe:
        """Makes the scan a keyframe."""
        source = self.key
        previous = self.latest
        carried = self.carried_covariance
        self.latest = frame
        self._latest_poses[frame.sweep.frame] = frame.T_odom_base
        self._count += 1
        self._reset_covariance()
        points = frame.points()
        poses = (frame.T_odom_base, frame.T_base_sensor)
        keyframe = Keyframe(self.key, frame.stamp, frame.sensor, *poses, points, self._robot, frame.appearance(points))
        if previous is None:
            return keyframe, []
        T_source_target = se3_matrix.between(previous.T_odom_base, frame.T_odom_base)
        carry = se3_matrix.adjoint(se3_matrix.inverse(T_source_target))
        axes = se3_matrix.twist_axes(frame.sweep.planar)
        # Half of a depth frame's error is the noise of the view that it is matched to, which both ends share.
        own = 0.5 if frame.sweep.view else 1.0
        covariance = own * (carry @ previous.uncertainty.measured @ carry.T + frame.uncertainty.measured) + carried
        # After a long degenerate stretch the variances span more digits than a plain inverse can keep positive.
        variances, directions = np.linalg.eigh(covariance[axes][:, axes])
        information = directions / np.maximum(variances, 1e-13 * variances[-1]) @ directions.T
        return keyframe, [self._constraint("odometry", source, T_source_target, (information + information.T) / 2)]

    def gravity_constraint(self, up_in_odom: Floats, sigma: float) -> Constraint:
        """The latest keyframe's tilt, from the unit vector against gravity and its standard deviation in radians."""
        assert self.latest is not None
        up = self.latest.T_odom_base[:3, :3].T @ up_in_odom
        T_level_base = np.eye(4)
        T_level_base[:3, :3] = so3.to_matrix(so3.nearest(np.outer([0.0, 0.0, 1.0], up) + 1e-6 * np.eye(3)))
        information = np.zeros((6, 6))
        information[3:, 3:] = (np.eye(3) - np.outer(up, up)) / sigma**2
        return self._constraint("gravity", self.key, T_level_base, information)

    def _constraint(
        self, kind: ConstraintKind, source: int, T_source_target: Floats, information: Floats
    ) -> Constraint:
        assert self.latest is not None
        self._sequence += 1
        name = (self.trajectory, self._sequence - 1)
        return Constraint(*name, kind, self.latest.stamp, source, self.key, T_source_target, information)

    def _reset_covariance(self) -> None:
        self._carried = np.zeros((6, 6))
        self._unverified = np.zeros((6, 6))
        self._unverified_steps = 0
        self._last_disputed = None
        self._broken = False
