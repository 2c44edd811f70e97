"""Bags of every format, whole and damaged, give the same scans."""

import shutil
import sqlite3
import tracemalloc
from contextlib import closing

import bag_writer as ros
import numpy as np
import pytest
from bag_writer import START, write_bag
from mcap.writer import CompressionType, IndexType
from mcap.writer import Writer as McapWriter

from lsq_ros.config import load_config
from lsq_ros.geometry import se2
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.io.bags import open_bag
from lsq_ros.io.sources import open_source
from lsq_ros.io.sources.truth import find_truth
from lsq_ros.slam.records import Observation
from lsq_ros.slam.scans import DroppedScan, GyroMeasurement, ReadyScan
from lsq_ros.support.errors import InputError

MS = 10**6
MOUNT = se2.to_matrix(np.array([0.2, 0.1, np.pi]))
POINTS = np.random.default_rng(0).uniform(-9, 9, (200, 3)).astype("f4")
DEPTH = np.full((6, 8), 1500, "u2")


def at(metres):
    return se2.to_matrix(np.array([metres, 0.0, 0.0]))


def scans(count=3, topic="/scan", frame="laser"):
    ranges = np.random.default_rng(0).uniform(1, 9, (count, 360))
    stamps = START + 100 * MS * np.arange(count)
    return [(topic, t, ros.laser(row, -3.0, 0.01, t, frame)) for t, row in zip(stamps, ranges, strict=True)]


def drive(count=60, base="base_link"):
    """At a metre a second; the mount is recorded last, and each odometry 20 ms after a scan."""
    stamps = START + 100 * MS * np.arange(-1, count) + 20 * MS
    return [
        *scans(count),
        *(("/tf", t, ros.tf("odom", base, at((t - START) * 1e-9), t)) for t in stamps),
        ("/tf_static", stamps[-1], ros.tf(base, "laser", MOUNT)),
        ("/mood", START, ros.make("robot_msgs/Mood", "fine", np.ones(3, "f4"))),
    ]


def source(path, *settings):
    return open_source(path, load_config(overrides=settings))


def check_drive(path, count=60):
    found = source(path)
    events = list(found)
    assert (found.sensor, found.count, len(events)) == ("laser2d", count, count)
    for index, (event, (_, _, message)) in enumerate(zip(events, scans(count), strict=True)):
        assert event.scan.stamp == START + 100 * MS * index
        np.testing.assert_allclose(np.linalg.norm(event.scan.points, axis=1), message.ranges, rtol=1e-6)
        np.testing.assert_allclose(event.T_base_sensor, MOUNT, atol=1e-12)
        np.testing.assert_allclose(event.T_wheel_base, at(index / 10), atol=1e-9)


def only_file(bag):
    return bag if bag.is_file() else next(path for path in bag.iterdir() if path.name != "metadata.yaml")


def write_mcap(path, messages, chunk_size=1 << 13, **options):
    with open(path, "wb") as file:
        writer = McapWriter(file, chunk_size=chunk_size, **options)
        channels = {}
        writer.start("ros2")
        for topic, time, message in sorted(messages, key=lambda entry: entry[1]):
            if topic not in channels:
                channels[topic] = writer.register_channel(
                    topic, "cdr", writer.register_schema(message.__msgtype__, "", b"")
                )
            writer.add_message(
                channels[topic], int(time), bytes(ros.STORE.serialize_cdr(message, message.__msgtype__)), 0
            )
        writer.finish()
    return path


@pytest.mark.parametrize(
    "kind",
    ["ros1", "ros1-bz2", "ros1-lz4", "sqlite3", "sqlite3-file", "sqlite3-message", "mcap", "mcap-storage", "mcap-file"],
)
def test_every_format_as_a_folder_and_as_a_bare_file(kind, tmp_path, caplog):
    bag = write_bag(tmp_path / "drive", drive(), kind)
    check_drive(bag)
    bare = tmp_path / f"my run #1? 100%{''.join(only_file(bag).suffixes).upper()}"
    check_drive(shutil.copy(only_file(bag), bare))
    assert not caplog.records


