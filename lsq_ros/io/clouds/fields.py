"""What the readers of cloud files share."""

from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from lsq_ros.io import limits
from lsq_ros.support.errors import InputError

Fields = dict[str, NDArray[Any]]

MAX_HEADER_BYTES = 1 << 16


def damaged(path: str | Path, reason: str) -> InputError:
    """The error for a file that is not what its suffix says."""
    return InputError(f"{path} is damaged or is not a {Path(path).suffix} cloud: {reason}. Export it again.")


def check_count(path: str | Path, count: int | None, most: int) -> int:
    """A header's number of points, checked before memory is taken for it. The file has room for `most`."""
    if count is None:
        raise damaged(path, "no header gives its number of points")
    limits.check_limit(count, limits.MAX_CLOUD_POINTS, "points", path)
    if not 0 <= count <= most:
        raise damaged(path, f"it is too short for the {count} points that its header declares")
    return count


def incomplete(path: str | Path, count: int) -> InputError:
    """The error for a file with another number of points than its header gives."""
    return damaged(path, f"it does not hold the {count} points that its header declares")
