"""All variables of a graph: a table that describes them, and one flat array of their values."""

from typing import Any

import numpy as np

from lsq_ros.solver.linear.pointers import at
from lsq_ros.solver.model.keys import ABSENT, KeyIndex, as_keys
from lsq_ros.solver.model.products import all_finite, plain
from lsq_ros.solver.model.table import Table, reserved
from lsq_ros.solver.model.variable import Variable
from lsq_ros.support.arrays import Bools, Floats, Ints, Keys
from lsq_ros.support.errors import InputError
from lsq_ros.support.jit import compiled


class VariableStore(Table):
    """A row for each variable: `key`, `kind` (an index into `kinds`), `dim`, `size`, `place` (in `numbers`),
    `status`, and `linked` (whether a factor has ever used it)."""

    # The lower and upper limit of each of `numbers`, once any is set.
    bounds: Floats | None = None

    def __init__(self) -> None:
        integers = {name: np.empty(0, np.int64) for name in ("kind", "dim", "size", "place", "status")}
        super().__init__(key=np.empty(0, np.uint64), linked=np.empty(0, bool), **integers)
        self.kinds: list[type[Variable]] = []
        self.numbers: Floats = np.empty(0)
        self.used = 0
        self._index = KeyIndex()

    def add(self, kind: type[Variable], keys: Keys, values: Any, status: Any) -> None:
        """Appends variables, or none of them if one is refused."""
        values = checked_values(kind, values, len(keys))
        if kind not in self.kinds:
            self.kinds.append(kind)
        start = len(self)
        end = self.used + values.size
        places = np.arange(self.used, end, kind.size)
        self.append(
            len(keys),
            key=keys,
            kind=self.kinds.index(kind),
            dim=kind.dim,
            size=kind.size,
            place=places,
            status=status,
            linked=False,
        )
        if not self._index.extend(self.key, start):
            distinct, counts = np.unique(self.key, return_counts=True)
            self.remove(np.arange(len(self)) >= start)
            raise InputError(f"variable {distinct[counts > 1][0]} is added twice")
        self.numbers = reserved(self.numbers, end)
        self.numbers[self.used : end] = values.ravel()
        self.used = end

    def remove(self, removed: Bools) -> None:
        """Drops variables; the others close ranks, in order."""
        bounds = None if self.bounds is None else self.padded_bounds()
        self.keep(~removed)
        sizes = self.size
        places = np.cumsum(sizes) - sizes
        self.used = int(sizes.sum())
        kept = np.repeat(self.place - places, sizes) + np.arange(self.used)
        self.numbers = self.numbers[kept]
        self.bounds = None if bounds is None else bounds[kept]
        self.place[:] = places
        self._index.extend(self.key, 0)

    def padded_bounds(self) -> Floats:
        """`bounds` as (used, 2), infinite where none is set."""
        padded = np.tile([-np.inf, np.inf], (self.used, 1))
        if self.bounds is not None:
            padded[: len(self.bounds)] = self.bounds
        return padded

    def lookup(self, keys: Any) -> Ints:
        """The index of each key, or ABSENT."""
        return self._index.find(self.key, as_keys(keys))[0]

    def indices(self, keys: Any) -> Ints:
        """The index of each key; all must be known."""
        keys = as_keys(keys)
        found, absent = self._index.find(self.key, keys)
        if absent:
            raise InputError(f"the graph has no variable {keys[found == ABSENT][0]}")
        return found

    def common_kind(self, indices: Ints) -> type[Variable]:
        """The type of some variables, which must all have the same."""
        kinds = self.kind[indices]
        if len(kinds) > 1 and (kinds != kinds[0]).any():
            raise InputError("these variables are of several types: ask for one type at a time")
        return self.kinds[kinds[0]]

    def __getstate__(self) -> dict[str, Any]:
        return {
            "columns": self.columns(),
            **{name: getattr(self, name) for name in ("kinds", "numbers", "used", "bounds", "_index")},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state.pop("columns"))
        vars(self).update(state)


def checked_values(kind: type[Variable], values: Any, count: int) -> Floats:
    """Values as a (count, size) array."""
    array = np.asarray(values, dtype=np.float64)
    if array.size != count * kind.size or (array.ndim > 1 and array.shape[-1] != kind.size):
        raise InputError(f"{count} {kind.__name__} need values of shape ({count}, {kind.size}), not {array.shape}")
    if not all_finite(array):
        raise InputError(f"the values of {kind.__name__} variables must be finite")
    return plain(array.reshape(count, kind.size))


def checked_bounds(kind: type[Variable], count: int, lower: Any, upper: Any) -> Floats:
    """Lower and upper limits as a (count, size, 2) array."""
    if not kind.is_vector():
        raise InputError(f"only vector variables can have bounds, and {kind.__name__} is a manifold: use a factor")
    shape = (count, kind.size)
    try:
        limits = [np.asarray(limit, np.float64) for limit in (lower, upper)]
        limits = [limit.reshape(shape) if limit.size == count * kind.size else limit for limit in limits]
        bounds = np.stack([np.broadcast_to(limit, shape) for limit in limits], -1)
    except (TypeError, ValueError):
        raise InputError(f"the bounds of {count} {kind.__name__} must be numbers that fit shape {shape}") from None
    if not ((bounds[..., 0] <= bounds[..., 1]) & (bounds[..., 0] < np.inf) & (bounds[..., 1] > -np.inf)).all():
        raise InputError("each lower bound must be at most its upper bound, and a finite value must fit between them")
    return bounds


def gather(numbers: Floats, places: Ints, size: int) -> Floats:
    """The runs of `size` numbers that start at `places`, as rows."""
    rows = np.empty((len(places), size))
    _copy_runs(numbers, places, rows, True)
    return rows


def scatter(numbers: Floats, places: Ints, rows: Floats) -> None:
    """The inverse of `gather`."""
    _copy_runs(numbers, places, rows, False)


def retract(kind: type[Variable], source: Floats, target: Floats, places: Ints, step: Floats, offsets: Ints) -> None:
    """Writes `source ⊞ step` to `target`, for the variables at `places`, whose perturbations start at `offsets`."""
    if kind.retract_in_place is not None:
        kind.retract_in_place(source, target, places, step, offsets)
        return
    if kind.adds_steps and kind.size == kind.dim:
        _add_runs(source, target, places, step, offsets, kind.dim)
        return
    moved = plain(kind.retract(gather(source, places, kind.size), gather(step, offsets, kind.dim)))
    if moved.shape != (len(places), kind.size):
        raise ValueError(f"{kind.__name__}.boxplus gave shape {moved.shape}, not {(len(places), kind.size)}")
    scatter(target, places, moved)


@compiled
def _add_runs(source: Floats, target: Floats, places: Ints, step: Floats, offsets: Ints, size: int) -> None:
    for row in range(len(places)):
        for column in range(size):
            target[places[row] + column] = source[places[row] + column] + step[offsets[row] + column]


@compiled
def _copy_runs(numbers: Floats, places: Ints, rows: Floats, to_rows: bool) -> None:
    size = rows.shape[1]
    for row in range(len(places)):
        run = at(numbers, places[row])
        line = at(rows, row * size)
        source, target = (run, line) if to_rows else (line, run)
        for column in range(size):
            target[column] = source[column]
