"""Hand-eye calibration: a sensor's mount and time offset, from its trajectory and the base's."""

import numpy as np

from lsq_ros.factors.calibration import Extrinsics
from lsq_ros.geometry import se3, so3
from lsq_ros.slam.calibration.fit import Calibration, CalibrationModel, fit
from lsq_ros.slam.calibration.series import TimeSeries, shared_intervals
from lsq_ros.support.arrays import Differentiable, Floats, Ints


def calibrate_extrinsics(
    base_stamps: Ints, base_poses: Floats, sensor_stamps: Ints, sensor_poses: Floats, max_time_offset: float = 1.0
) -> Calibration:
    """Estimates T_base_sensor, and the seconds to add to the sensor's stamps, from (n, 4, 4) poses.

    Each trajectory may be in a map frame of its own, and at its own rate. With `max_time_offset` 0 the clocks are
    taken to agree.
    """
    origin = int(sensor_stamps.min(initial=np.iinfo(np.int64).max))
    base = TimeSeries(base_stamps, se3.from_matrix(base_poses), origin)
    sensor = TimeSeries(sensor_stamps, se3.from_matrix(sensor_poses), origin)
    return fit(_HandEyeModel(base, sensor, max_time_offset))


class _HandEyeModel(CalibrationModel):
    factor = Extrinsics()
    names = ("x", "y", "z", "roll", "pitch", "yaw", "time_offset")
    axes = 3

    def __init__(self, base: TimeSeries, sensor: TimeSeries, max_offset: float) -> None:
        self._base = base
        self._sensor = sensor
        self._max_offset = max_offset
        self._difference_step = max(base.period, sensor.period, 0.05)
        offset = _initial_offset(base, sensor, max_offset)
        self._intervals = shared_intervals(sensor, base, offset, 2 * self._difference_step if max_offset else 0.0)
        self._sensor_motions = sensor.motions(self._intervals)
        rotation = _initial_rotation(base.motions(self._intervals + offset), self._sensor_motions)
        self.guess = np.append(np.zeros(3), rotation), np.array([offset])
        self.known = () if max_offset else ("time_offset",)

    def rows(self, mount: Floats, others: Floats) -> tuple[Floats, Floats]:
        base_side = [self._base.motions(self._intervals + others), *self._twists(self._base, self._intervals + others)]
        twin_side = [se3.compose(se3.compose(mount, self._sensor_motions), se3.inverse(mount))]
        twin_side += [twists @ se3.adjoint(mount).T for twists in self._twists(self._sensor, self._intervals)]
        offset = np.tile(others, (len(self._intervals), 1))
        return np.hstack([self._sensor_motions, *base_side, offset]), np.hstack(
            [self._sensor_motions, *twin_side, offset]
        )

    def change(self, mount: Differentiable, others: Differentiable) -> Differentiable:
        turn = so3.log(so3.compose(mount[:, 3:], so3.inverse(self.guess[0][3:])))
        return np.concatenate([mount[:, :3], turn, others - self.guess[1]], -1)

    def to_matrix(self, mount: Floats) -> Floats:
        return se3.to_matrix(mount)

    def _twists(self, series: TimeSeries, intervals: Floats) -> list[Floats]:
        """By central differences, whose noise is independent of the pose between them. Zero where clocks agree."""
        scale = 1 / (2 * self._difference_step) if self._max_offset else 0.0
        return [
            se3.log(series.motions(times[:, None] + [-self._difference_step, self._difference_step])) * scale
            for times in intervals.T
        ]


def _initial_offset(base: TimeSeries, sensor: TimeSeries, limit: float) -> float:
    """The offset at which both turn by the same angles, which no mount changes; zero unless one fits clearly better."""
    intervals = shared_intervals(sensor, base)[:2000]
    turned = np.linalg.norm(so3.log(sensor.motions(intervals)[:, 3:]), axis=1)
    steps = min(round(limit / 0.02), 500)
    offsets = np.linspace(-limit, limit, 2 * steps + 1) if steps else np.zeros(1)
    misfit = np.full(len(offsets), np.inf)
    for index, offset in enumerate(offsets):
        covered = base.covers(intervals[:, 0] + offset) & base.covers(intervals[:, 1] + offset)
        if covered.mean() > 0.5:
            angles = np.linalg.norm(so3.log(base.motions(intervals[covered] + offset)[:, 3:]), axis=1)
            misfit[index] = np.abs(angles - turned[covered]).mean() + 1e-6
    return float(offsets[misfit.argmin()]) if misfit.min() < 0.5 * misfit[steps] else 0.0


def _initial_rotation(base_motions: Floats, sensor_motions: Floats) -> Floats:
    """The rotation that best aligns the axes of turning, and then the directions of travel."""
    correlation = 1e-9 * np.eye(3)
    for weight, part in ((1.0, slice(3, 6)), (0.1, slice(0, 3))):
        base = se3.log(base_motions)[:, part]
        sensor = se3.log(sensor_motions)[:, part]
        # Jumps are clipped, and lengths brought to the size of angles.
        size = np.quantile(np.linalg.norm(base, axis=1), 0.9) + 1e-9
        base, sensor = (v / np.maximum(np.linalg.norm(v, axis=1, keepdims=True), size) for v in (base, sensor))
        correlation += weight * (min(size, 0.1) if part.start else 0.1) * base.T @ sensor
    return so3.nearest(correlation)
