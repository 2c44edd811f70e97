"""Dual numbers: each element is its value and its derivatives."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lsq_ros.solver.model.autodiff.array import ActiveArray
from lsq_ros.solver.model.autodiff.rules import PARTIALS, STEP_FUNCTIONS
from lsq_ros.support.arrays import Floats


class Dual(ActiveArray):
    """An array that carries its derivatives, on one extra last axis, through NumPy's functions."""

    def __init__(self, value: Floats, derivative: Any) -> None:
        numbers = np.empty((*np.shape(value), 1 + derivative.shape[-1]))
        numbers[..., 0] = value
        numbers[..., 1:] = derivative
        self.cells = _as_cells(numbers)

    @property
    def value(self) -> Floats:
        """The plain numbers."""
        return self._numbers()[..., 0]

    @property
    def derivative(self) -> Floats:
        """Their derivatives, of shape (*shape, dim)."""
        return self._numbers()[..., 1:]

    def _numbers(self) -> Floats:
        return self.cells[..., None].view(np.float64)

    def like(self, cells: Any) -> "Dual":
        dual = Dual.__new__(Dual)
        dual.cells = cells
        return dual

    def constant_cells(self, values: NDArray[Any]) -> NDArray[Any]:
        return Dual(values, np.zeros(self.cells.itemsize // 8 - 1)).cells

    def apply(self, ufunc: np.ufunc, operands: tuple[Any, ...]) -> Any:
        values = [operand.value if isinstance(operand, Dual) else np.asarray(operand) for operand in operands]
        result = ufunc(*values)
        if ufunc in STEP_FUNCTIONS:
            return result
        terms = [
            operand.derivative if partial is None else operand.derivative * np.asarray(partial(*values))[..., None]
            for operand, partial in zip(operands, PARTIALS[ufunc], strict=True)
            if isinstance(operand, Dual)
        ]
        return Dual(result, terms[0] if len(terms) == 1 else terms[0] + terms[1])

    def where(self, condition: Any, if_true: Any, if_false: Any) -> "Dual":
        condition = condition.value if isinstance(condition, Dual) else condition
        return self.like(np.where(condition, self.cells_of(if_true), self.cells_of(if_false)))

    def sum_first_axis(self) -> "Dual":
        return self.like(_as_cells(np.ascontiguousarray(self._numbers().sum(axis=0))))

    def __bool__(self) -> bool:
        return bool(self.value)


def _as_cells(numbers: Floats) -> NDArray[Any]:
    return numbers.view(f"V{8 * numbers.shape[-1]}")[..., 0]
