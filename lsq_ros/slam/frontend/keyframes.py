"""Which scans become keyframes, and the constraints between them."""

from dataclasses import dataclass

import numpy as np

from lsq_ros.config.frontend import FrontendConfig
from lsq_ros.geometry import se3_matrix
from lsq_ros.registration import voxel_downsample
from lsq_ros.slam.frontend.preprocessing.sweep import Sweep
from lsq_ros.slam.frontend.tracking.tracker import Track
from lsq_ros.slam.frontend.tracking.uncertainty import Uncertainty
from lsq_ros.slam.records import Constraint, Keyframe, pose_key
from lsq_ros.slam.scans import Sensor
from lsq_ros.support.arrays import Floats

# The distance between keyframes, as a share of the scene's size.
_SPACING = 0.12
NewKeyframe = tuple[Keyframe | None, list[Constraint]]
NO_KEYFRAME: NewKeyframe = (None, [])


@dataclass(frozen=True, eq=False)
class TrackedScan:
    """A scan that was not refused, with its pose at its stamp."""

    stamp: int
    sensor: Sensor
    T_odom_base: Floats
    T_base_sensor: Floats
    sweep: Sweep
    track: Track
    uncertainty: Uncertainty

    def points(self) -> Floats:
        """Deskewed, in the base frame at the stamp."""
        T_stamp_middle = se3_matrix.inverse(self.T_odom_base) @ self.track.T_odom_base
        points = se3_matrix.transform(T_stamp_middle, self.sweep.deskewed(self.track.velocity))
        return (voxel_downsample(points, self.sweep.voxel_size / 2) if self.sweep.view else points).astype(np.float32)


class KeyframeChain:
    """The keyframes of one trajectory, and how uncertain the way from the latest one has become."""

    def __init__(self, trajectory: int, robot: str) -> None:
        self.trajectory = trajectory
        self._robot = robot
        self.latest: TrackedScan | None = None
        self._count = self._unseen_steps = 0
        self._unseen = np.zeros((6, 6))
        self._jumps = np.zeros((6, 6))

    @property
    def key(self) -> int:
        """Of the latest keyframe, or of the first if that is still to come."""
        return pose_key(self.trajectory, max(self._count - 1, 0))

    @property
    def unseen_covariance(self) -> Floats:
        """What has gone unseen since the latest keyframe.

        A prediction errs the same way step after step, so deviations add up and not variances.
        """
        return self._unseen_steps * self._unseen + self._jumps

    def advance(self, step: Uncertainty) -> None:
        """Counts what a scan left to the prediction."""
        if len(step.directions):
            self._unseen = self._unseen + step.unseen
            self._unseen_steps = self._unseen_steps + 1
        if step.jump is not None:
            self._jumps = self._jumps + step.jump

    def is_due(self, frame: TrackedScan, config: FrontendConfig) -> bool:
        """Whether the frame is far enough from the latest keyframe, or on the other side of a break."""
        if self.latest is None:
            return frame.sweep.times is None  # Or else it waits for the velocity that deskews it.
        step = se3_matrix.local_coordinates(self.latest.T_odom_base, frame.T_odom_base)
        far = step[:3] @ step[:3] >= (config.keyframe_distance or _SPACING * frame.sweep.reach) ** 2
        turned = step[3:] @ step[3:] >= config.keyframe_angle**2
        return bool(far or turned or self._jumps.any()) and frame.stamp > self.latest.stamp

    def add(self, frame: TrackedScan) -> NewKeyframe:
        """Makes the frame a keyframe."""
        source = self.key
        previous = self.latest
        unseen = self.unseen_covariance
        self.latest = frame
        self._count = self._count + 1
        self._unseen_steps = 0
        self._unseen = np.zeros((6, 6))
        self._jumps = np.zeros((6, 6))
        keyframe = Keyframe(
            self.key, frame.stamp, frame.sensor, frame.T_odom_base, frame.T_base_sensor, frame.points(), self._robot
        )
        if previous is None:
            return keyframe, []
        T_source_target = se3_matrix.inverse(previous.T_odom_base) @ frame.T_odom_base
        carry = se3_matrix.adjoint(se3_matrix.inverse(T_source_target))
        axes = se3_matrix.twist_axes(frame.sweep.planar)
        # Half of a depth frame's error is the noise of the view that it is matched to, which both ends share.
        own = 0.5 if frame.sweep.view else 1.0
        covariance = own * (carry @ previous.uncertainty.seen @ carry.T + frame.uncertainty.seen) + unseen
        # After a long unseen stretch the variances span more digits than a plain inverse can keep positive.
        variances, directions = np.linalg.eigh(covariance[axes][:, axes])
        information = directions / np.maximum(variances, 1e-13 * variances[-1]) @ directions.T
        measurement = (source, self.key, T_source_target, (information + information.T) / 2)
        return keyframe, [Constraint(self.trajectory, self._count - 2, "odometry", frame.stamp, *measurement)]
