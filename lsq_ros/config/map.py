"""Settings of the point map and the occupancy grid."""

from pydantic import Field

from lsq_ros.config.section import Section


class MapConfig(Section):
    """How maps are drawn from the keyframes."""

    voxel_size: float = Field(
        0.0,
        ge=0.0,
        le=100.0,
        description="The point map keeps a point for each cube this wide, in metres; 0 derives it from the sensor.",
    )
    max_points: int = Field(
        2_000_000, ge=1000, le=500_000_000, description="A point map with more points is drawn with larger voxels."
    )
    remove_moved: bool = Field(
        True, description="Leave out points that other keyframes saw through: passers-by, and things since moved."
    )
    resolution: float = Field(0.05, ge=0.001, le=100.0, description="The width of an occupancy cell, in metres.")
    max_cells: int = Field(
        16_000_000, ge=10_000, le=2_000_000_000, description="A grid with more cells is drawn with larger ones."
    )
    max_range: float = Field(
        30.0, gt=0.0, le=1000.0, description="Points further from the sensor, in metres, mark no obstacle."
    )
    min_height: float = Field(
        0.15, ge=-100.0, le=100.0, description="3D points lower than this above the base frame are floor, in metres."
    )
    max_height: float = Field(
        1.5, ge=-100.0, le=100.0, description="3D points higher than this above the base frame are no obstacle."
    )
