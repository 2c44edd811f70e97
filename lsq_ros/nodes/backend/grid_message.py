"""The occupancy grid as nav2 wants it."""

from collections.abc import Iterable

import numpy as np
from nav_msgs import msg
from std_msgs.msg import Header

from lsq_ros.nodes.common.conversions import packed
from lsq_ros.slam.maps import OccupancyGrid
from lsq_ros.slam.maps.occupancy import UNKNOWN
from lsq_ros.support.arrays import Floats


def with_margin(grid: OccupancyGrid, positions: Iterable[Floats], margin: float, max_cells: int) -> OccupancyGrid:
    """Adds unknown cells until the grid reaches `margin` metres beyond each (x, y) position in the map frame.

    nav2 cannot plan for a robot outside the grid, which is where a forward-facing sensor leaves it. A position that
    would take the grid beyond `max_cells` is passed over.
    """
    for position in positions:
        size = np.array(grid.cells.shape[::-1])
        offset = position - grid.origin
        before = np.ceil((margin - offset) / grid.resolution).clip(0)
        after = np.ceil((offset + margin) / grid.resolution - size).clip(0)
        if (before.any() or after.any()) and np.prod(before + size + after) <= max_cells:
            widths = np.column_stack([before, after]).astype(int)[::-1]
            x, y = grid.origin - before * grid.resolution
            cells = np.pad(grid.cells, widths, constant_values=UNKNOWN)
            grid = OccupancyGrid(cells, grid.resolution, (float(x), float(y)))
    return grid


def to_occupancy_grid(header: Header, grid: OccupancyGrid) -> msg.OccupancyGrid:
    message = msg.OccupancyGrid(header=header)
    info = message.info
    info.map_load_time = header.stamp
    info.resolution = float(grid.resolution)
    info.height, info.width = grid.cells.shape
    info.origin.position.x, info.origin.position.y = map(float, grid.origin)
    message.data = packed(grid.cells, "b")
    return message
