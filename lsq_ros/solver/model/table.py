"""Arrays that grow at constant cost a row."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lsq_ros.support.arrays import Bools


def reserved(array: NDArray[Any], length: int, fill: Any = 0) -> NDArray[Any]:
    """The array itself if it has `length` rows, or else a copy with room to spare."""
    if length <= len(array):
        return array
    larger = np.zeros((max(length, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    if fill:
        larger[len(array) :] = fill
    return larger


class Table:
    """Named columns of equal length. Each is an attribute: a view that the next `append` may replace."""

    def __init__(self, **empty_columns: NDArray[Any]) -> None:
        self._storage = empty_columns
        self.set_length(0)

    def __len__(self) -> int:
        return self._length

    def __getattr__(self, name: str) -> NDArray[Any]:
        raise AttributeError(name)

    def append(self, count: int, **columns: Any) -> None:
        """Adds `count` rows; a value for a column is broadcast over them."""
        end = self._length + count
        rows = slice(self._length, end)
        used = slice(end)
        exposed = {}
        for name, column in self._storage.items():
            if end > len(column):
                column = self._storage[name] = reserved(column, end)
            column[rows] = columns[name]
            exposed[name] = column[used]
        vars(self).update(exposed, _length=end)

    def keep(self, kept: Bools) -> None:
        """Drops the other rows."""
        self._storage = {name: column[: self._length][kept] for name, column in self._storage.items()}
        self.set_length(int(kept.sum()))

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every column by name."""
        return {name: column[: self._length] for name, column in self._storage.items()}

    def set_length(self, length: int) -> None:
        """Hides the rows from `length` on, or shows hidden ones again. They last until the next `append` or `keep`."""
        self._length = length
        used = slice(length)
        attributes = vars(self)
        for name, column in self._storage.items():
            attributes[name] = column[used]

    def __getstate__(self) -> dict[str, NDArray[Any]]:
        return self.columns()

    def __setstate__(self, columns: dict[str, NDArray[Any]]) -> None:
        self._storage = columns
        self.set_length(len(next(iter(columns.values()))))
