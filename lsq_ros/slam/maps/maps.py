"""The two maps of one graph. Each costs nothing until it is first asked for."""

import numpy as np

from lsq_ros.config.map import MapConfig
from lsq_ros.slam.maps.drawing import MapRenderer, PosedKeyframes
from lsq_ros.slam.maps.occupancy import GridCanvas, OccupancyGrid
from lsq_ros.slam.maps.voxels import VoxelCanvas
from lsq_ros.support.arrays import Floats

# Metres: a few times each sensor's range noise.
_VOXEL_SIZES = {"lidar3d": 0.2, "laser2d": 0.05, "depth": 0.02, "pixels": 0.02}


class Maps:
    """Remembers what it has drawn, so that a map costs little more than what changed since the last."""

    def __init__(self) -> None:
        self._config: MapConfig | None = None
        self._voxels: MapRenderer[VoxelCanvas] | None = None
        self._grid: MapRenderer[GridCanvas] | None = None

    def points(self, placed: PosedKeyframes, config: MapConfig) -> Floats:
        """(n, 3) points in the map frame."""
        self._adopt(config)
        if not placed.keyframes:
            return np.zeros((0, 3), np.float32)
        if self._voxels is None:
            size = config.voxel_size or _VOXEL_SIZES[placed.keyframes[0].sensor]
            self._voxels = MapRenderer(lambda size: VoxelCanvas(size, config.max_points), size, "map.max_points")
        return self._voxels.refresh(placed).points()

    def occupancy(self, placed: PosedKeyframes, config: MapConfig) -> OccupancyGrid:
        """An empty map is one unknown cell."""
        self._adopt(config)
        if self._grid is None:
            self._grid = MapRenderer(lambda size: GridCanvas(size, config), config.resolution, "map.max_cells")
        return self._grid.refresh(placed).grid()

    def _adopt(self, config: MapConfig) -> None:
        if config != self._config:
            self._config = config
            self._voxels = None
            self._grid = None