@pytest.mark.parametrize(
    "options", [{"use_chunking": False}, {"compression": CompressionType.LZ4}, {"index_types": IndexType.NONE}]
)
def test_mcap_however_it_was_written(options, tmp_path):
    check_drive(write_mcap(tmp_path / "drive.mcap", drive(), **options))


def test_a_split_bag_with_no_metadata_is_read_in_order(tmp_path):
    messages = sorted(drive(), key=lambda entry: entry[1])
    folder = tmp_path / "split"
    folder.mkdir()
    for number, part in enumerate(np.array_split(np.arange(len(messages)), 12)):
        write_mcap(folder / f"split_{number}.mcap", [messages[index] for index in part])
    (folder / "split_12.mcap").touch()
    check_drive(folder)
    (folder / "yesterday.bag").touch()
    with pytest.raises(InputError, match="several recordings"):
        source(folder)


@pytest.mark.parametrize("kind", ["ros1", "ros1-lz4", "sqlite3", "mcap", "mcap-unchunked"])
def test_a_truncated_bag_gives_what_can_be_read_with_one_warning(kind, tmp_path, caplog):
    if kind.startswith("mcap"):
        file = write_mcap(tmp_path / "cut.mcap", scans(200), use_chunking=kind == "mcap")
    else:
        file = only_file(write_bag(tmp_path / "cut", scans(200), kind))
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 6 // 10 + 1])
    found = source(file)
    stamps = [event.scan.stamp for event in found]
    assert 90 <= len(stamps) == found.count <= 130 and stamps == [time for _, time, _ in scans(len(stamps))]
    assert len(caplog.records) == 1 and "cut short" in caplog.text


@pytest.mark.parametrize("points", [200, 330, 339, 5000])
def test_a_cut_sqlite_bag_whose_inner_pages_are_lost(points, tmp_path):
    clouds = np.random.default_rng(0).uniform(1, 9, (600 if points < 1000 else 20, points, 3)).astype("f4")
    messages = [("/points", START + i, ros.cloud(ros.xyz(cloud), START + i)) for i, cloud in enumerate(clouds)]
    file = only_file(write_bag(tmp_path / "cut", messages))
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    found = [event.scan.points for event in source(file)]
    assert len(found) >= 0.4 * len(clouds)
    np.testing.assert_array_equal(found, clouds[: len(found)])


@pytest.mark.parametrize("compression", list(CompressionType))
def test_an_mcap_that_is_cut_within_its_only_chunk(compression, tmp_path):
    file = write_mcap(tmp_path / "cut.mcap", scans(400), chunk_size=1 << 24, compression=compression)
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])
    stamps = [event.scan.stamp for event in source(file)]
    assert 150 < len(stamps) < 210 and stamps == [time for _, time, _ in scans(len(stamps))]


def test_messages_left_in_the_write_ahead_log_are_read(tmp_path):
    file = only_file(write_bag(tmp_path / "live", scans(3)))
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("INSERT INTO messages SELECT NULL, topic_id, timestamp + 1000000000, data FROM messages")
        shutil.copytree(file.parent, tmp_path / "crashed")
    assert len(list(source(tmp_path / "crashed"))) == 6


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_bags_are_streamed(kind, tmp_path):
    big = ros.xyz(np.tile(POINTS, (100, 1)))
    bag = write_bag(tmp_path / "big", [("/points", START + i, ros.cloud(big, START + i)) for i in range(150)], kind)
    next(iter(source(bag)))
    tracemalloc.start()
    count = sum(1 for _ in source(bag))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 150 and peak < only_file(bag).stat().st_size / 4


@pytest.mark.parametrize("kind", ["ros1", "sqlite3"])
@pytest.mark.parametrize("frame", ["", "livox", "livox_frame"])
def test_livox(kind, frame, tmp_path):
    nanoseconds = np.arange(200, dtype="u4") * 500_000
    (event,) = source(
        write_bag(tmp_path / "b", [("/livox/lidar", START, ros.livox(POINTS, nanoseconds, frame=frame))], kind)
    )
    assert (event.scan.stamp, event.scan.frame) == (START, frame)
    np.testing.assert_array_equal(event.scan.points, POINTS)
    np.testing.assert_allclose(event.scan.times, nanoseconds * 1e-9, atol=1e-8)


