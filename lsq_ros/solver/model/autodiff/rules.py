"""The derivatives of the elementwise functions, for dual numbers and for tapes alike."""

from collections.abc import Callable
from typing import Any

import numpy as np

# The derivative by each operand; None stands for 1.
PARTIALS: dict[np.ufunc, tuple[Callable[..., Any] | None, ...]] = {
    np.add: (None, None),
    np.subtract: (None, lambda a, b: -1.0),
    np.multiply: (lambda a, b: b, lambda a, b: a),
    np.divide: (lambda a, b: 1 / b, lambda a, b: -(a / b) / b),
    np.power: (
        lambda a, b: b * a ** np.where(b == 0, 1.0, b - 1.0),
        lambda a, b: a**b * np.log(np.where(a == 0, 1.0, a)),
    ),
    np.remainder: (None, lambda a, b: -np.floor(a / b)),
    np.arctan2: (lambda y, x: x / (x * x + y * y), lambda y, x: -y / (x * x + y * y)),
    np.hypot: (lambda a, b: a / _nonzero(np.hypot(a, b)), lambda a, b: b / _nonzero(np.hypot(a, b))),
    np.maximum: (lambda a, b: a >= b, lambda a, b: a < b),
    np.minimum: (lambda a, b: a <= b, lambda a, b: a > b),
    np.negative: (lambda x: -1.0,),
    np.absolute: (np.sign,),
    np.sqrt: (lambda x: 0.5 / _nonzero(np.sqrt(x)),),
    np.exp: (np.exp,),
    np.expm1: (np.exp,),
    np.log: (lambda x: 1 / x,),
    np.log1p: (lambda x: 1 / (1 + x),),
    np.sin: (np.cos,),
    np.cos: (lambda x: -np.sin(x),),
    np.tan: (lambda x: np.cos(x) ** -2.0,),
    np.arcsin: (lambda x: 1 / np.sqrt(1 - x * x),),
    np.arccos: (lambda x: -1 / np.sqrt(1 - x * x),),
    np.arctan: (lambda x: 1 / (1 + x * x),),
    np.sinh: (np.cosh,),
    np.cosh: (np.sinh,),
    np.tanh: (lambda x: np.cosh(x) ** -2.0,),
    np.arcsinh: (lambda x: 1 / np.hypot(x, 1.0),),
    np.arccosh: (lambda x: 1 / np.sqrt(x * x - 1),),
    np.arctanh: (lambda x: 1 / (1 - x * x),),
}
# Constant between their jumps, so their derivative is zero.
STEP_FUNCTIONS: set[np.ufunc] = {np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal}
STEP_FUNCTIONS |= {np.sign, np.floor, np.ceil, np.rint, np.trunc, np.isfinite, np.isnan}
# Functions that are written with those above.
COMPOSITES: dict[np.ufunc, Callable[..., Any]] = {
    np.positive: lambda x: x * 1.0,
    np.conjugate: lambda x: x * 1.0,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1.0 / x,
    np.fabs: np.absolute,
    np.float_power: np.power,
    np.cbrt: lambda x: np.sign(x) * abs(x) ** (1 / 3),
    np.exp2: lambda x: 2.0**x,
    np.log2: lambda x: np.log(x) / np.log(2.0),
    np.log10: lambda x: np.log(x) / np.log(10.0),
    np.logaddexp: lambda a, b: np.maximum(a, b) + np.log1p(np.exp(np.minimum(a, b) - np.maximum(a, b))),
    np.floor_divide: lambda a, b: np.rint((a - a % b) / b),
    np.fmod: lambda a, b: a - b * np.trunc(a / b),
    np.copysign: lambda a, b: np.where(b < 0, -abs(a), abs(a)),
    np.fmax: lambda a, b: np.where(np.isnan(b) | (a >= b), a, b),
    np.fmin: lambda a, b: np.where(np.isnan(b) | (a <= b), a, b),
    np.isinf: lambda x: abs(x) == np.inf,
    **dict.fromkeys([np.deg2rad, np.radians], lambda x: x * (np.pi / 180)),
    **dict.fromkeys([np.rad2deg, np.degrees], lambda x: x * (180 / np.pi)),
    **dict.fromkeys([np.logical_and, np.bitwise_and], lambda a, b: np.minimum(a != 0, b != 0)),
    **dict.fromkeys([np.logical_or, np.bitwise_or], lambda a, b: np.maximum(a != 0, b != 0)),
    **dict.fromkeys([np.logical_xor, np.bitwise_xor], lambda a, b: (a != 0) != (b != 0)),
    **dict.fromkeys([np.logical_not, np.invert], lambda x: x == 0),
}


def _nonzero(length: Any) -> Any:
    """A divisor that makes the derivative of a length zero at its tip, where it has none."""
    return np.where(length == 0, np.inf, length)
