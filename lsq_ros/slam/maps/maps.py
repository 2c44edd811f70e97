"""The two maps of one graph. Each costs nothing until it is first asked for."""

from collections.abc import Container
from dataclasses import replace
from functools import partial

import numpy as np

from lsq_ros.config.map import MapConfig
from lsq_ros.slam.maps.changes import ChangedPoints, SceneChanges
from lsq_ros.slam.maps.drawing import MapRenderer, PosedKeyframes
from lsq_ros.slam.maps.occupancy import GridCanvas, OccupancyGrid
from lsq_ros.slam.maps.voxels import VoxelCanvas
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Floats

# Metres: a few times each sensor's range noise.
_VOXEL_SIZES = {"lidar3d": 0.2, "laser2d": 0.05, "depth": 0.02, "pixels": 0.02}
_CHANNELS = {"rgb": 3, "intensity": 1}


def _with_appearance(placed: PosedKeyframes, key: int) -> Floats:
    """A keyframe's points, with a column for each channel that the map keeps."""
    points = placed.points(key)
    appearance = placed.appearance(key)
    shape = (len(points), _CHANNELS[placed.appearance_field])
    if appearance is None or appearance.shape != shape:
        appearance = np.full(shape, np.nan, np.float32)
    return np.hstack([points, appearance])


class Maps:
    """Remembers what it has drawn, so that a map costs little more than what changed since the last."""

    def __init__(self) -> None:
        self._config: MapConfig | None = None
        self._voxels: MapRenderer[VoxelCanvas] | None = None
        self._channels = 0
        self._changes = SceneChanges()
        self._grid: MapRenderer[GridCanvas] | None = None

    def points(self, placed: PosedKeyframes, config: MapConfig) -> Floats:
        """(n, 3) points in the map frame."""
        return self._voxel_canvas(placed, config).points() if placed.keyframes else np.zeros((0, 3), np.float32)

    def appearance(self, placed: PosedKeyframes, config: MapConfig) -> Floats | None:
        """The (n, 3) colours or (n, 1) intensities of `points`, NaN where unknown; None if no keyframe has any."""
        has_any = placed.keyframes and placed.appearance_field in _CHANNELS
        return self._voxel_canvas(placed, config).appearance() if has_any else None

    def _voxel_canvas(self, placed: PosedKeyframes, config: MapConfig) -> VoxelCanvas:
        self._adopt(config)
        channels = _CHANNELS.get(placed.appearance_field, 0)
        if self._voxels is None or channels != self._channels:
            self._channels = channels
            size = config.voxel_size or _VOXEL_SIZES[placed.keyframes[0].sensor]
            blank = partial(VoxelCanvas, max_points=config.max_points, channels=channels)
            self._voxels = MapRenderer(blank, size, "map.max_points")
        shaded = replace(placed, points=partial(_with_appearance, placed)) if channels else placed
        return self._voxels.refresh(shaded, self._changed_points(placed, config))

    def occupancy(self, placed: PosedKeyframes, config: MapConfig) -> OccupancyGrid:
        """An empty map is one unknown cell."""
        self._adopt(config)
        if self._grid is None:
            self._grid = MapRenderer(lambda size: GridCanvas(size, config), config.resolution, "map.max_cells")
        return self._grid.refresh(placed, self._changed_points(placed, config)).grid()

    def erase(self, keys: Container[int]) -> None:
        """Takes keyframes out of both maps. Call it before their points are deleted."""
        for renderer in (self._voxels, self._grid):
            if renderer:
                renderer.erase(keys)

    def _changed_points(self, placed: PosedKeyframes, config: MapConfig) -> dict[Keyframe, ChangedPoints]:
        if not (config.remove_moved and placed.keyframes):
            return {}
        return self._changes.refresh(placed.keyframes, placed.poses, placed.points)

    def _adopt(self, config: MapConfig) -> None:
        if config != self._config:
            self._config = config
            self._voxels = None
            self._grid = None
