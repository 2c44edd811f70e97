"""Colour as drivers publish it and people record it, and lenses as OpenCV sees them."""

import io
from dataclasses import replace

import numpy as np
import pytest
from bag_writer import START, camera_info, cloud, header, image, make, tf, write_bag, xyz
from PIL import Image

from benchmarks.odometry import track
from benchmarks.photometric import largest_error
from lsq_ros.config import load_config
from lsq_ros.config.input import InputConfig
from lsq_ros.evaluation.simulator import Colour, textured_wall
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.geometry.distortion import distorted_pixels
from lsq_ros.io.clouds import read_fields
from lsq_ros.io.colour_topics import choose_colour
from lsq_ros.io.messages import ScanDecoder
from lsq_ros.io.messages.colour import ColourDecoder, colour_pixels_of
from lsq_ros.io.sources import open_source
from lsq_ros.registration.image_pyramid import build_pyramid
from lsq_ros.slam.scans import DepthScan, ReadyScan
from lsq_ros.support.errors import InputError

CAMERA = Pinhole(150.0, 152.0, 79.5, 59.5)
ORANGE = np.full((4, 8, 3), (220, 120, 40), np.uint8)
LENSES = {
    "plumb_bob": (-0.28, 0.07, 0.002, -0.001, 0.01),
    "rational_polynomial": (0.5, -0.1, 0.002, -0.001, 0.01, 0.8, 0.05, -0.02),
    "equidistant": (-0.02, 0.03, -0.01, 0.002),
}


def compressed(pixels, kind, described, stamp=START, frame="camera"):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, quality=90)
    return make("sensor_msgs/CompressedImage", header(stamp, frame), described, np.frombuffer(file.getvalue(), "u1"))


