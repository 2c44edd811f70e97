"""What dual numbers and traced numbers share: they behave as a NumPy array does, views and assignment included."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

from lsq_ros.solver.model.autodiff import functions
from lsq_ros.solver.model.autodiff.rules import COMPOSITES, PARTIALS, STEP_FUNCTIONS

_WAYS_OUT = "write it with other functions, define linearize(), or set `numeric_jacobians = True` on the factor"
# Functions that only move the elements of their first argument about, so that NumPy can apply them to the cells.
_REARRANGING = {np.reshape, np.ravel, np.transpose, np.swapaxes, np.moveaxis, np.rollaxis, np.squeeze, np.expand_dims}
_REARRANGING |= {np.broadcast_to, np.tile, np.repeat, np.roll, np.flip, np.fliplr, np.flipud, np.diagonal, np.copy}
_REARRANGING |= {np.take, np.take_along_axis, np.delete, np.atleast_1d, np.atleast_2d, np.atleast_3d}
_REARRANGING |= {np.split, np.array_split, np.hsplit, np.vsplit, np.dsplit}
_REARRANGING |= {getattr(np, name) for name in ("matrix_transpose", "unstack") if hasattr(np, name)}
# The same for a list of arrays.
_JOINING = {np.concatenate, np.stack, np.hstack, np.vstack, np.dstack, np.column_stack, np.block}


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *arguments, **keywords: function(self, *arguments, **keywords)


class ActiveArray(NDArrayOperatorsMixin):
    """An array whose elements carry derivatives. `cells` has its shape, and one opaque item for each element.

    A value and its derivatives share a cell, so whatever aliases or overwrites one does the same to the other.
    """

    cells: NDArray[Any]
    dtype = np.dtype(np.float64)

    def like(self, cells: Any) -> Any:
        """An array of this kind around other cells."""
        raise NotImplementedError

    def constant_cells(self, values: NDArray[Any]) -> NDArray[Any]:
        """Cells for plain numbers."""
        raise NotImplementedError

    def apply(self, ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
        """An elementwise function of `PARTIALS` or `STEP_FUNCTIONS`."""
        raise NotImplementedError

    def where(self, condition: Any, if_true: Any, if_false: Any) -> Any:
        """`np.where`."""
        raise NotImplementedError

    def cells_of(self, operand: Any) -> NDArray[Any]:
        """The cells of an active array, a plain one, or a list of either."""
        if isinstance(operand, list | tuple) and len(operand):
            return np.stack([self.cells_of(item) for item in operand])
        return operand.cells if isinstance(operand, ActiveArray) else self.constant_cells(np.asarray(operand, float))

    def sum_first_axis(self) -> Any:
        """`sum(axis=0)`."""
        return functions.fold(np.add, self)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    @property
    def ndim(self) -> int:
        return self.cells.ndim

    @property
    def size(self) -> int:
        return self.cells.size

    @property
    def T(self) -> Any:
        return self.like(self.cells.T)

    @property
    def mT(self) -> Any:
        return self.like(self.cells.swapaxes(-1, -2))

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        # One element is copied, since a NumPy scalar is no view.
        cells = self.cells[index]
        return self.like(cells if isinstance(cells, np.ndarray) else np.array(cells).copy())

    def __setitem__(self, index: Any, operand: Any) -> None:
        self.cells[index] = self.cells_of(operand)

    def reshape(self, *shape: Any, **keywords: Any) -> Any:
        return self.like(self.cells.reshape(*shape, **keywords))

    def transpose(self, *axes: Any) -> Any:
        return self.like(self.cells.transpose(*axes))

    def flatten(self) -> Any:
        return self.like(self.cells.flatten())

    def copy(self) -> Any:
        return self.like(self.cells.copy())

    __copy__ = copy

    def fill(self, operand: Any) -> None:
        self[...] = operand

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if np.dtype(dtype) != np.float64:
            raise TypeError(f"cannot differentiate a conversion to {np.dtype(dtype)}: {_WAYS_OUT}")
        return self.copy() if copy else self

    sum = _method(np.sum)
    mean = _method(np.mean)
    prod = _method(np.prod)
    max = _method(np.max)
    min = _method(np.min)
    var = _method(np.var)
    std = _method(np.std)
    any = _method(np.any)
    all = _method(np.all)
    cumsum = _method(np.cumsum)
    clip = _method(np.clip)
    round = _method(np.round)
    dot = _method(np.dot)
    trace = _method(np.trace)
    diagonal = _method(np.diagonal)
    swapaxes = _method(np.swapaxes)
    squeeze = _method(np.squeeze)
    ravel = _method(np.ravel)
    repeat = _method(np.repeat)
    take = _method(np.take)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError(
            "a plain array or float would lose the derivatives: build the error with np.stack or np.concatenate, "
            "fill in an array from np.zeros_like(value, shape=...), or set `numeric_jacobians = True` on the factor"
        )

    __float__ = __int__ = __array__

    def __bool__(self) -> bool:
        raise TypeError(f"cannot differentiate a branch on this value: use np.where, or {_WAYS_OUT}")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None, **keywords: Any) -> Any:
        if out is not None and not isinstance(out[0], ActiveArray):
            raise TypeError(f"cannot differentiate np.{ufunc.__name__} into a plain array: write x = x + y, not x += y")
        if method == "reduce":
            result = functions.reduce(ufunc, *operands, **{"axis": 0, **keywords})
        elif method != "__call__" or keywords:
            raise _unsupported(f"{ufunc.__name__}.{method}" if not keywords else f"{ufunc.__name__} with {[*keywords]}")
        elif ufunc in PARTIALS or ufunc in STEP_FUNCTIONS:
            result = self.apply(ufunc, operands)
        elif composite := COMPOSITES.get(ufunc) or functions.FUNCTIONS.get(ufunc):
            result = composite(*(each if isinstance(each, ActiveArray) else np.asarray(each) for each in operands))
        else:
            raise _unsupported(ufunc.__name__)
        if out is None or not out[0].ndim:  # One element is a scalar to NumPy, and `+=` only rebinds its name.
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if keywords.get("out") is not None:
            raise _unsupported(f"{function.__name__} with `out`")
        if function in _REARRANGING:
            moved = function(self.cells_of(arguments[0]), *arguments[1:], **keywords)
            return [*map(self.like, moved)] if isinstance(moved, list | tuple) else self.like(np.asarray(moved))
        if function in _JOINING:
            parts = self._nested_cells(arguments[0]) if function is np.block else [*map(self.cells_of, arguments[0])]
            return self.like(function(parts, *arguments[1:], **keywords))
        if function is np.where:
            return self.where(*arguments)
        if function not in functions.FUNCTIONS:
            raise _unsupported(function.__name__)
        return functions.FUNCTIONS[function](*arguments, **keywords)

    def _nested_cells(self, blocks: Any) -> Any:
        return [*map(self._nested_cells, blocks)] if isinstance(blocks, list) else self.cells_of(blocks)


def _unsupported(name: str) -> TypeError:
    return TypeError(f"cannot differentiate np.{name}: {_WAYS_OUT}")