def test_a_damaged_message_costs_one_scan(tmp_path):
    bag = write_bag(tmp_path / "b", scans(3))
    with closing(sqlite3.connect(only_file(bag), isolation_level=None)) as database:
        database.execute("UPDATE messages SET data = substr(data, 1, 99) WHERE id = 1")
    events = list(source(bag))
    assert [type(event) for event in events] == [DroppedScan, ReadyScan, ReadyScan] and "damaged" in events[0].reason


def test_an_index_that_points_at_another_topics_message(tmp_path):
    bag = write_bag(tmp_path / "b", [*scans(1), ("/odom", START + 1, ros.odometry(at(1)))], "ros1")
    content = bytearray(bag.read_bytes())
    content[content.index(b"conn=", content.index(b"op=\x02")) + 5] = 1
    bag.write_bytes(content)
    assert list(open_bag(bag).messages(["/scan"])) == []


def test_scans_with_no_stamps_get_their_times_of_recording(tmp_path):
    found = source(
        write_bag(tmp_path / "b", [("/scan", START + i, ros.laser([1.0], 0, 0.1, stamp=0)) for i in range(3)])
    )
    assert [event.scan.stamp - START for event in found] == [0, 1, 2] and "zero" in found.describe()["stamps"]


def test_the_conventional_topic_is_taken_and_the_others_are_named(tmp_path):
    in_map = [("/cloud_registered", START, ros.cloud(ros.xyz(POINTS), frame="map"))]
    bag = write_bag(tmp_path / "b", scans(3, "/scan_filtered") + scans(2) + in_map)
    assert source(bag).describe()["scans"].startswith("/scan (2 in laser), chosen over /scan_filtered;")
    assert source(bag, "input.topic=scan_filtered").count == 3
    with pytest.raises(InputError, match="(?s)no messages on /scna.*/scan_filtered"):
        source(bag, "input.topic=/scna")


def test_equal_candidates_are_listed(tmp_path):
    with pytest.raises(InputError, match="(?s)--topic.*/front/scan.*/rear/scan"):
        source(write_bag(tmp_path / "b", scans(3, "/front/scan") + scans(3, "/rear/scan")))


@pytest.mark.parametrize("base", ["base_footprint", "robot1/base_link"])
def test_the_default_base_gives_way_to_the_bags(base, tmp_path):
    check_drive(write_bag(tmp_path / "b", drive(5, base)), 5)


def test_a_base_that_the_user_named_must_exist(tmp_path):
    with pytest.raises(InputError, match="chassis to the scans' frame laser. Its frames: base_link, laser, odom"):
        source(write_bag(tmp_path / "b", drive(3)), "input.base_frame=chassis")


def test_odometry_and_gyro_topics(tmp_path):
    messages = [entry for entry in drive(3) if entry[0] != "/tf"]
    messages += [("/odom", t, ros.odometry(at(i), t)) for i, (_, t, _) in enumerate(scans(3))]
    messages += [("/imu/data", START - 1, ros.imu([1.0, 0.0, 0.5], frame="laser"))]
    bag = write_bag(tmp_path / "b", messages)
    gyro, *ready = source(bag)
    assert isinstance(gyro, GyroMeasurement) and np.allclose(gyro.rate, [-1, 0, 0.5])
    assert [event.T_wheel_base[0, 3] for event in ready] == [0, 1, 2]
    assert [event.T_wheel_base for event in source(bag, "input.use_gyro=no", "input.use_wheel_odometry=no")] == [
        None
    ] * 3


