"""The height of a robot's base above the floor, as tf gives it."""

from lsq_ros.geometry.transform_buffer import TransformBuffer

_FLOOR_FRAME = "base_footprint"


def base_height(transforms: TransformBuffer, base: str, stamp: int) -> float:
    """Metres from base_footprint up to the frame `base`; 0 if tf has no such frame.

    The footprint may be the base's parent or its child, and has the same prefix: a/base_footprint for a/base_link.
    """
    prefix, slash, _ = base.rpartition("/")
    T_floor_base = transforms.lookup(f"{prefix}{slash}{_FLOOR_FRAME}", base, stamp, rigid=True)
    return 0.0 if T_floor_base is None else float(T_floor_base[2, 3])
