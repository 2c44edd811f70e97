"""Maps that follow the optimised graph: a point cloud and an occupancy grid."""

from lsq_ros.slam.maps.drawing import PosedKeyframes
from lsq_ros.slam.maps.maps import Maps
from lsq_ros.slam.maps.occupancy import FREE, OCCUPIED, UNKNOWN, OccupancyGrid

__all__ = ["FREE", "OCCUPIED", "UNKNOWN", "Maps", "OccupancyGrid", "PosedKeyframes"]
