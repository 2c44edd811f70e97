"""The presets, as changes to the defaults. `python -m lsq_ros.config.reference` writes config/*.yaml from them."""

from lsq_ros.config.settings import Value

SENSORS = ("lidar3d", "laser2d", "depth")

PRESETS: dict[str, dict[str, Value]] = {
    "lidar3d": {
        "ros.sensor": "lidar3d",
    },
    "laser2d": {
        "ros.sensor": "laser2d",
    },
    "depth": {
        "ros.sensor": "depth",
    },
    "embedded": {
        "ros.preset": "embedded",
        "threads": 1,
        "frontend.max_points": 1200,
        "backend.cache_megabytes": 16,
        "map.max_points": 300_000,
        "map.max_cells": 4_000_000,
        "ros.single_process": True,
        "ros.outbox_megabytes": 24.0,
        "ros.map_period": 5.0,
    },
}

PURPOSES = {
    "lidar3d": "A 3D lidar (PointCloud2).",
    "laser2d": "A planar laser (LaserScan).",
    "depth": "A depth camera (Image and CameraInfo).",
    "embedded": "A Jetson or a Raspberry Pi. It goes on top of the sensor's preset.",
}
