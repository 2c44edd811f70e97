import numpy as np
import pytest

from lsq_ros.config.input import InputConfig
from lsq_ros.slam.scan_gate import ScanGate
from lsq_ros.slam.scans import DroppedScan, LaserScan
from lsq_ros.support.errors import InputError

MS = 10**6
UPSIDE_DOWN = np.array([0.2, 0, 0.3, 1, 0, 0, 0.0])


def along_x(x):
    return np.array([x, 0, 0, 0, 0, 0, 1.0])


def mounted(**settings):
    gate = ScanGate(InputConfig(**settings))
    gate.transforms.add("base_link", "laser", 0, UPSIDE_DOWN, static=True)
    return gate


def offer(gate, milliseconds):
    gate.add_scan(LaserScan(milliseconds * MS, "laser", np.ones((9, 2), "f4")))
    return gate.release()


def test_scans_wait_for_a_mount_that_is_two_seconds_late():
    gate = ScanGate(InputConfig())
    assert not [ready for ms in range(0, 2000, 100) for ready in offer(gate, ms)]
    assert "base_link → laser" in gate.waiting_for
    gate.transforms.add("base_link", "laser", 0, UPSIDE_DOWN, static=True)
    released = gate.release()
    assert [ready.scan.stamp // MS for ready in released] == list(range(0, 2000, 100))
    np.testing.assert_allclose(np.diag(released[0].T_base_sensor), [1, -1, -1, 1])
    assert gate.waiting_for == ""


@pytest.mark.parametrize("period", [100, 0])
def test_a_mount_that_never_comes_is_not_assumed_and_the_queue_stays_bounded(period):
    gate = ScanGate(InputConfig())
    released = [event for index in range(1000) for event in offer(gate, index * period)]
    assert len(released) >= 800
    released += gate.release(flush=True)
    assert len(released) == 1000
    assert all(isinstance(event, DroppedScan) and "base_link → laser" in event.reason for event in released)


@pytest.mark.parametrize("base", ["", "laser", "/laser"])
def test_the_sensor_can_be_the_base(base):
    (ready,) = offer(ScanGate(InputConfig(base_frame=base)), 0)
    assert np.array_equal(ready.T_base_sensor, np.eye(4)) and ready.T_wheel_base is None


def test_a_scan_waits_for_odometry_that_comes_20_ms_after_it():
    gate = mounted()
    gate.transforms.add("odom", "base_link", 70 * MS, along_x(0.7))
    assert offer(gate, 100) == [] and "odom → base_link" in gate.waiting_for
    gate.transforms.add("odom", "base_link", 120 * MS, along_x(1.2))
    assert gate.release()[0].T_wheel_base[0, 3] == pytest.approx(1.0)


def test_odometry_that_stops_delays_scans_once_and_loses_none():
    gate = mounted()
    gate.transforms.add("odom", "base_link", 0, along_x(0))
    released = [offer(gate, ms) for ms in range(100, 3100, 100)]
    assert [ready.T_wheel_base for batch in released for ready in batch] == [None] * 30
    assert all(len(batch) == 1 for batch in released[12:])


def test_odometry_from_a_topic_is_moved_to_the_base():
    gate = mounted()
    gate.transforms.add("axle", "base_link", 0, along_x(0.5), static=True)
    gate.add_odometry(0, "axle", np.array([1, 0, 0, 0, 0, 1, 0.0]))
    np.testing.assert_allclose(offer(gate, 0)[0].T_wheel_base[:3, 3], [0.5, 0, 0], atol=1e-12)


def test_odometry_that_cannot_be_placed_or_is_on_another_clock_is_named(caplog):
    gate = mounted()
    gate.add_odometry(0, "axle", along_x(1))
    assert offer(gate, 0)[0].T_wheel_base is None and "axle → base_link" in caplog.text
    assert offer(gate, 10**9)[0].T_wheel_base is None and "clock" in caplog.text


def test_odometry_can_be_turned_off():
    gate = mounted(use_wheel_odometry=False)
    gate.transforms.add("odom", "base_link", 0, along_x(0))
    assert offer(gate, 100)[0].T_wheel_base is None


def test_a_clock_that_jumps_back_holds_nothing_up():
    gate = mounted()
    gate.transforms.add("odom", "base_link", 50_000 * MS, along_x(9))
    assert offer(gate, 50_100) == []
    gate.transforms.add("odom", "base_link", 0, along_x(2))
    before, after = offer(gate, 0)
    assert before.T_wheel_base is None and after.T_wheel_base[0, 3] == 2


def test_gyro_rates_are_turned_into_the_base():
    gate = mounted()
    np.testing.assert_allclose(gate.gyro(5, "laser", np.array([1.0, 2, 3])).rate, [1, -2, -3])
    assert gate.gyro(5, "imu", np.ones(3)) is None
    with pytest.raises(InputError, match="radians"):
        gate.gyro(5, "laser", np.array([np.nan, 0, 0]))
