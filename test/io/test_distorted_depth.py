"""Depth images through a lens that their CameraInfo describes."""

import lzma

import numpy as np
import pytest
from bag_writer import camera_info, image
from scipy.optimize import fixed_point

from lsq_ros.config.input import InputConfig
from lsq_ros.geometry.camera import Pinhole
from lsq_ros.geometry.distortion import distort
from lsq_ros.io.messages import ScanDecoder
from lsq_ros.support.errors import InputError

CAMERA = Pinhole(150.0, 152.0, 79.5, 59.5)
# Each model's coefficients, and where OpenCV 5.1 shows the point (0.5, -0.3).
LENSES = {
    "plumb_bob": ([-0.28, 0.07, 0.002, -0.001, 0.01], [0.45520252, -0.272645512]),
    "rational_polynomial": ([0.5, -0.1, 0.002, -0.001, 0.01, 0.8, 0.05, -0.02], [0.452294752, -0.270900851]),
    "equidistant": ([-0.02, 0.03, -0.01, 0.002], [0.451106899, -0.27066414]),
}
RAYS = CAMERA.unproject(np.stack(np.meshgrid(np.arange(160.0), np.arange(120.0)), -1), np.ones((120, 160)))[..., :2]


def slanted_wall(rays):
    return (2 / (1 + rays @ [0.6, 0.3])).astype("f4")


def decoded(depth, model, coefficients, **settings):
    info = camera_info(CAMERA, 120, 160)
    info.distortion_model = model
    info.d = np.array(coefficients)
    info.p = np.array([130.0, 0, 80, 0, 0, 130, 60, 0, 0, 0, 1, 0])
    decoder = ScanDecoder(InputConfig(**settings))
    decoder.set_camera(info)
    return decoder.depth(image(depth, "32FC1"))


@pytest.mark.parametrize("model", LENSES)
def test_a_raw_image_becomes_a_pinholes(model):
    coefficients, by_opencv = LENSES[model]
    np.testing.assert_allclose(distort(np.array([0.5, -0.3]), model, coefficients), by_opencv, atol=1e-9)
    rays = fixed_point(lambda rays: rays + RAYS - distort(rays, model, coefficients), RAYS, method="iteration")
    scan = decoded(slanted_wall(rays), model, coefficients, topic="/correct/depth/image_raw")
    assert scan.camera == CAMERA and np.abs(slanted_wall(rays) / slanted_wall(RAYS) - 1).max() > 0.05
    np.testing.assert_allclose(scan.depth, slanted_wall(RAYS), rtol=0.01)


@pytest.mark.parametrize("settings", [{"topic": "/depth/image_rect_raw"}, {"depth_images": "rectified"}])
def test_a_rectified_image_is_left_alone(settings):
    scan = decoded(slanted_wall(RAYS), "plumb_bob", LENSES["plumb_bob"][0], **settings)
    assert scan.camera.fx == 130 and np.array_equal(scan.depth, slanted_wall(RAYS))


def test_pixels_that_the_lens_does_not_show_are_empty_and_an_unknown_lens_is_named():
    for k1 in (0.5, -1.5):  # Beyond the image, and beyond where the polynomial folds back.
        depth = decoded(slanted_wall(RAYS), "plumb_bob", [k1, 0, 0, 0, 0]).depth
        assert depth[0, 0] == 0 and depth[60, 80] > 0
    with pytest.raises(InputError, match="'double_sphere' .* is not supported"):
        decoded(slanted_wall(RAYS), "double_sphere", [0.1, 0.5])


@pytest.mark.slow
def test_real_depth_through_a_barrel_lens(data, lsq, tmp_path):
    (tmp_path / "bag.mcap").write_bytes(lzma.decompress((data / "failing/distorted_depth.mcap.xz").read_bytes()))
    assert lsq("replay", tmp_path / "bag.mcap", "-o", tmp_path / "run").code == 0
    truth = data / "depth/seven_scenes/groundtruth.txt"
    scores = lsq("eval", tmp_path / "run", "--truth", truth, "--offset", 1_699_999_999, "--json").json
    assert scores["ate"]["rmse"] < 0.037
