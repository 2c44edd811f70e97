"""Names for the array types used in annotations, and identity matrices."""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Keys = NDArray[np.uint64]
# A float array, or the solver's dual numbers standing in for one.
Differentiable = Any

_eye = cache(np.eye)


def identity(size: int) -> Floats:
    """As `np.eye(size)` in a fifth of the time, for the small matrices of which a scan needs dozens."""
    return _eye(size).copy()
