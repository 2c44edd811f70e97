"""What a front-end with a chosen drift would send, for trying a back-end by itself."""

from collections.abc import Iterator

import numpy as np

from lsq_ros.evaluation.simulator.simulation import Simulation
from lsq_ros.geometry import se2, se3
from lsq_ros.slam.records import Constraint, Keyframe, pose_key
from lsq_ros.support.arrays import Floats

_POINTS = 8000
_TURN = 0.4  # Radians that also make a keyframe.


def drifting_keyframes(
    simulation: Simulation, spacing: float, drift: float, trajectory: int = 1, robot: str = ""
) -> Iterator[tuple[Keyframe, Constraint | None]]:
    """A keyframe every `spacing` metres, with the constraint from the one before.

    The odometry veers, so that a lap ends about `drift` times its length from where it should. Its information
    allows for that, as a calibrated front-end's would.
    """
    poses = simulation.truth.poses
    length = simulation.scene.route.length
    veer = 2 * np.pi * drift / length  # On a circle, the ends then part by the radius times the whole veer.
    T_odom_base = np.eye(4)
    last = 0
    index = 0
    yield _keyframe(simulation, 0, pose_key(trajectory, 0), T_odom_base, robot), None
    for number, pose in enumerate(poses):
        step = np.linalg.inv(poses[last]) @ pose
        metres = float(np.linalg.norm(step[:3, 3]))
        if metres < spacing and abs(se2.from_matrix(step)[2]) < _TURN:
            continue
        step = step @ se2.to_matrix(np.array([0.0, 0.0, veer * metres]))
        T_odom_base = T_odom_base @ step
        keyframe = _keyframe(simulation, number, pose_key(trajectory, index + 1), T_odom_base, robot)
        heading = max(veer * np.sqrt(metres * length), 1e-3)
        information = np.diag(np.array([0.01, 0.01, 0.01, 1e-3, 1e-3, heading]) ** -2.0)
        if simulation.sensor == "laser2d":
            information = information[np.ix_([0, 1, 5], [0, 1, 5])]
        source = pose_key(trajectory, index)
        yield (
            keyframe,
            Constraint(trajectory, index, "odometry", keyframe.stamp, source, keyframe.key, step, information),
        )
        last = number
        index = index + 1


def _keyframe(simulation: Simulation, number: int, key: int, T_odom_base: Floats, robot: str) -> Keyframe:
    points = simulation.true_points(number, _POINTS)
    points = se3.untransform(se3.from_matrix(simulation.truth.poses[number]), points).astype(np.float32)
    stamp = int(simulation.stamps[number])
    return Keyframe(key, stamp, simulation.sensor, T_odom_base, simulation.T_base_sensor, points, robot)
