"""map_server files, read as nav2 reads them."""

import numpy as np
import pytest
from PIL import Image

from lsq_ros.io.maps import write_occupancy_grid
from lsq_ros.io.static_maps import read_static_map
from lsq_ros.slam.maps import OccupancyGrid
from lsq_ros.support.errors import InputError

CELLS = np.random.default_rng(0).choice(np.array([-1, 0, 100], np.int8), (20, 30))
SHADES = np.select([CELLS == 0, CELLS == 100], [254, 0], 128).astype(np.uint8)[::-1]
OPAQUE = np.full_like(SHADES, 255)
YAML = "image: map.png\nresolution: 0.1\norigin: [1, 2, 0]\noccupied_thresh: 0.65\nfree_thresh: 0.25\n"


def written(folder, text=YAML, pixels=SHADES, encoding="utf-8"):
    Image.fromarray(pixels).save(folder / "map.png")
    (folder / "map.yaml").write_text(text, encoding)
    return folder / "map.yaml"


def test_our_own_grid_is_read_back(tmp_path):
    write_occupancy_grid(tmp_path / "map.yaml", OccupancyGrid(CELLS, 0.05, (-3.0, 4.0)))
    grid = read_static_map(tmp_path / "map.yaml").grid
    assert np.array_equal(grid.cells, CELLS)
    assert (grid.resolution, grid.origin) == (0.05, (-3.0, 4.0))


@pytest.mark.parametrize(
    ("line", "pixels"),
    [
        ("negate: 0", SHADES),
        ("negate: 1", 255 - SHADES),
        ("negate: True", 255 - SHADES),
        ("", SHADES.astype(np.uint16) * 257),
        ("", np.dstack([SHADES] * 3)),
        ("", np.dstack([SHADES] * 3 + [OPAQUE])),
        ("mode: Scale", np.dstack([np.where(SHADES == 128, 0, SHADES), np.where(SHADES == 128, 0, OPAQUE)])),
        ("mode: raw\nnegate: 1", CELLS[::-1].view(np.uint8)),
    ],
)
def test_every_mode_and_kind_of_image_gives_the_same_cells(tmp_path, line, pixels):
    assert np.array_equal(read_static_map(written(tmp_path, YAML + line, pixels)).grid.cells, CELLS)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_is_read(tmp_path, encoding):
    path = written(tmp_path, YAML.replace(": ", ":\t").replace("0.1", "1e-1").replace("\n", "\r\n"), SHADES, encoding)
    assert read_static_map(path).grid.resolution == 0.1


def test_the_yaw_turns_the_grid_about_its_origin(tmp_path):
    straight = read_static_map(written(tmp_path)).points[:, :2] - [1, 2]
    turned = read_static_map(written(tmp_path, YAML.replace("2, 0]", f"2, {np.pi / 2}]")))
    assert np.allclose(turned.points[:, :2] - [1, 2], straight[:, ::-1] * [-1, 1])
    assert np.array_equal(turned.occupancy(None).cells, np.rot90(CELLS, -1))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (YAML.replace("map.png", "other.png"), "does not exist"),
        (YAML.replace("map.png", "map.yaml"), "not a PGM"),
        (YAML.replace("0.1", "-1"), "resolution must be"),
        (YAML.replace("0.1", "[1]"), "plain value"),
        (YAML.replace("[1, 2, 0]", "[1, 2]"), "origin must be"),
        (YAML.replace("0.65", "1.0"), "too few"),
        (YAML + "mode: fancy", "mode must be"),
        (YAML + "a: [", "not valid YAML"),
        ("frontend:\n  voxel_size: 1", "no image or resolution or origin"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_static_map(written(tmp_path, text))


def test_an_image_outside_the_map_folder_is_refused(tmp_path):
    written(tmp_path)
    (tmp_path / "maps").mkdir()
    path = written(tmp_path / "maps", YAML.replace("map.png", "../map.png"))
    with pytest.raises(InputError, match="outside"):
        read_static_map(path, tmp_path / "maps")
