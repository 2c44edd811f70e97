"""Laser scans and depth images as drivers really send them."""

import io
import struct

import numpy as np
import pytest
from bag_writer import START, camera_info, header, image, laser, make
from PIL import Image

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.io.messages import ScanDecoder
from lsq_ros.support.errors import InputError

CAMERA = Pinhole(50.0, 52.0, 15.5, 11.5)
MILLIMETRES = np.random.default_rng(0).integers(500, 4000, (24, 32)).astype("u2")


def decoder(**settings):
    result = ScanDecoder(InputConfig(**settings))
    result.set_camera(camera_info(CAMERA, 24, 32))
    return result


@pytest.mark.parametrize("beams", [90, 91, 400])
def test_angles_come_from_start_increment_and_length(beams):
    scan = decoder().laser(laser(np.full(beams, 2.0), -1.0, 0.01, period=1e-4, end=0.3))
    np.testing.assert_allclose(np.arctan2(*scan.points.T[::-1]), -1 + 0.01 * np.arange(beams), atol=1e-6)
    np.testing.assert_allclose(scan.times, 1e-4 * np.arange(beams), atol=1e-8)


def test_a_negative_increment_is_not_mirrored(rng):
    ranges = rng.uniform(1, 5, 101)
    forward = decoder().laser(laser(ranges, -0.5, 0.02))
    backward = decoder().laser(laser(ranges[::-1], 1.5, -0.02))
    np.testing.assert_allclose(backward.points[::-1], forward.points, atol=1e-6)


def test_ranges_that_are_no_return_are_never_points():
    ranges = [0.0, np.nan, np.inf, 2.0, -np.inf, 5.6, 5.7, 0.01, -1.0, 3.0]
    scan = decoder().laser(laser(ranges, 0.0, 0.1, period=0.001, limits=(0.05, 5.6)))
    np.testing.assert_allclose(np.linalg.norm(scan.points, axis=1), [2.0, 3.0], rtol=1e-6)
    np.testing.assert_allclose(scan.times, [0.003, 0.009], rtol=1e-6)


def test_limits_that_were_never_set_limit_nothing():
    assert len(decoder().laser(laser([1.0, 50.0, np.inf], 0.0, 0.1, limits=(0.0, 0.0))).points) == 2


@pytest.mark.parametrize("period", [0.0, np.nan, 5.0])
def test_a_useless_time_increment_turns_deskewing_off(period):
    assert decoder().laser(laser([1.0] * 10, 0.0, 0.1, period=period)).times is None


@pytest.mark.parametrize(("start", "increment"), [(-90.0, 1.0), (0.0, 0.0), (np.nan, 0.01)])
def test_angles_that_are_not_radians_are_refused(start, increment):
    with pytest.raises(InputError, match="radians"):
        decoder().laser(laser([1.0] * 181, start, increment))


@pytest.mark.parametrize("row_padding", [0, 7])
@pytest.mark.parametrize(
    ("pixels", "encoding", "scale"),
    [
        (MILLIMETRES, "16UC1", 0),
        (MILLIMETRES, "mono16", 0),
        (MILLIMETRES.astype(">u2"), "16UC1", 0),
        ((MILLIMETRES / 1000).astype("f4"), "32FC1", 0),
        (MILLIMETRES * 5, "16UC1", 5000),
    ],
)
def test_every_encoding_gives_metres(pixels, encoding, scale, row_padding, caplog):
    scan = decoder(depth_scale=scale).depth(image(pixels, encoding, row_padding=row_padding))
    np.testing.assert_allclose(scan.depth, MILLIMETRES / 1000, rtol=1e-6)
    assert scan.depth.dtype == np.float32 and scan.depth.flags.c_contiguous and scan.camera == CAMERA
    assert not caplog.records


@pytest.mark.parametrize(
    ("gaps", "dtype", "encoding"), [([0, 65535], "u2", "16UC1"), ([0, np.nan, np.inf, -np.inf, -1], "f4", "32FC1")]
)
def test_pixels_with_no_reading_become_zero(gaps, dtype, encoding):
    pixels = np.full((24, 32), 2, dtype)
    pixels[0, : len(gaps)] = gaps
    depth = decoder().depth(image(pixels, encoding)).depth
    assert not depth[0, : len(gaps)].any() and np.count_nonzero(depth) == depth.size - len(gaps)


@pytest.mark.parametrize(("pixels", "encoding"), [(MILLIMETRES * 5, "16UC1"), (MILLIMETRES.astype("f4"), "32FC1")])
def test_implausible_depths_warn_once(pixels, encoding, caplog):
    reader = decoder()
    for _ in range(3):
        reader.depth(image(pixels, encoding))
    assert len(caplog.records) == 1 and "depth_scale" in caplog.text


@pytest.mark.parametrize("inverse", [False, True])
def test_compressed_depth(inverse):
    png = io.BytesIO()
    quantised = np.round(10_100 / (MILLIMETRES / 1000) - 1009).astype("u2")
    Image.fromarray(quantised if inverse else MILLIMETRES).save(png, "PNG")
    data = np.frombuffer(struct.pack("<iff", 0, 10_100, -1009) + png.getvalue(), "u1")
    form = f"{'32FC1' if inverse else '16UC1'}; compressedDepth png"
    scan = decoder().compressed_depth(make("sensor_msgs/CompressedImage", header(START, "camera"), form, data))
    np.testing.assert_allclose(scan.depth, MILLIMETRES / 1000, atol=1e-3)


def test_a_binned_image_gets_a_binned_camera():
    assert decoder().depth(image(MILLIMETRES[::2, ::2], "16UC1")).camera == Pinhole(25.0, 26.0, 7.5, 5.5)


def test_given_intrinsics_win():
    assert decoder(intrinsics="10, 11, 12, 13").depth(image(MILLIMETRES, "16UC1")).camera == Pinhole(10, 11, 12, 13)


def test_causes_are_named():
    with pytest.raises(InputError, match="'rgb8': a colour"):
        decoder().depth(image(np.zeros((24, 32, 3), "u1"), "rgb8"))
    with pytest.raises(InputError, match="No CameraInfo"):
        ScanDecoder(InputConfig()).depth(image(MILLIMETRES, "16UC1"))
    with pytest.raises(InputError, match="no calibration"):
        decoder().set_camera(camera_info(Pinhole(0, 0, 0, 0), 24, 32))
    with pytest.raises(InputError, match="CameraInfo is for 32×24"):
        decoder().depth(image(MILLIMETRES[:10], "16UC1"))
    short = image(MILLIMETRES, "16UC1")
    short.data = short.data[:-2]
    with pytest.raises(InputError, match="1534 bytes"):
        decoder().depth(short)
