"""From errors and Jacobians to chi2, H and b, for a batch of factors."""

import math

import numpy as np

from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled, inlined

# Leaves a factor of 1e150 for the information before a product overflows.
_MAX_JACOBIAN_SQUARES = 1e150


def plain(array: Floats) -> Floats:
    """The array in the one form that compiled functions are compiled for: writeable, C-contiguous float64."""
    array = np.ascontiguousarray(array, dtype=np.float64)
    return array if array.flags.writeable else array.copy()


def all_finite(array: Floats) -> bool:
    """As `np.isfinite(array).all()`, with less overhead on the few rows of an online update."""
    return np.count_nonzero(np.isfinite(array)) == array.size


def weighted_squares(error: Floats, information: Floats) -> Floats:
    """eᵀΩe of each factor. `information` holds one matrix for each, or one for all."""
    chi2 = np.empty(len(error))
    _weighted_squares(plain(error), checked_information(error, information), chi2)
    return chi2


def normal_equations(error: Floats, jacobian: Floats, information: Floats) -> tuple[Floats, Floats, Floats]:
    """eᵀΩe, JᵀΩJ and JᵀΩe of each factor; its chi2 is NaN if any of them is not finite."""
    if jacobian.ndim != 3 or error.shape != jacobian.shape[:2]:
        raise ValueError(
            f"errors of shape {error.shape} do not fit Jacobians of shape {jacobian.shape}: "
            "expected (factors, components) and (factors, components, dim)"
        )
    count, _, columns = jacobian.shape
    chi2 = np.empty(count)
    H = np.empty((count, columns, columns))
    b = np.empty((count, columns))
    _normal_equations(
        plain(error), plain(jacobian), checked_information(error, information), chi2, H, b, np.empty(jacobian.shape[1:])
    )
    return chi2, H, b


def is_well_scaled(jacobian: Floats) -> bool:
    """Whether all entries are finite, and so far from overflow that JᵀΩJ is finite too."""
    return _sum_of_squares(jacobian.reshape(-1)) < _MAX_JACOBIAN_SQUARES


@compiled
def _sum_of_squares(numbers: Floats) -> float:
    total = 0.0
    for index in range(len(numbers)):
        total += numbers[index] * numbers[index]
    return total


@compiled
def largest_magnitude(vector: Floats) -> float:
    """As `np.abs(vector).max()`, which has several times the overhead."""
    largest = 0.0
    for number in vector:
        if abs(number) > largest or math.isnan(number):
            largest = abs(number)
    return largest


def checked_information(error: Floats, information: Floats) -> Floats:
    """(n or 1, m, m) information for (n, m) errors, with the identity spelt out."""
    if error.ndim != 2:
        raise ValueError(f"a factor's error must have shape (factors, components), not {error.shape}")
    size = error.shape[1]
    if information.shape[-1] == 0:
        return np.eye(size)[None]
    if information.shape not in ((1, size, size), (len(error), size, size)):
        raise ValueError(
            f"errors of shape {error.shape} do not fit information of shape {information.shape}: "
            f"expected matrices of {size}×{size}, or errors of {information.shape[-1]} components"
        )
    return plain(information)


@inlined
def weighted_square(e: Pointer, omega: Pointer, rows: int) -> float:
    """eᵀΩe of one factor."""
    total = 0.0
    for i in range(rows):
        for j in range(rows):
            total += e[i] * omega[i * rows + j] * e[j]
    return total


@compiled
def _weighted_squares(error: Floats, information: Floats, chi2: Floats) -> None:
    rows = error.shape[1]
    stride = rows * rows if len(information) > 1 else 0
    for f in range(len(error)):
        e = at(error, f * rows)
        omega = at(information, f * stride)
        if rows == 3:
            chi2[f] = weighted_square(e, omega, 3)
        elif rows == 6:
            chi2[f] = weighted_square(e, omega, 6)
        else:
            chi2[f] = weighted_square(e, omega, rows)


@inlined
def weighted_products(
    e: Pointer, J: Pointer, omega: Pointer, H: Pointer, b: Pointer, weighted: Pointer, rows: int, columns: int
) -> float:
    """Writes JᵀΩJ and JᵀΩe of one factor, and returns its chi2. `weighted` is room for ΩJ."""
    for i in range(rows):
        for c in range(columns):
            total = 0.0
            for j in range(rows):
                total += omega[i * rows + j] * J[j * columns + c]
            weighted[i * columns + c] = total
    trace = 0.0
    for r in range(columns):
        total = 0.0
        for i in range(rows):
            total += weighted[i * columns + r] * e[i]
        b[r] = total
        for c in range(r + 1):
            total = 0.0
            for i in range(rows):
                total += J[i * columns + r] * weighted[i * columns + c]
            H[r * columns + c] = H[c * columns + r] = total
        trace += H[r * columns + r]
    return weighted_square(e, omega, rows) if math.isfinite(trace) else math.nan


@compiled
def _normal_equations(
    error: Floats, jacobian: Floats, information: Floats, chi2: Floats, H: Floats, b: Floats, scratch: Floats
) -> None:
    count, rows, columns = jacobian.shape
    stride = rows * rows if len(information) > 1 else 0
    for f in range(count):
        e = at(error, f * rows)
        J = at(jacobian, f * rows * columns)
        omega = at(information, f * stride)
        out_H = at(H, f * columns * columns)
        out_b = at(b, f * columns)
        weighted = at(scratch, 0)
        chi2[f] = weighted_products(e, J, omega, out_H, out_b, weighted, rows, columns)