def test_odometry_with_no_mount_is_not_used_and_that_is_said(tmp_path):
    found = source(write_bag(tmp_path / "b", [*scans(1), ("/odom", START, ros.odometry(at(1)))]))
    assert next(iter(found)).T_wheel_base is None and "laser → base_link" in found.describe()["wheel odometry"]


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_depth_images_find_their_own_camera_info(kind, tmp_path):
    camera = Pinhole(9.0, 9.0, 4.0, 3.0)
    messages = [
        ("/camera/color/image_raw", START, ros.image(np.zeros((6, 8, 3), "u1"), "rgb8")),
        ("/camera/color/camera_info", START, ros.camera_info(Pinhole(5.0, 5.0, 4.0, 3.0), 6, 8)),
        ("/camera/depth/image_rect_raw", START, ros.image(DEPTH, "16UC1")),
        ("/camera/depth/camera_info", START + 1, ros.camera_info(camera, 6, 8)),
    ]
    (event,) = source(write_bag(tmp_path / "b", messages, kind))
    assert event.scan.camera == camera and np.allclose(event.scan.depth, 1.5)


def test_depth_images_with_no_camera_info_need_intrinsics(tmp_path):
    bag = write_bag(tmp_path / "b", [("/depth/image", START, ros.image(DEPTH, "16UC1"))])
    with pytest.raises(InputError, match="no CameraInfo for /depth/image"):
        source(bag)
    assert next(iter(source(bag, "input.intrinsics=9 9 4 3"))).scan.camera == Pinhole(9, 9, 4, 3)


def test_landmark_observations_are_read_by_the_bags_definition(tmp_path):
    values = "", 0, 0, True, 42, 0, ros.pose(np.eye(4)), np.array([1.0, 2.0]), np.eye(2).ravel()
    seen = ros.make("lsq_ros/LandmarkObservation", ros.header(START, "laser"), *values)
    bag = write_bag(tmp_path / "b", [*drive(3), ("/tags", START, seen), ("/tags", START + 1, seen)], "mcap")
    found = [event for event in source(bag) if isinstance(event, Observation)]
    assert [(event.sequence, event.landmark_id) for event in found] == [(0, 42), (1, 42)]
    np.testing.assert_allclose(found[0].T_base_sensor, MOUNT, atol=1e-12)


@pytest.mark.parametrize("name", ["/truth", "odom", "odom:base_link"])
def test_truth_from_a_topic_or_a_frame_is_the_pose_of_the_base(name, tmp_path):
    stamps = START + 100 * MS * np.arange(-1, 3) + 20 * MS
    expected = np.array([at((t - START) * 1e-9) for t in stamps])
    truths = [
        ("/truth", t, ros.odometry(T @ MOUNT, t, "world", "laser")) for t, T in zip(stamps, expected, strict=True)
    ]
    found = source(write_bag(tmp_path / "b", drive(3) + truths))
    truth = find_truth(name, found)
    assert truth.stamps.tolist() == stamps.tolist()
    np.testing.assert_allclose(truth.poses, expected, atol=1e-12)
    with pytest.raises(InputError, match="Pose topics: /truth. Frames: base_link, laser, odom"):
        find_truth("mocap", found)


def test_the_truth_is_not_also_the_wheel_odometry(tmp_path):
    found = source(write_bag(tmp_path / "b", [*scans(1), ("/odom", START, ros.odometry(at(1), child="laser"))]))
    find_truth("/odom", found)
    assert next(iter(found)).T_wheel_base is None


def test_ros1_messages_convert_to_cdr(tmp_path):
    bag = open_bag(write_bag(tmp_path / "b", scans(1), "ros1"))
    message = scans(1)[0][2]
    ((topic, _, raw),) = bag.messages(["scan"])
    assert bag.to_cdr(topic, raw) == bytes(ros.STORE.serialize_cdr(message, message.__msgtype__))


@pytest.mark.parametrize(
    ("name", "content", "reason"),
    [
        ("a.bag", b"", "is empty"),
        ("a.mcap", b"<html>Not found</html>", "not a ROS 1, SQLite or MCAP bag"),
        ("a.db3", b"version https://git-lfs", "git lfs pull"),
        ("a.bag", b"#ROSBAG V1.2\n" + bytes(99), "obsolete bag format V1.2"),
        ("a.mcap", b"\x89MCAP0\r\n\x01" + b"\xff" * 99, "before its first message"),
        ("a.bag", b"#ROSBAG V2.0\n" + b"\xff" * 99, "before its first message"),
        ("metadata.yaml", b"", "Copy the whole folder"),
    ],
)
def test_files_that_are_no_bag(name, content, reason, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=reason):
        source(tmp_path / name)
