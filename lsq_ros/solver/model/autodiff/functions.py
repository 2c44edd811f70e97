"""NumPy's reductions, products and linear algebra, written with elementwise functions and indexing alone."""

import math
from collections.abc import Callable
from functools import partial
from string import ascii_letters
from typing import Any

import numpy as np


def fold(ufunc: np.ufunc, x: Any) -> Any:
    """Reduces the first axis."""
    if not len(x):
        return np.full(x.shape[1:], float(ufunc.identity))
    total = x[0].copy()
    for index in range(1, len(x)):
        total = ufunc(total, x[index])
    return total


def reduce(ufunc: np.ufunc, x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """`ufunc.reduce` over one axis, several, or all."""
    axes = list(range(x.ndim)) if axis is None else [int(each) for each in np.atleast_1d(axis)]
    moved = np.moveaxis(x, axes, range(len(axes)))
    flat = moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])
    total = flat.sum_first_axis() if ufunc is np.add else fold(ufunc, flat)
    return np.expand_dims(total, tuple(axes)) if keepdims else total


def _array(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return np.stack([_array(item) for item in x])
    return x if hasattr(x, "shape") else np.asarray(x)


def _mean(x: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(x, axis, keepdims=keepdims)
    return total / (x.size // max(total.size, 1))


def _var(x: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = np.sum(np.square(x - _mean(x, axis, keepdims=True)), axis, keepdims=keepdims)
    return total / (x.size // max(total.size, 1) - ddof)


def _accumulate(ufunc: np.ufunc, x: Any, axis: int | None = None) -> Any:
    result = x.flatten() if axis is None else x.copy()
    along = np.moveaxis(result, axis or 0, 0)
    for index in range(1, len(along)):
        along[index] = ufunc(along[index - 1], along[index])
    return result


def _diff(x: Any, n: int = 1, axis: int = -1) -> Any:
    along = np.moveaxis(x, axis, 0)
    for _ in range(n):
        along = along[1:] - along[:-1]
    return np.moveaxis(along, 0, axis)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, "fro"):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if (x.ndim if axis is None else np.size(axis)) != 1 or not ord > 0:
        raise TypeError(f"cannot differentiate np.linalg.norm of order {ord} here: set `numeric_jacobians = True`")
    if ord == np.inf:
        return np.max(abs(x), axis, keepdims=keepdims)
    if ord == 2:
        return _norm(x, None, axis, keepdims)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _clip(x: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low = min if a_min is None else a_min
    high = max if a_max is None else a_max
    return np.minimum(np.maximum(x, -np.inf if low is None else low), np.inf if high is None else high)


def _cross(a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = (np.moveaxis(_array(each), axis, -1) for each in (a, b))
    if a.shape[-1] == b.shape[-1] == 2:
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
    if not a.shape[-1] == b.shape[-1] == 3:
        raise ValueError(f"np.cross needs vectors of one length, 2 or 3, not shapes {a.shape} and {b.shape}")
    return np.moveaxis(a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]], -1, axis)


def _einsum(subscripts: str, *operands: Any, optimize: Any = None) -> Any:
    arrays = [_array(operand) for operand in operands]
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    # Spell out each ellipsis with unused letters, aligned on the right.
    counts = [array.ndim - len(term.replace("...", "")) for term, array in zip(terms, arrays, strict=True)]
    spare = "".join(letter for letter in ascii_letters if letter not in subscripts)[: max(counts)]
    if not arrow:
        output = "..." + "".join(sorted(letter for letter in inputs if letter.isalpha() and inputs.count(letter) == 1))
    output = output.replace("...", spare)
    terms = [term.replace("...", spare[len(spare) - count :]) for term, count in zip(terms, counts, strict=True)]
    summed = sorted(set("".join(terms)) - set(output))
    letters = [*summed, *output]
    product: Any = None
    for term, array in zip(terms, arrays, strict=True):
        own = "".join(letter for letter in letters if letter in term)
        places = np.einsum(f"{term}->{own}", np.arange(array.size).reshape(array.shape))
        aligned = array.reshape(-1)[np.asarray(places)[tuple(slice(None) if each in own else None for each in letters)]]
        product = aligned if product is None else product * aligned
    return np.sum(product, tuple(range(len(summed)))) if summed else product


def _matmul(a: Any, b: Any) -> Any:
    if a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"cannot multiply matrices of shapes {a.shape} and {b.shape}")
    if b.ndim == 1:
        return np.sum(a * b, -1)
    return np.sum(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), -2)


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = _array(a), _array(b)
    of_a, of_b = map(np.atleast_1d, (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes)
    count = len(of_a)
    a = np.moveaxis(a, of_a.tolist(), range(-count, 0))
    b = np.moveaxis(b, of_b.tolist(), range(count))
    shared = math.prod(b.shape[:count])
    return _matmul(a.reshape(-1, shared), b.reshape(shared, -1)).reshape(a.shape[: a.ndim - count] + b.shape[count:])


def _dot(a: Any, b: Any) -> Any:
    a, b = _array(a), _array(b)
    return _tensordot(a, b, (-1, -min(b.ndim, 2))) if a.ndim and b.ndim else a * b


def _eliminate(matrix: Any, rhs: Any) -> tuple[list[Any], Any]:
    """Gaussian elimination with partial pivoting: the rows of [U rhs], and the sign of their permutation."""
    size = matrix.shape[-1]
    if matrix.shape[-2] != size or rhs.shape[-2] != size:
        raise ValueError(f"expected square matrices that fit their right sides, not {matrix.shape} and {rhs.shape}")
    batch = np.broadcast_shapes(matrix.shape[:-2], rhs.shape[:-2])
    whole = np.concatenate([np.broadcast_to(each, batch + each.shape[-2:]) for each in (matrix, rhs)], -1)
    rows = [whole[..., index, :] for index in range(size)]
    sign: Any = 1.0
    for k in range(size):
        for i in range(k + 1, size):
            swap = abs(rows[i][..., k : k + 1]) > abs(rows[k][..., k : k + 1])
            rows[k], rows[i] = np.where(swap, rows[i], rows[k]), np.where(swap, rows[k], rows[i])
            sign = np.where(swap[..., 0], -sign, sign)
        for i in range(k + 1, size):
            rows[i] = rows[i] - rows[i][..., k : k + 1] / rows[k][..., k : k + 1] * rows[k]
    return rows, sign


def _solve(matrix: Any, rhs: Any) -> Any:
    matrix, rhs = _array(matrix), _array(rhs)
    if rhs.ndim == 1 or (rhs.ndim == matrix.ndim - 1 and np.__version__.startswith("1.")):
        return _solve(matrix[None], np.broadcast_to(rhs, matrix.shape[:-1])[None, ..., None])[0, ..., 0]
    rows = _eliminate(matrix, rhs)[0]
    size = len(rows)
    solved: dict[int, Any] = {}
    for k in reversed(range(size)):
        known = sum(rows[k][..., i : i + 1] * x for i, x in solved.items())
        solved[k] = (rows[k][..., size:] - known) / rows[k][..., k : k + 1]
    return np.stack([solved[k] for k in range(size)], -2)


def _inv(matrix: Any) -> Any:
    return _solve(matrix, np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape))


def _det(matrix: Any) -> Any:
    if matrix.shape[-2:] == (3, 3):  # The closed form has derivatives at any rank.
        return np.sum(matrix[..., 0, :] * _cross(matrix[..., 1, :], matrix[..., 2, :]), -1)
    if matrix.shape[-2:] == (2, 2):
        return _cross(matrix[..., 0, :], matrix[..., 1, :])
    rows, sign = _eliminate(matrix, np.empty((matrix.shape[-1], 0)))
    return sign * math.prod(row[..., k] for k, row in enumerate(rows))


def _cholesky(matrix: Any) -> Any:
    lower = np.zeros_like(matrix)
    for k in range(matrix.shape[-1]):
        column = matrix[..., k:, k] - np.sum(lower[..., k:, :k] * lower[..., k : k + 1, :k], -1)
        lower[..., k:, k] = column / np.sqrt(column[..., :1])
    return lower


def _full_like(x: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    shape = x.shape if shape is None else shape
    if dtype is not None and np.dtype(dtype) != np.float64:
        return np.full(shape, fill_value, dtype)
    return x.like(np.broadcast_to(x.cells_of(fill_value), shape).copy())


def _polyval(coefficients: Any, x: Any) -> Any:
    total = 0.0 * x
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


def _sinc(x: Any) -> Any:
    near_zero = abs(x) < 1e-4  # The series is exact to rounding here.
    angle = np.pi * np.where(near_zero, 1.0, x)
    return np.where(near_zero, 1 - np.square(np.pi * x) / 6, np.sin(angle) / angle)


def _append(x: Any, values: Any, axis: int | None = None) -> Any:
    return np.concatenate([np.ravel(x), np.ravel(values)] if axis is None else [x, values], axis or 0)


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.sum: partial(reduce, np.add),
    np.prod: partial(reduce, np.multiply),
    **dict.fromkeys([np.max, np.amax], partial(reduce, np.maximum)),
    **dict.fromkeys([np.min, np.amin], partial(reduce, np.minimum)),
    np.any: lambda x, *arguments, **keywords: np.max(x != 0, *arguments, **keywords),
    np.all: lambda x, *arguments, **keywords: np.min(x != 0, *arguments, **keywords),
    np.mean: _mean,
    np.var: _var,
    np.std: lambda *arguments, **keywords: np.sqrt(_var(*arguments, **keywords)),
    np.cumsum: partial(_accumulate, np.add),
    np.cumprod: partial(_accumulate, np.multiply),
    np.diff: _diff,
    np.clip: _clip,
    np.round: lambda x, decimals=0: np.rint(x * 10.0**decimals) / 10.0**decimals,
    np.polyval: _polyval,
    np.sinc: _sinc,
    np.append: _append,
    np.cross: _cross,
    np.einsum: _einsum,
    np.matmul: _matmul,
    np.tensordot: _tensordot,
    np.dot: _dot,
    np.inner: lambda a, b: _tensordot(a, b, (-1, -1)),
    np.outer: lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
    np.trace: lambda x, offset=0, axis1=0, axis2=1: np.sum(np.diagonal(x, offset, axis1, axis2), -1),
    np.tril: lambda x, k=0: np.where(np.tri(x.shape[-2], x.shape[-1], k), x, 0.0),
    np.triu: lambda x, k=0: np.where(np.tri(x.shape[-2], x.shape[-1], k - 1), 0.0, x),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
    np.linalg.inv: _inv,
    np.linalg.det: _det,
    np.linalg.cholesky: _cholesky,
    np.shape: lambda x: x.shape,
    np.ndim: lambda x: x.ndim,
    np.size: lambda x, axis=None: np.size(x.cells, axis),
    np.full_like: _full_like,
    np.ones_like: lambda x, *arguments, **keywords: _full_like(x, 1.0, *arguments, **keywords),
    **dict.fromkeys(
        [np.zeros_like, np.empty_like], lambda x, *arguments, **keywords: _full_like(x, 0.0, *arguments, **keywords)
    ),
}
_SINCE_NUMPY_2 = {
    "vecdot": lambda a, b: np.sum(a * b, -1),
    "matvec": lambda matrix, vector: np.sum(matrix * vector[..., None, :], -1),
    "vecmat": lambda vector, matrix: np.sum(vector[..., None] * matrix, -2),
}
FUNCTIONS.update({getattr(np, name): function for name, function in _SINCE_NUMPY_2.items() if hasattr(np, name)})
