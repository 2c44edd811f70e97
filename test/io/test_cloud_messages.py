"""Every layout of a cloud gives the clean cloud's points and times."""

import logging

import numpy as np
import pytest
from bag_writer import START, cloud, livox, xyz
from hypothesis import given
from hypothesis import strategies as st

from lsq_ros.config.input import InputConfig
from lsq_ros.io.messages import ScanDecoder
from lsq_ros.support.errors import InputError

POINTS = np.random.default_rng(0).uniform(-30, 30, (600, 3)).astype("f4")
TIMES = np.linspace(0, 0.1, 600, endpoint=False)
NOW = START * 1e-9


def decode(message, **settings):
    return ScanDecoder(InputConfig(**settings)).cloud(message)


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"time": TIMES.astype("f4")}, TIMES),
        ({"t": (TIMES * 1e9).astype("u4")}, TIMES),
        ({"offset_time": (TIMES * 1e9).astype("u4")}, TIMES),
        ({"timestamp": NOW + TIMES}, TIMES),
        ({"timestamp": START + TIMES * 1e9}, TIMES),
        ({"timestamp": (NOW + TIMES) * 1e6}, TIMES),
        ({"Time": (TIMES * 1e3).astype("f4")}, TIMES),
        ({"time_offset": (TIMES * 1e6).astype("i4")}, TIMES),
        ({"time_sec": np.full(600, NOW).astype("u4"), "time_nsec": (TIMES * 1e9).astype("u4")}, TIMES),
        ({"time": (TIMES - 0.1).astype("f4")}, TIMES - 0.1),
        ({"timestamp": NOW + TIMES - 0.1}, TIMES - 0.1),
        ({"timestamp": 4321.5 + TIMES}, TIMES),
        ({"timestamp": NOW + 37 + TIMES}, TIMES),
        ({"timestamp": (4321.5 + TIMES) * 1e9}, TIMES),
        ({"t": (TIMES * 0.5e9).astype("u4")}, TIMES / 2),
        ({"t": (TIMES * 2e9).astype("u4")}, TIMES * 2),
    ],
)
def test_point_times_become_seconds_after_the_stamp(fields, expected):
    scan = decode(cloud(xyz(POINTS) | fields))
    assert scan.stamp == START and scan.times.dtype == np.float32
    np.testing.assert_array_equal(scan.points, POINTS)
    np.testing.assert_allclose(scan.times, expected, atol=2e-6)


@pytest.mark.parametrize("stamp", [0.0, 0.1, 0.2, 5.0])
@pytest.mark.parametrize("absolute", [False, True])
def test_times_near_zero_of_a_simulated_clock(stamp, absolute):
    scan = decode(cloud(xyz(POINTS) | {"timestamp": TIMES + stamp * absolute}, stamp=round(stamp * 1e9)))
    np.testing.assert_allclose(scan.times, TIMES, atol=1e-6)


def test_another_clock_starts_with_the_sweep_and_not_with_its_first_return():
    points = np.where(TIMES[:, None] < 0.03, np.nan, POINTS)
    scan = decode(cloud(xyz(points) | {"timestamp": 4321.5 + TIMES}))
    np.testing.assert_allclose(scan.times, TIMES[TIMES >= 0.03], atol=1e-6)


def test_field_and_unit_can_be_set():
    message = cloud(xyz(POINTS) | {"curvature": (TIMES * 10).astype("f4")})
    scan = decode(message, point_time_field="curvature", point_time_unit="ms")
    np.testing.assert_allclose(scan.times, TIMES / 100, atol=1e-7)
    with pytest.raises(InputError, match="'when', but the cloud's fields are x, y, z, curvature"):
        decode(message, point_time_field="when")


@pytest.mark.parametrize(
    ("fields", "note", "deskewed"),
    [
        ({"t": (TIMES * 1e9).astype("u4")}, "'t', in ns", True),
        ({}, "no times", False),
        ({"time": np.zeros(600, "f4")}, "are equal", False),
        ({"time": np.full(600, np.nan, "f4")}, "does not look like times", False),
        ({"timestamp": (NOW + TIMES * 2000).astype("f4")}, "does not look like times", False),
    ],
)
def test_what_was_inferred_is_said_once(fields, note, deskewed, caplog):
    caplog.set_level(logging.INFO)
    decoder = ScanDecoder(InputConfig())
    scans = [decoder.cloud(cloud(xyz(POINTS) | fields)) for _ in range(3)]
    assert len(caplog.records) == 1 and note in caplog.text
    assert all((scan.times is not None) == deskewed and len(scan.points) == 600 for scan in scans)


def test_a_few_points_keep_the_unit_of_the_full_scans():
    decoder = ScanDecoder(InputConfig())
    columns = xyz(POINTS) | {"t": (TIMES * 1e9).astype("u4")}
    decoder.cloud(cloud(columns))
    scan = decoder.cloud(cloud({name: values[:2] for name, values in columns.items()}))
    np.testing.assert_allclose(scan.times, TIMES[:2], atol=1e-7)


@given(
    order=st.permutations(["x", "y", "z", "ring", "time"]),
    dtype=st.sampled_from(["f4", "f8"]),
    height=st.sampled_from([1, 4, 600]),
    point_padding=st.integers(0, 9),
    row_padding=st.integers(0, 9),
    big_endian=st.booleans(),
    row_step_zero=st.booleans(),
)
def test_any_layout(order, dtype, height, point_padding, row_padding, big_endian, row_step_zero):
    columns = xyz(POINTS, dtype) | {"ring": np.ones(600, "u1"), "time": TIMES.astype("f4")}
    layout = {"height": height, "point_padding": point_padding, "row_padding": 0 if row_step_zero else row_padding}
    message = cloud({name: columns[name] for name in order}, big_endian=big_endian, **layout)
    message.row_step *= not row_step_zero
    scan = decode(message)
    np.testing.assert_array_equal(scan.points, POINTS)
    np.testing.assert_array_equal(scan.times, TIMES.astype("f4"))


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf, 0.0])
def test_points_that_measured_nothing_are_left_out_though_the_cloud_claims_to_be_dense(gap):
    points = np.repeat(POINTS, 2, axis=0)
    times = np.repeat(NOW + TIMES, 2)
    points[::2] = gap
    times[::2] = 0.0
    scan = decode(cloud(xyz(points) | {"timestamp": times}))
    np.testing.assert_array_equal(scan.points, POINTS)
    np.testing.assert_allclose(scan.times, TIMES, atol=1e-6)


@pytest.mark.parametrize("count", [0, 1, 5])
def test_tiny_clouds_reach_the_front_end(count):
    assert decode(cloud(xyz(POINTS[:count]) | {"time": TIMES[:count]})).points.shape == (count, 3)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"data": np.zeros(100, "u1")}, "has 100 bytes, but its header needs 7200"),
        ({"width": 2**32 - 1, "height": 2**32 - 1}, "more than 20,000,000 points"),
        ({"point_step": 8}, "needs x, y and z"),
        ({"point_step": 0}, "needs x, y and z"),
        ({"fields": []}, "needs x, y and z"),
    ],
)
def test_a_header_that_does_not_fit_its_data_is_refused(change, reason):
    message = cloud(xyz(POINTS))
    vars(message).update(change)
    with pytest.raises(InputError, match=reason):
        decode(message)


def test_livox_message():
    scan = ScanDecoder(InputConfig()).livox(livox(POINTS, (TIMES * 1e9).astype("u4")))
    np.testing.assert_array_equal(scan.points, POINTS)
    np.testing.assert_allclose(scan.times, TIMES, atol=1e-7)
