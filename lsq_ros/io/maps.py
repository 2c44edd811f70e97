"""Occupancy grids as nav2's map_server reads them: a YAML file and the PGM image that it names."""

from pathlib import Path

import numpy as np
import yaml

from lsq_ros.slam.maps import FREE, OCCUPIED, OccupancyGrid
from lsq_ros.support.atomic import write_atomically

# The server takes (255 - shade) / 255 as a probability. Unknown's is 0.19608, which must lie between the thresholds.
_OCCUPIED_SHADE = 0
_UNKNOWN_SHADE = 205
_FREE_SHADE = 254
_OCCUPIED_THRESHOLD = 0.65
_FREE_THRESHOLD = 0.196


def write_occupancy_grid(path: str | Path, grid: OccupancyGrid) -> None:
    """Writes `path`, such as map.yaml, and its image beside it."""
    image = Path(path).with_suffix(".pgm")
    description = Path(path)
    if description == image:
        description = image.with_suffix(".yaml")
    shades = np.full(grid.cells.shape, _UNKNOWN_SHADE, np.uint8)
    shades[grid.cells == FREE] = _FREE_SHADE
    shades[grid.cells == OCCUPIED] = _OCCUPIED_SHADE
    fields = {
        "image": image.name,
        "mode": "trinary",
        "resolution": float(grid.resolution),
        "origin": [round(grid.origin[0], 9), round(grid.origin[1], 9), 0.0],
        "negate": 0,
        "occupied_thresh": _OCCUPIED_THRESHOLD,
        "free_thresh": _FREE_THRESHOLD,
    }
    with write_atomically(description) as text, write_atomically(image, "wb") as pixels:
        pixels.write(f"P5\n{grid.cells.shape[1]} {len(grid.cells)}\n255\n".encode())
        pixels.write(shades[::-1].tobytes())  # An image's first row is its top.
        yaml.safe_dump(fields, text, sort_keys=False, default_flow_style=None, allow_unicode=True)
