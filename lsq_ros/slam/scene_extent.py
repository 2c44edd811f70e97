"""How far a keyframe sees, and where it looks. Loop closure and maps derive their lengths from this."""

import numpy as np

from lsq_ros.registration.downsampling import spread_indices
from lsq_ros.slam.records import Keyframe
from lsq_ros.support.arrays import Floats

# Metres. With a smaller scale, the tolerances derived from it would fall below the sensor's noise.
MIN_SCENE_SCALE = {"laser2d": 3.0, "lidar3d": 4.0, "depth": 1.0}
# Enough for a quartile and a mean.
_SAMPLED_POINTS = 500


def scene_extent(keyframe: Keyframe, points: Floats) -> tuple[float, Floats]:
    """The scene scale and the view centre of a keyframe's (n, 3) points, of which there must be some.

    The scale is the range in metres that holds three quarters of them. The centre is (3,), in the base frame.
    """
    origin = keyframe.T_base_sensor[:3, 3]
    rays = points[spread_indices(len(points), _SAMPLED_POINTS)] - origin
    if keyframe.sensor == "laser2d":
        rays[:, 2] = 0.0
    ranges = np.linalg.norm(rays, axis=1)
    scene_scale = max(float(np.sort(ranges)[len(ranges) * 3 // 4]), MIN_SCENE_SCALE[keyframe.sensor])
    return scene_scale, origin + (rays * (scene_scale / np.maximum(ranges, scene_scale))[:, None]).mean(axis=0)
