"""What goes wrong on real robots: clocks, mounts, units, resets, slip, and a sensor that sees its own robot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lsq_ros.evaluation.simulator.world import Solid, World, box, cylinder
from lsq_ros.geometry import se3_matrix
from lsq_ros.slam.scans import ImuMeasurement
from lsq_ros.support.arrays import Floats

# Metres. The robot's body is cast in a world of its own, this far above that world's ground.
_BODY_ALTITUDE = 1000.0


@dataclass(frozen=True)
class Faults:
    """Errors in what a simulation reports. The truth stays as it is. Times are seconds from the start.

    Attributes:
        wheel_clock: seconds that are added to the wheels' stamps; `imu_clock` likewise.
        wheel_reset: when the wheel odometry restarts at zero.
        slip: (from, until, factor): the wheels report `factor` times the distance meanwhile. 0 is a stuck encoder.
        mount_yaw: degrees by which the reported mount of the range sensor is turned.
        gyro_scale: multiplies the rates; 57.3 is a gyro in degrees. `accelerometer_scale` likewise.
        own_body: posts and a box stand 0.25 to 0.35 m from the range sensor, and travel with it.
    """

    wheel_clock: float = 0.0
    imu_clock: float = 0.0
    wheel_reset: float | None = None
    slip: tuple[float, float, float] | None = None
    mount_yaw: float = 0.0
    gyro_scale: float = 1.0
    accelerometer_scale: float = 1.0
    own_body: bool = False

    def reported_mount(self, T_base_sensor: Floats) -> Floats:
        """The mount as tf would have it."""
        turned = se3_matrix.exp(np.array([0, 0, 0, 0, 0, np.radians(self.mount_yaw)])) @ T_base_sensor
        turned[:3, 3] = T_base_sensor[:3, 3]
        return turned

    def reported_steps(self, seconds: Floats, steps: Floats) -> Floats:
        """The wheels' (n, 3) planar steps, which end at these times."""
        if self.slip is None:
            return steps
        start, end, factor = self.slip
        return np.where(((seconds > start) & (seconds <= end))[:, None], steps * [factor, factor, 1.0], steps)

    def reported_poses(self, seconds: Floats, poses: Floats) -> Floats:
        """The wheels' (n, 4, 4) poses at these times."""
        if self.wheel_reset is None or not (after := seconds >= self.wheel_reset).any():
            return poses
        return np.where(after[:, None, None], se3_matrix.inverse(poses[after][0]) @ poses, poses)

    def reported_imu(self, sample: ImuMeasurement) -> ImuMeasurement:
        """A sample as the driver would publish it."""
        return sample._replace(
            stamp=sample.stamp + round(self.imu_clock * 1e9),
            rate=sample.rate * self.gyro_scale,
            force=None if sample.force is None else sample.force * self.accelerometer_scale,
        )


class WorldWithRobot(World):
    """A world as a sensor sees it past parts of its own robot."""

    def __init__(self, world: World, T_base_sensor: Floats) -> None:
        self._world = world
        self._body = World(_raised(_frame_around(*T_base_sensor[:3, 3])), cell=0.5)
        self._T_body_sensor = se3_matrix.translation(np.array([0.0, 0.0, _BODY_ALTITUDE])) @ T_base_sensor

    def cast(self, T_world_sensor: Floats, directions: Floats, limit: float) -> Floats:
        at_rest = np.broadcast_to(self._T_body_sensor, T_world_sensor.shape)
        return np.minimum(self._world.cast(T_world_sensor, directions, limit), self._body.cast(at_rest, directions, 1))


def _frame_around(x: float, y: float, z: float) -> list[Solid]:
    posts = [cylinder(x + along, y + across, 0.02, z + 0.3) for along in (-0.2, 0.22) for across in (-0.18, 0.18)]
    return [*posts, box(x + 0.33, y + 0.02, 0.06, 0.12, z + 0.1)]


def _raised(solids: Sequence[Solid]) -> list[Solid]:
    return [(kind, x, y, z + _BODY_ALTITUDE, *rest) for kind, x, y, z, *rest in solids]
