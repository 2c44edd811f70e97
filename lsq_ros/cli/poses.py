"""Poses as they are typed on a command line."""

import re

import numpy as np

from lsq_ros.geometry import se2
from lsq_ros.io.messages.observations import matrix_of
from lsq_ros.support.arrays import Floats
from lsq_ros.support.errors import InputError


def read_pose(text: str, option: str) -> Floats:
    """The 4×4 pose of "x y heading" or "x y z qx qy qz qw". An error names the `option`."""
    try:
        values = np.array(re.split(r"[\s,;]+", text.strip(" []()")), float)
        return se2.to_matrix(values) if len(values) == 3 and np.abs(values).max() < 1e9 else matrix_of(values)
    except ValueError:
        raise InputError(f'{option} {text!r} is neither "x y heading" (radians) nor "x y z qx qy qz qw".') from None
