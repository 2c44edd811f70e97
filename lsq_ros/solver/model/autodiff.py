"""Forward-mode automatic differentiation of NumPy code, a whole batch at a time."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from lsq_ros.support.arrays import Floats


class Dual(NDArrayOperatorsMixin):
    """An array that carries its derivatives, on one extra last axis, through NumPy's functions."""

    def __init__(self, value: Floats, derivative: Floats) -> None:
        self.value = value
        if derivative.shape[:-1] != np.shape(value):
            derivative = np.broadcast_to(derivative, (*np.shape(value), derivative.shape[-1]))
        self.derivative = derivative

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Dual":
        index = index if isinstance(index, tuple) else (index,)
        return Dual(self.value[index], self.derivative[(*index, slice(None))])

    def sum(self, axis: int, keepdims: bool = False) -> "Dual":
        axis %= self.ndim
        return Dual(self.value.sum(axis, keepdims=keepdims), self.derivative.sum(axis, keepdims=keepdims))

    def reshape(self, *shape: Any) -> "Dual":
        value = self.value.reshape(*shape)
        return Dual(value, self.derivative.reshape(*value.shape, self.derivative.shape[-1]))

    def swapaxes(self, first: int, second: int) -> "Dual":
        axes = first % self.ndim, second % self.ndim
        return Dual(self.value.swapaxes(*axes), self.derivative.swapaxes(*axes))

    def __array__(self, *_: Any, **__: Any) -> Floats:
        raise TypeError("a plain array would lose the derivatives: build the error with np.stack or np.concatenate")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None) -> Any:
        # `out` comes from `x += y`, which then binds x to the new result.
        if method != "__call__" or (out is not None and not isinstance(out[0], Dual)):
            raise TypeError(f"cannot differentiate np.{ufunc.__name__} in place or as a reduction: write x = x + y")
        if ufunc is np.matmul:
            return _matmul(*operands)
        values = [_value(operand) for operand in operands]
        result = ufunc(*values)
        if ufunc in _STEPS:
            return result
        if ufunc not in _PARTIALS:
            raise _unsupported(ufunc.__name__)
        terms = [
            operand.derivative if partial is None else operand.derivative * np.asarray(partial(*values))[..., None]
            for operand, partial in zip(operands, _PARTIALS[ufunc], strict=True)
            if isinstance(operand, Dual)
        ]
        return Dual(result, terms[0] if len(terms) == 1 else terms[0] + terms[1])

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function not in _FUNCTIONS:
            raise _unsupported(function.__name__)
        return _FUNCTIONS[function](*arguments, **keywords)


def _unsupported(name: str) -> TypeError:
    return TypeError(f"cannot differentiate np.{name}: write it with other functions, or define linearize()")


def _value(operand: Any) -> Any:
    return operand.value if isinstance(operand, Dual) else np.asarray(operand)


def _lift(operands: Sequence[Any]) -> list[Dual]:
    zero = np.zeros(next(operand.derivative.shape[-1] for operand in operands if isinstance(operand, Dual)))
    return [operand if isinstance(operand, Dual) else Dual(np.asarray(operand), zero) for operand in operands]


def _join(function: Callable[..., Floats], operands: Sequence[Any], axis: int) -> Dual:
    duals = _lift(operands)
    value = function([dual.value for dual in duals], axis)
    return Dual(value, function([dual.derivative for dual in duals], axis % value.ndim))


def _where(condition: Any, if_true: Any, if_false: Any) -> Dual:
    a, b = _lift([if_true, if_false])
    condition = np.asarray(condition)
    return Dual(np.where(condition, a.value, b.value), np.where(condition[..., None], a.derivative, b.derivative))


def _einsum(subscripts: str, *operands: Any) -> Dual:
    inputs, output = subscripts.replace(" ", "").split("->")
    spare = next(letter for letter in "ZYXWVUTSRQ" if letter not in subscripts)
    values = [_value(operand) for operand in operands]
    derivative = np.zeros(1)
    for slot, operand in enumerate(operands):
        if isinstance(operand, Dual):
            marked = ",".join(term + spare * (index == slot) for index, term in enumerate(inputs.split(",")))
            factors = [*values[:slot], operand.derivative, *values[slot + 1 :]]
            derivative = derivative + np.einsum(f"{marked}->{output}{spare}", *factors)
    return Dual(np.einsum(subscripts, *values), derivative)


def _matmul(a: Any, b: Any) -> Dual:
    row = "i" * (_value(a).ndim > 1)
    column = "k" * (_value(b).ndim > 1)
    return _einsum(f"...{row}j,...j{column}->...{row}{column}", a, b)


def _norm(x: Dual, axis: int, keepdims: bool = False) -> Any:
    return np.sqrt((x * x).sum(axis, keepdims))


def _cross(a: Any, b: Any) -> Any:
    a, b = _lift([a, b])
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


# The derivative by each operand; None stands for 1.
_PARTIALS: dict[np.ufunc, tuple[Callable[..., Any] | None, ...]] = {
    np.add: (None, None),
    np.subtract: (None, lambda a, b: -1.0),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.divide: (lambda a, b: 1 / b, lambda a, b: -a / (b * b)),
    np.power: (lambda a, b: b * a ** (b - 1.0), lambda a, b: a**b * np.log(a)),
    np.remainder: (None, lambda a, b: -np.floor(a / b)),
    np.arctan2: (lambda y, x: x / (x * x + y * y), lambda y, x: -y / (x * x + y * y)),
    np.hypot: (lambda a, b: a / np.hypot(a, b), lambda a, b: b / np.hypot(a, b)),
    np.maximum: (lambda a, b: a >= b, lambda a, b: a < b),
    np.minimum: (lambda a, b: a <= b, lambda a, b: a > b),
    np.positive: (None,),
    np.negative: (lambda x: -1.0,),
    np.absolute: (np.sign,),
    np.square: (lambda x: 2 * x,),
    np.sqrt: (lambda x: 0.5 / np.sqrt(np.where(x == 0, np.inf, x)),),
    np.exp: (np.exp,),
    np.expm1: (np.exp,),
    np.log: (lambda x: 1 / x,),
    np.log1p: (lambda x: 1 / (1 + x),),
    np.sin: (np.cos,),
    np.cos: (lambda x: -np.sin(x),),
    np.tan: (lambda x: np.cos(x) ** -2,),
    np.arcsin: (lambda x: (1 - x * x) ** -0.5,),
    np.arccos: (lambda x: -((1 - x * x) ** -0.5),),
    np.arctan: (lambda x: 1 / (1 + x * x),),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda x: np.cosh(x) ** -2,),
}
_STEPS: set[np.ufunc] = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
_STEPS |= {np.sign, np.floor, np.ceil, np.rint, np.isfinite, np.isnan}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.concatenate: lambda arrays, axis=0: _join(np.concatenate, arrays, axis),
    np.stack: lambda arrays, axis=0: _join(np.stack, arrays, axis),
    np.where: _where,
    np.einsum: _einsum,
    np.cross: _cross,
    np.linalg.norm: _norm,
    np.clip: lambda x, low, high: np.minimum(np.maximum(x, low), high),
    np.sum: Dual.sum,
    np.reshape: Dual.reshape,
    np.swapaxes: Dual.swapaxes,
    np.shape: lambda x: x.shape,
    np.zeros_like: lambda x: np.zeros(x.shape),
    np.ones_like: lambda x: np.ones(x.shape),
}
