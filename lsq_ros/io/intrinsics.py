"""A camera's intrinsics as a user gives them: four numbers, or a file."""

import os
import re

from lsq_ros.geometry.camera import Pinhole
from lsq_ros.io.tables import read_table
from lsq_ros.support.errors import InputError


def read_intrinsics(given: str) -> Pinhole:
    """Reads "fx fy cx cy", or a file with those or with the camera's 3×3, 3×4 or 4×4 matrix."""
    if os.path.exists(os.path.expanduser(given)):
        values = read_table(given).values.ravel().tolist()
        if len(values) in (9, 12, 16):
            row = 3 if len(values) == 9 else 4
            if values[row] != 0 or values[2 * row] != 0:
                raise InputError(f"{given} is no camera matrix: its rows must be fx 0 cx, 0 fy cy and 0 0 1.")
            values = [values[0], values[row + 1], values[2], values[row + 2]]
    else:
        try:
            values = [float(word) for word in re.split(r"[\s,;]+", given.strip(" []()"))]
        except ValueError:
            values = []
    if len(values) != 4:
        raise InputError(f'The intrinsics {given!r} are neither "fx fy cx cy" nor a file with those or a 3×3 matrix.')
    return checked_pinhole(values, given)


def checked_pinhole(values: list[float], where: object) -> Pinhole:
    """The camera of fx, fy, cx, cy."""
    fx, fy, cx, cy = map(float, values)
    if not (1 <= fx < 1e7 and 1 <= fy < 1e7 and abs(cx) + abs(cy) < 1e7):
        raise InputError(
            f"{where} has fx fy cx cy = {fx:g} {fy:g} {cx:g} {cy:g}, which is no calibration in pixels. "
            'Calibrate the camera, or set input.intrinsics to "fx fy cx cy".'
        )
    return Pinhole(fx, fy, cx, cy)
