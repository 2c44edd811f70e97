"""What points look like: (n, 3) float32 red, green and blue from 0 to 255, or (n, 1) intensities. NaN is unknown."""

import numpy as np
from numpy.typing import NDArray

from lsq_ros.support.arrays import Floats

COLOUR_CHANNELS = 3
_UNKNOWN_GREY = 128


def to_bytes(colours: Floats) -> NDArray[np.uint8]:
    """(n, 3) colours as bytes; grey where they are unknown."""
    return np.rint(np.nan_to_num(colours, nan=_UNKNOWN_GREY).clip(0, 255)).astype(np.uint8)


def packed(appearance: Floats) -> Floats:
    """Four bytes for each point, as (n,) float32: an intensity, or PCL's `rgb`, which is all zero if unknown."""
    if appearance.shape[1] != COLOUR_CHANNELS:
        return appearance[:, 0].astype("<f4")
    # An alpha of 1 tells black from unknown. With 255, reds from 128 up would be NaN as floats.
    blue_green_red_alpha = np.ones((len(appearance), 4), np.uint8)
    blue_green_red_alpha[:, 2::-1] = to_bytes(appearance)
    blue_green_red_alpha[np.isnan(appearance[:, 0])] = 0
    return blue_green_red_alpha.view("<f4")[:, 0]


def unpacked(name: str, values: Floats) -> Floats:
    """The inverse of `packed`, for the (n,) values of the field that `field_name` names."""
    if name == "intensity":
        return values.astype(np.float32)[:, None]
    words = np.ascontiguousarray(values, values.dtype.newbyteorder("<")).view("<u4")
    colours = words.view(np.uint8).reshape(-1, 4)[:, 2::-1].astype(np.float32)
    colours[words == 0] = np.nan
    return colours


def field_name(appearance: Floats) -> str:
    """What point clouds call it."""
    return "rgb" if appearance.shape[1] == COLOUR_CHANNELS else "intensity"