def tiled(rows, channels=1):
    """A 4×8 image of a repeated block."""
    block = np.array(rows, np.uint8)
    return np.tile(block, (4 // len(block), 8 * channels // block.shape[1])).reshape(4, 8, channels)


def planar(chroma, encoding):
    message = image(np.vstack([np.full((4, 8), 137), np.tile(chroma, (2, 4))]).astype(np.uint8), encoding)
    return replace(message, height=4)


ENCODED = [
    image(ORANGE, "rgb8", row_padding=3),
    image(ORANGE[..., ::-1], "bgr8"),
    image(ORANGE[..., ::-1], "8UC3"),
    image(tiled([[220, 120, 40, 255]], 4), "rgba8"),
    image(tiled([[40, 120, 220, 0]], 4), "bgra8"),
    image(ORANGE.astype("<u2") * 256, "rgb16"),
    image((ORANGE.astype("u2") * 256).astype(">u2"), "rgb16"),
    image(tiled([[220, 120], [120, 40]]), "bayer_rggb8"),
    image(tiled([[120, 220], [40, 120]]), "bayer_grbg8"),
    image(tiled([[78, 137, 178, 137]], 2), "yuv422"),
    image(tiled([[137, 78, 137, 178]], 2), "yuv422_yuy2"),
    planar([78, 178], "nv12"),
    planar([178, 78], "nv21"),
    compressed(ORANGE, "JPEG", "rgb8; jpeg compressed bgr8"),
    compressed(ORANGE, "PNG", "png"),
    compressed(ORANGE[..., ::-1].copy(), "PNG", "rgb8; png compressed rgb8"),
]


@pytest.mark.parametrize("message", ENCODED, ids=lambda each: getattr(each, "encoding", None) or each.format)
def test_every_encoding_gives_the_same_colour(message):
    scan = DepthScan(START, "camera", np.ones((4, 8), "f4"), Pinhole(8, 8, 3.5, 1.5))
    colour = ColourDecoder("/color/image_raw").decode(message, scan, aligned=True)
    assert np.abs(colour.pixels.astype(int) - ORANGE[0, 0]).max() <= 2
    assert colour.camera.fx == colour.pixels.shape[1] == 2 * colour.camera.cx + 1


def test_grey_is_read_and_other_images_are_refused():
    assert colour_pixels_of(image(ORANGE[..., 0], "mono8")).shape == (4, 8, 1)
    with pytest.raises(InputError, match="'32FC1' is not read"):
        colour_pixels_of(image(np.ones((4, 8), "f4"), "32FC1"))
    with pytest.raises(InputError, match="not its 8×40 pixels"):
        colour_pixels_of(replace(ENCODED[0], height=40))


@pytest.mark.parametrize(
    ("depth", "colour", "others"),
    [
        ("/c/depth/image_rect_raw", "/c/color/image_raw", "/c/infra1/image_raw /c/color/image_raw/compressed"),
        ("/c/aligned_depth_to_color/image_raw", "/c/color/image_raw/compressed", "/d/color/image_raw"),
        ("/depth/image_raw/compressedDepth", "/rgb/image_raw", "/ir/image_raw /rgb_to_depth/image_raw"),
        ("/c/depth_registered/image_raw", "/c/rgb/image_rect_color", "/c/rgb/image_mono /c/rgb/image_raw"),
        ("/kinect2/qhd/image_depth_rect", "/kinect2/qhd/image_color_rect", "/kinect2/hd/image_color"),
        ("/rgbd/depth_image", "/rgbd/image", ""),
        ("/c/depth/image_raw", "", "/c/ir/image_raw /c/left_ir/image_raw /rear/color/image_raw"),
    ],
)  # fmt: skip
def test_the_colour_topic_is_found_by_drivers_names(depth, colour, others):
    assert choose_colour(depth, [depth, *others.split(), *colour.split()]) == colour


@pytest.fixture(scope="module")
def drive():
    colour = Colour(offset=(0.05, 0.0, 0.0, 0.0, 1.0, 0.0), size=(212, 120), field=62.0, delay=0.012)
    return replace(textured_wall(colour, width=160), skip=2.0, seconds=0.4)


def camera_bag(path, drive, with_tf=True):
    """As a RealSense records it, with JPEG colour that arrives after the next depth image."""
    messages = [("/tf_static", START, tf("base_link", "depth", drive.T_base_sensor))]
    for index in range(drive.count):
        scan = drive.scan(index)
        colour = scan.colour
        jpeg = compressed(colour.pixels, "JPEG", "rgb8; jpeg compressed bgr8", colour.stamp, "color")
        jpeg = replace(jpeg, data=jpeg.data[:300]) if index == 6 else jpeg
        messages += [
            ("/camera/depth/image_rect_raw", scan.stamp, image(scan.depth, "32FC1", scan.stamp, "depth")),
            ("/camera/depth/camera_info", scan.stamp, camera_info(scan.camera, 120, 160, scan.stamp, "depth")),
            ("/camera/color/image_raw/compressed", colour.stamp + 40_000_000, jpeg),
            ("/camera/color/camera_info", colour.stamp, camera_info(colour.camera, 120, 212, colour.stamp, "color")),
        ]
    messages += [("/tf_static", START, tf("depth", "color", colour.T_depth_colour))] * with_tf
    return write_bag(path, messages)


def colours_of(path, *overrides):
    events = open_source(path, load_config(overrides=overrides))
    return [event.scan.colour for event in events if isinstance(event, ReadyScan)]


def test_a_bag_with_a_colour_camera_of_its_own_needs_no_setting(tmp_path, drive, caplog):
    bag = camera_bag(tmp_path / "bag", drive)
    source = open_source(bag, load_config())
    assert source.describe()["colour"] == "/camera/color/image_raw/compressed"
    assert largest_error(track(source), drive) < 0.01
    assert "without its colour" in caplog.text
    delays = [colour and colour.stamp - stamp for colour, stamp in zip(colours_of(bag), drive.stamps, strict=True)]
    assert delays == [12_000_000] * 6 + [None] + [12_000_000] * 5
    assert not any(colours_of(bag, "input.use_colour=false"))


def test_colour_that_tf_does_not_place_is_named_and_left_out(tmp_path, drive, caplog):
    assert colours_of(camera_bag(tmp_path / "bag", drive, with_tf=False)) == [None] * drive.count
    assert caplog.text.count("tf has no transform depth → color") == 1


def test_a_tum_folder_gives_a_coloured_map(tmp_path, lsq):
    drive = replace(textured_wall(width=160), seconds=0.2)
    listings = {"depth": "", "rgb": "# color images\r\n"}
    for index in range(drive.count):
        scan = drive.scan(index)
        for name, pixels, delay in (("depth", (scan.depth * 1000).astype("u2"), 0), ("rgb", scan.colour.pixels, 0.004)):
            Image.fromarray(pixels).save(tmp_path / f"{name}{index}.png")
            listings[name] += f"{scan.stamp * 1e-9 + delay:.6f} {name}{index}.png\r\n"
    for name, text in listings.items():
        (tmp_path / f"{name}.txt").write_text(text)
    (tmp_path / "rgb3.png").unlink()
    (tmp_path / "intrinsics.txt").write_text(f"{scan.camera.fx} {scan.camera.fy} {scan.camera.cx} {scan.camera.cy}")
    assert [bool(colour) for colour in colours_of(tmp_path)] == [True, True, True, False, True, True]
    assert lsq("replay", tmp_path, "-o", tmp_path / "run").code == 0
    assert read_fields(tmp_path / "run/map.ply")["red"].std() > 20
    assert '"name": "Colour"' in (tmp_path / "run/report.html").read_text()


def test_a_clouds_intensities_stay_with_their_points():
    columns = xyz([[1, 0, 0], [0, 0, 0], [np.nan, 0, 0], [2, 0, 0]]) | {"intensity": np.arange(4, dtype="f4")}
    decoder = ScanDecoder(InputConfig())
    assert decoder.cloud(cloud(columns)).intensities.tolist() == [0, 3]
    assert decoder.cloud(cloud(columns | {"reflectivity": np.arange(5, 9, dtype="u2")})).intensities.tolist() == [5, 8]
    assert decoder.cloud(cloud(columns | {"intensity": np.zeros(4, "f4")})).intensities is None


def opencv_map(model, matrix, size):
    cv2 = pytest.importorskip("cv2")
    make_map = cv2.fisheye.initUndistortRectifyMap if model == "equidistant" else cv2.initUndistortRectifyMap
    return np.stack(make_map(matrix, np.array(LENSES[model]), np.eye(3), matrix, size, cv2.CV_32FC1), -1)


@pytest.mark.parametrize("model", LENSES)
@pytest.mark.parametrize(("binning", "roi"), [((0, 0), None), ((2, 2), None), ((2, 1), (20, 10, 100, 120))])
def test_lenses_binning_and_regions_match_opencv(model, binning, roi):
    """OpenCV gives the map of the whole sensor. A binned pixel lies at the mean of those that it joins."""
    info = camera_info(CAMERA, 120, 160)
    left, top, height, width = roi or (0, 0, 120, 160)
    info = replace(info, distortion_model=model, d=np.array(LENSES[model]), binning_x=binning[0], binning_y=binning[1])
    info.roi = make("sensor_msgs/RegionOfInterest", *(roi or (0, 0, 0, 0)), False)
    across, down = np.maximum(binning, 1)
    whole = opencv_map(model, info.k.reshape(3, 3), (160, 120))[top : top + height, left : left + width]
    binned = whole.reshape(height // down, down, width // across, across, 2).mean(axis=(1, 3))
    decoder = ColourDecoder("/color/image_raw")
    decoder.set_camera(info)
    colour = decoder.decode(image(np.zeros(binned.shape[:2], "u1"), "mono8"), None, aligned=False)
    expected = (binned - (left, top) + 0.5) / (across, down) - 0.5
    np.testing.assert_allclose(distorted_pixels(colour.camera, *colour.lens, *binned.shape[:2]), expected, atol=0.01)


@pytest.mark.parametrize("model", LENSES)
def test_a_raw_colour_image_is_undistorted_as_by_opencv(model, rng):
    cv2 = pytest.importorskip("cv2")
    raw = cv2.resize(rng.integers(0, 255, (12, 16), np.uint8), (160, 120), interpolation=cv2.INTER_CUBIC)
    places = opencv_map(model, camera_info(CAMERA, 120, 160).k.reshape(3, 3), (160, 120))
    grey = build_pyramid(raw[..., None], CAMERA, (model, LENSES[model]))[0].grey
    expected = cv2.remap(raw.astype("f4"), places, None, cv2.INTER_LINEAR)
    np.testing.assert_allclose(grey[2:-2, 2:-2], expected[2:-2, 2:-2], atol=1.0)
