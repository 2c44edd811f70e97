"""The front-end alone, among the faults of real robots. One process serves, configured anew for each test."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from nav_msgs.msg import Odometry
from node_bench import apart, links, matrix
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import LaserScan
from tf2_msgs.msg import TFMessage

from lsq_ros import msg
from lsq_ros.evaluation.simulator import Faults, Gyro, Wheels, simulate
from lsq_ros.io.messages import stamp_of
from lsq_ros.nodes.common import qos
from lsq_ros.nodes.common.conversions import packed, to_header, to_pose, to_time, to_transform
from lsq_ros.nodes.tools.sensor_messages import to_laser_scan
from lsq_ros.nodes.tools.simulator import SimulatedRobot
from lsq_ros.slam.records import trajectory_of

DRIVE = simulate("laser2d", seconds=8.0)
TRUTH = np.linalg.inv(DRIVE.truth.poses[0]) @ DRIVE.truth.poses


@pytest.fixture(scope="module")
def process(shared_bench):
    # Simulated time with no clock, throughout: only header stamps and the steady clock may matter.
    return shared_bench.start("frontend", ros__sensor="laser2d", ros__autostart=False, use_sim_time=True)


class Trial:
    def __init__(self, bench):
        self.bench = bench
        self.before = {}

    def begin(self, simulation=DRIVE, mounted=True, **parameters):
        bench = self.bench
        for name, value in parameters.items():
            self.set(name.replace("__", "."), value)
        assert bench.transition("frontend", "configure", "activate")
        self.robot = SimulatedRobot(bench.node, simulation)
        self.reports = bench.listen(msg.Tracking, "lsq_frontend/tracking")
        self.tf = bench.collect(TFMessage, "/tf")
        if mounted:
            self.robot.publish_mount()
        if "input__topic" not in parameters:
            bench.await_reliability("/scan", qos.reliable(1))
        bench.wait(1.0)  # It broadcasts no tf for as long.

    def set(self, name, value):
        self.before.setdefault(name, self.bench.get("frontend", name))
        assert self.bench.set("frontend", name, value).successful

    def answer(self, publish, *arguments):
        """The report that follows a scan."""
        count = len(self.reports)
        publish(*arguments)
        return self.bench.wait_for(lambda: self.reports[count:], "a report")[0]

    def step(self, indices):
        return [self.answer(self.robot.publish, index) for index in indices][-1]


@pytest.fixture
def trial(shared_bench, process):
    trial = Trial(shared_bench)
    yield trial
    assert shared_bench.transition("frontend", "deactivate", "cleanup")
    for name, value in trial.before.items():
        assert shared_bench.set("frontend", name, value).successful
    shared_bench.forget()
    assert "Traceback" not in shared_bench.log("frontend")


def laser_scan(index):
    return to_laser_scan(DRIVE.scan(index), "laser", DRIVE.device)


def test_a_laser_is_tracked_from_reliable_and_best_effort_publishers(trial):
    trial.begin()
    trial.step(range(20))
    (subscription,) = trial.bench.node.get_subscriptions_info_by_topic("/scan")
    assert subscription.qos_profile.reliability == qos.reliable(1).reliability
    driver = trial.bench.publisher(LaserScan, "scan", qos.best_effort(5))
    trial.bench.await_reliability("/scan", qos.best_effort(5))
    trial.bench.wait(0.5)
    last = [trial.answer(driver.publish, laser_scan(index)) for index in range(20, 40)][-1]
    assert last.status == last.STATUS_TRACKING and apart(matrix(last.pose), TRUTH[39]) < 0.05
    link = trial.bench.wait_for(lambda: [x for x in links(trial.tf, "odom") if stamp_of(x) == stamp_of(last)], "tf")[0]
    assert link.child_frame_id == "base_link" and not last.has_external_pose


def test_the_watchdog_names_the_silent_topic_and_the_cause(trial):
    trial.begin(input__topic="base_scan")
    message = trial.bench.diagnosed("frontend", lambda status: "No scans" in status["message"])["message"]
    assert "/base_scan" in message and "/scan has LaserScan" in message
    assert message in trial.bench.log("frontend")


def test_a_late_mount_is_waited_for_and_named(trial):
    trial.begin(mounted=False, input__base_frame="chassis", ros__reliability="reliable")
    for index in range(20):
        trial.robot.publish(index)
    trial.bench.diagnosed("frontend", lambda status: "chassis → laser" in status["message"])
    assert not trial.reports
    mount = to_transform(0, "chassis", "laser", DRIVE.T_base_sensor)
    trial.bench.publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=[mount]))
    trial.bench.wait_for(lambda: len(trial.reports) == 20, "the scans that waited")
    assert trial.reports[-1].child_frame_id == "chassis" and apart(matrix(trial.reports[-1].pose), TRUTH[19]) < 0.05


def test_late_wheel_odometry_is_waited_for_and_gets_no_rival(trial):
    simulation = replace(DRIVE, wheels=Wheels(scale=0.2))
    trial.begin(simulation)
    trial.robot.publish_wheels(0)
    trial.bench.wait(0.3)
    trial.answer(trial.robot.publish_scan, 0)
    for index in range(1, 30):
        trial.robot.publish_scan(index)
        trial.bench.wait(0.02)
        assert len(trial.reports) == index
        last = trial.answer(trial.robot.publish_wheels, index)
    assert apart(matrix(last.pose), TRUTH[29]) < 0.05
    assert last.has_external_pose and apart(matrix(last.external_pose), simulation.wheel_odometry[29]) < 1e-6
    trial.bench.wait(0.3)
    assert len(links(trial.tf, "odom")) == 30  # The wheels' own.


def test_a_link_that_comes_just_after_the_first_scan_gets_no_second_parent(trial):
    trial.begin()
    footprint = trial.bench.publisher(TFMessage, "/tf_static", qos.latched())
    trial.step([0])
    footprint.publish(TFMessage(transforms=[to_transform(0, "base_footprint", "base_link", np.eye(4))]))
    trial.bench.wait(0.05)
    trial.step([1])
    trial.bench.wait_for(lambda: len(links(trial.tf, "odom")) == 2, "both scans' transforms")
    assert {link.child_frame_id for link in links(trial.tf, "odom")} == {"base_footprint"}


def test_odometry_and_gyro_topics_carry_it_through_blindness(trial):
    simulation = replace(DRIVE, wheels=None, gyro=Gyro())
    trial.begin(simulation, input__odometry_topic="wheels", input__imu_topic="imu")
    wheels = trial.bench.publisher(Odometry, "wheels")

    def tell(index, pose):
        message = Odometry(header=to_header(DRIVE.stamps[index], "odom"), child_frame_id="base_link")
        message.pose.pose = to_pose(pose)
        wheels.publish(message)
        trial.bench.wait(0.01)

    for index in range(5):
        tell(index, TRUTH[index])
        trial.step([index])
    tell(30, TRUTH[30])  # By now it has sped up, which constant velocity would not predict.
    assert apart(matrix(trial.step([30]).pose), TRUTH[30]) < 0.05


def test_the_top_of_the_robots_tree_is_what_odom_gets_as_child(trial):
    trial.begin()
    T_footprint_base = np.eye(4) + 0.1 * np.eye(4, k=3)
    link = to_transform(0, "base_footprint", "base_link", T_footprint_base)
    trial.bench.publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=[link]))
    trial.bench.wait(0.3)
    last = trial.step(range(10))
    trial.bench.wait_for(lambda: len(links(trial.tf, "odom")) == 10, "tf")
    link = links(trial.tf, "odom")[-1]
    assert link.child_frame_id == "base_footprint"
    assert apart(matrix(link.transform) @ T_footprint_base, matrix(last.pose)) < 1e-9
    trial.set("ros.publish_odom_tf", False)
    trial.step(range(10, 13))
    trial.bench.wait(0.3)
    assert len(links(trial.tf, "odom")) == 10


def test_duplicate_and_swapped_stamps_are_counted_and_do_no_harm(trial):
    trial.begin()
    odometry = trial.bench.listen(Odometry, "lsq_frontend/odometry")
    for index in range(40):
        scan = laser_scan(index)
        scan.header = laser_scan({25: 24, 30: 31, 31: 30}.get(index, index)).header
        last = trial.answer(trial.robot.scans.publish, scan)
    assert apart(matrix(last.pose), TRUTH[39]) < 0.05
    assert max(abs(each.twist.twist.linear.x) for each in odometry) < 2.5
    trial.bench.diagnosed("frontend", lambda status: int(status["irregular_stamps"]) >= 2)


def test_a_clock_that_jumps_back_starts_another_trajectory(trial):
    trial.begin()
    keyframes = trial.bench.listen(msg.Keyframe, "lsq_backend/keyframes")
    constraints = trial.bench.listen(msg.Constraint, "lsq_backend/constraints")
    trial.step([*range(40), *range(40)])
    trial.bench.wait_for(lambda: len({each.sender for each in constraints}) == 2, "the second run's constraints")
    assert len({each.key for each in keyframes}) == len(keyframes)
    assert all(trajectory_of(each.source) == trajectory_of(each.target) == each.sender for each in constraints)


def test_under_overload_the_newest_scan_wins_and_drops_are_counted(trial):
    trial.begin()
    scans = [laser_scan(index) for index in range(50)]
    trial.answer(trial.robot.scans.publish, scans[0])
    for scan in scans[1:]:
        trial.robot.scans.publish(scan)
    trial.bench.wait_for(lambda: stamp_of(trial.reports[-1]) == stamp_of(scans[-1]), "the newest scan")
    status = trial.bench.diagnosed("frontend", lambda status: int(status["scans"]) == len(trial.reports))
    assert int(status["dropped"]) == 50 - len(trial.reports) > 0


def test_bad_scans_are_refused_with_a_reason_and_settings_act_between_scans(trial):
    trial.begin()
    trial.step(range(5))
    empty = laser_scan(5)
    absurd = laser_scan(6)
    empty.ranges = packed([np.nan] * 540, "f")
    absurd.angle_increment = 45.0
    refusals = [trial.answer(trial.robot.scans.publish, scan) for scan in (empty, absurd)]
    trial.set("ros.max_message_megabytes", 0.001)
    refusals.append(trial.step([7]))
    trial.set("ros.max_message_megabytes", 1.0)
    trial.set("frontend.max_range", 0.2)
    refusals.append(trial.step([8]))
    assert {each.status for each in refusals} == {msg.Tracking.STATUS_REFUSED}
    for refusal, word in zip(
        refusals, ("points", "angle_increment", "max_message_megabytes", "max_range"), strict=True
    ):
        assert word in refusal.reason
    for name, value in (("max_range", 30.0), ("algorithm", "levenberg_marquardt"), ("kernel", "cauchy")):
        trial.set(f"frontend.{name}", value)
    assert apart(matrix(trial.step(range(9, 25)).pose), TRUTH[24]) < 0.05


def test_a_full_outbox_is_reported_loudly(trial):
    trial.begin(ros__outbox_megabytes=0.01)
    trial.step(range(50))
    status = trial.bench.diagnosed("frontend", lambda status: int(status["lost_messages"]))
    assert "full resend buffer" in status["message"] and "LOST to the map" in trial.bench.log("frontend")


def test_transforms_are_predicted_between_scans_and_stop_when_scans_do(trial):
    trial.begin()
    bench = trial.bench
    clock = bench.publisher(Clock, "/clock")

    def sent_at(stamp):
        return [link for link in links(trial.tf, "odom") if stamp_of(link) == stamp]

    for index in range(40):
        # As in a simulator, the clock reaches a scan's stamp before the scan is registered.
        clock.publish(Clock(clock=to_time(DRIVE.stamps[index])))
        bench.wait(0.05)
        report = trial.step([index])
        (link,) = bench.wait_for(partial(sent_at, DRIVE.stamps[index]), "the scan's transform")
        assert apart(matrix(link.transform), matrix(report.pose)) < 1e-9
    trial.step([39])
    clock.publish(Clock(clock=to_time(DRIVE.stamps[41])))
    (link,) = bench.wait_for(partial(sent_at, DRIVE.stamps[41] + 1), "a prediction")
    assert apart(matrix(link.transform), TRUTH[41]) < 0.05 < apart(TRUTH[39], TRUTH[41])

    clock.publish(Clock(clock=to_time(DRIVE.stamps[60])))
    bench.wait(0.3)
    trial.set("ros.transform_rate", 0)
    clock.publish(Clock(clock=to_time(DRIVE.stamps[42])))
    bench.wait(0.3)
    clock.publish(Clock())
    stamps = [stamp_of(link) for link in links(trial.tf, "odom")]
    assert len(set(stamps)) == len(stamps) and max(stamps) == DRIVE.stamps[41] + 1


def test_scans_from_the_first_second_get_their_transforms_afterwards(trial):
    trial.begin(ros__reliability="reliable")
    assert trial.bench.transition("frontend", "deactivate", "activate")
    trial.bench.wait_for(trial.robot.has_subscribers, "the new subscription")
    trial.bench.wait(0.3)
    trial.step(range(3))
    trial.bench.wait_for(lambda: len(links(trial.tf, "odom")) == 3, "a transform for each scan")


def test_nav2s_odom_topic_is_published_unless_a_driver_has_it(trial):
    trial.begin()
    odom = trial.bench.listen(Odometry, "odom")
    trial.step(range(5))
    trial.bench.wait_for(lambda: len(odom) == 5, "odometry")
    trial.bench.publisher(Odometry, "odom")
    trial.bench.wait(1.0)
    trial.step(range(5, 10))
    trial.bench.wait(0.3)
    assert len(odom) == 5


@pytest.mark.parametrize("footprint_is_root", [True, False])
def test_the_odom_frame_begins_on_the_floor(trial, footprint_is_root):
    trial.begin()
    keyframes = trial.bench.listen(msg.Keyframe, "lsq_backend/keyframes")
    T_footprint_base = np.eye(4)
    T_footprint_base[2, 3] = 0.3
    link = to_transform(0, "base_footprint", "base_link", T_footprint_base)
    if not footprint_is_root:
        link = to_transform(0, "base_link", "base_footprint", np.linalg.inv(T_footprint_base))
    trial.bench.publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=[link]))
    trial.bench.wait(0.3)
    last = trial.step(range(20))
    trial.bench.wait_for(lambda: keyframes and links(trial.tf, "odom"), "keyframes and tf")
    assert [each.pose.position.z for each in (last, *keyframes)] == pytest.approx([0.3] * (1 + len(keyframes)))
    assert links(trial.tf, "odom")[-1].transform.translation.z == pytest.approx(0.0 if footprint_is_root else 0.3)


def test_every_nth_scan_is_processed(trial):
    trial.begin(ros__throttle_scans=3, ros__reliability="reliable")
    for index in range(31):
        trial.robot.publish(index)
    trial.bench.wait_for(lambda: len(trial.reports) == 11, "every third scan")
    assert [stamp_of(report) for report in trial.reports] == DRIVE.stamps[:31:3].tolist()
    assert apart(matrix(trial.reports[-1].pose), TRUTH[30]) < 0.05


def test_odometry_and_tf_go_out_at_the_rate_of_the_wheels(trial):
    trial.begin(input__odometry_topic="wheels")
    wheels = trial.bench.publisher(Odometry, "wheels")
    fast = trial.bench.listen(Odometry, "lsq_frontend/fast_odometry")
    trial.bench.wait_for(wheels.get_subscription_count, "the front-end")
    stamps = DRIVE.start + np.arange(100) * 20_000_000
    for tick, stamp in enumerate(stamps.tolist()):
        message = Odometry(header=to_header(stamp, "odom"), child_frame_id="base_link")
        message.pose.pose = to_pose(DRIVE.T_world_base(stamp))
        wheels.publish(message)
        if tick > 10:
            trial.bench.wait_for(lambda stamp=stamp: fast and stamp_of(fast[-1]) == stamp, "fast odometry")
        if tick and tick % 5 == 0:
            trial.answer(trial.robot.publish_scan, tick // 5 - 1)
    assert (np.diff([stamp_of(each) for each in fast]) > 0).all()
    truth = np.linalg.inv(DRIVE.truth.poses[0]) @ DRIVE.T_world_base(stamps[-1])
    assert apart(matrix(fast[-1].pose.pose), truth) < 0.02
    trial.bench.wait_for(lambda: set(stamps[11:]) <= set(map(stamp_of, links(trial.tf, "odom"))), "tf at each stamp")


def test_a_second_laser_is_tracked_and_a_wrong_mount_is_in_the_diagnostics(trial):
    trial.begin(replace(DRIVE, wheels=Wheels()), mounted=False, input__extra_topics="rear")
    turned = Faults(mount_yaw=180.0).reported_mount(DRIVE.T_base_sensor)
    mounts = [to_transform(0, "base_link", frame, turned) for frame in ("laser", "rear")]
    trial.bench.publisher(TFMessage, "/tf_static", qos.latched()).publish(TFMessage(transforms=mounts))
    rear = trial.bench.publisher(LaserScan, "rear")
    trial.bench.await_reliability("/rear", qos.reliable(1))
    trial.bench.wait(0.5)
    for index in range(40):
        trial.robot.publish_wheels(index)
        trial.robot.publish_wheels(index + 1)
        if index > 2 and index % 2:
            last = trial.answer(rear.publish, to_laser_scan(DRIVE.scan(index), "rear", DRIVE.device))
        else:
            trial.answer(trial.robot.publish_scan, index)
    assert last.status == last.STATUS_TRACKING
    status = trial.bench.diagnosed("frontend", lambda status: "mount in tf is wrong" in status["message"])
    assert "180°" in status["wheels mount"] and "mount in tf is wrong" in trial.bench.log("frontend")
