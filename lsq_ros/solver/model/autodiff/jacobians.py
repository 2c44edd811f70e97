"""The Jacobians of a factor that writes only its error: by a tape, by dual numbers, or by central differences."""

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from lsq_ros.solver.model.autodiff.differences import central_differences
from lsq_ros.solver.model.autodiff.dual import Dual
from lsq_ros.solver.model.autodiff.tape import Tape
from lsq_ros.solver.model.autodiff.tracing import trace
from lsq_ros.support.arrays import Floats
from lsq_ros.support.jit import compiled

if TYPE_CHECKING:
    from lsq_ros.solver.model.factor import Factor

# Tapes kept for a type of factor: one for each set of parameters in use, such as the mounts of several sensors.
_MAX_TAPES = 8
# A trace costs about as much as this many small batches of dual numbers, so a tape must serve as many to pay.
_CALLS_PER_TRACE = 10
# A tape's errors may differ from NumPy's by this share of the largest in their column: rounding, with cancellation.
_MAX_RELATIVE_MISMATCH = 1e-8
# The probe row is moved by about this share of each value: far above rounding, yet seldom out of a function's domain.
_PROBE_SHARE = 0.01


@dataclass
class _Traces:
    """The tapes of one type of factor, newest first; their probe row; and the calls that pay for more."""

    probe: Floats
    tapes: list[Tape] = field(default_factory=list)
    credit: int = _MAX_TAPES * _CALLS_PER_TRACE


_traces: "WeakKeyDictionary[type, dict[tuple[Any, ...], _Traces]]" = WeakKeyDictionary()
# The types that cannot be traced, and were seen not to mix their rows.
_independent_rows: "WeakSet[type]" = WeakSet()


def differentiate(factor: "Factor", *arguments: Floats) -> tuple[Floats, Floats]:
    """The (n, m) errors and their (n, m, dim) Jacobians."""
    with np.errstate(all="ignore"):
        if factor.numeric_jacobians:
            error = checked_error(factor, factor.error(*_copies(arguments)), len(arguments[0]))
            return error, central_differences(factor.error, factor.variables, arguments)
        if result := by_tape(factor, arguments):
            return result
        if type(factor) not in _independent_rows and len(arguments[0]) > 1:
            _require_independent_rows(factor, arguments)
            _independent_rows.add(type(factor))
        return by_dual_numbers(factor, arguments)


def checked_error(factor: "Factor", error: Any, count: int) -> Any:
    """The error, if it has a row for each of `count` factors."""
    shape = getattr(error, "shape", None)
    if shape is None or len(shape) != 2 or shape[0] != count:
        found = f"a {type(error).__name__}" if shape is None else f"shape {shape}"
        raise ValueError(
            f"{type(factor).__name__}'s error must have shape (factors, components), here ({count}, m), not {found}. "
            "To keep a column two-dimensional, write x[:, :1] for x[:, 0], and reduce with keepdims=True."
        )
    return error


def by_tape(factor: "Factor", arguments: tuple[Floats, ...]) -> tuple[Floats, Floats] | None:
    """As `differentiate`, or None if the error cannot be traced.

    A tape knows the parameters, globals and branches as they were when it was traced. So it is believed only while
    it gives the same errors as the function: on every row, and on a probe row where they are unlikely to be zero.
    """
    if not len(arguments[0]) or any(argument.ndim != 2 for argument in arguments):
        return None
    widths = [argument.shape[1] for argument in arguments]
    by_shape = _traces.setdefault(type(factor), {})
    if (shape := (*factor.variables, *widths)) not in by_shape:
        by_shape[shape] = _Traces(_probe_row(factor, arguments))
    traces = by_shape[shape]
    if not traces.tapes and traces.credit < _CALLS_PER_TRACE:
        return None
    inputs, error = _evaluated_with_probe(factor, arguments, traces.probe)
    for tape in traces.tapes:
        if result := _verified(tape, inputs, error, factor.dim):
            traces.credit = min(traces.credit + 1, _MAX_TAPES * _CALLS_PER_TRACE)
            return result
    if traces.credit < _CALLS_PER_TRACE:
        return None
    try:
        tape = trace(partial(_perturbed_error, factor), widths, factor.dim)
        result = _verified(tape, inputs, error, factor.dim)
    except Exception:  # Dual numbers then either cope, or raise the error that the user should see.
        result = None
    if result is not None:
        traces.tapes = [tape, *traces.tapes[: _MAX_TAPES - 1]]
    traces.credit -= _CALLS_PER_TRACE
    return result


def by_dual_numbers(factor: "Factor", arguments: tuple[Floats, ...]) -> tuple[Floats, Floats]:
    """As `differentiate`, for any error that is written with supported functions."""
    delta = Dual(np.zeros((1, factor.dim)), np.eye(factor.dim))
    try:
        error = checked_error(factor, _perturbed_error(factor, delta, *_copies(arguments)), len(arguments[0]))
    except ValueError as problem:
        if isinstance(problem.__cause__, TypeError):  # NumPy hides our message when it assigns to a plain array.
            raise problem.__cause__ from None
        raise
    if not isinstance(error, Dual):
        return error, np.zeros((*error.shape, factor.dim))
    return error.value, error.derivative


def _copies(arguments: Any) -> list[Floats]:
    """An error may write to its arguments."""
    return [argument.copy() for argument in arguments]


def _perturbed_error(factor: "Factor", delta: Any, *arguments: Any) -> Any:
    perturbed = []
    start = 0
    for kind, values in zip(factor.variables, arguments, strict=False):
        perturbed.append(kind.boxplus(values, delta[:, start : start + kind.dim]))
        start += kind.dim
    return factor.error(*perturbed, *arguments[len(perturbed) :])


def _probe_row(factor: "Factor", arguments: tuple[Floats, ...]) -> Floats:
    row: list[Floats] = [np.array(argument[:1], np.float64) for argument in arguments]
    rng = np.random.default_rng(0)
    for slot, kind in enumerate(factor.variables):
        magnitudes = kind.magnitudes(row[slot])
        shares = _PROBE_SHARE * rng.uniform(0.5, 1.5, magnitudes.shape)
        row[slot] = kind.retract(row[slot], shares * np.where(magnitudes > 0, magnitudes, 1.0))
    return np.concatenate(row, axis=1)


def _evaluated_with_probe(factor: "Factor", arguments: tuple[Floats, ...], probe: Floats) -> tuple[Floats, Any]:
    """The arguments' (k, n + 1) columns, with the probe row last; and the errors there, or None."""
    inputs = np.empty((probe.shape[1], len(arguments[0]) + 1))
    inputs[:, -1] = probe
    spans = []
    start = 0
    for argument in arguments:
        spans.append(slice(start, start := start + argument.shape[1]))
        inputs[spans[-1], :-1] = argument.T
    scratch = inputs.copy()  # Still by columns, in which order NumPy is several times faster on narrow arrays.
    try:
        return inputs, np.array(factor.error(*(scratch[span].T for span in spans)), np.float64, order="C")
    except Exception:  # The probe row may be none that this function accepts.
        return inputs, None


def _verified(tape: Tape, inputs: Floats, error: Floats | None, dim: int) -> tuple[Floats, Floats] | None:
    taped, jacobian = tape.run(inputs)
    if error is None or error.shape != taped.shape or not _agree(error, taped):
        return None
    return error[:-1], jacobian[:-1].reshape(len(error) - 1, error.shape[1], dim)


@compiled
def _agree(expected: Floats, found: Floats) -> bool:
    """Whether two sets of errors match wherever the expected ones are valid."""
    for column in range(expected.shape[1]):
        largest = 0.0
        mismatch = 0.0
        for row in range(len(expected)):
            if np.isfinite(expected[row, column]):
                if not np.isfinite(found[row, column]):
                    return False
                largest = max(largest, abs(expected[row, column]))
                mismatch = max(mismatch, abs(expected[row, column] - found[row, column]))
        if mismatch > _MAX_RELATIVE_MISMATCH * largest:
            return False
    return True


def _require_independent_rows(factor: "Factor", arguments: tuple[Floats, ...]) -> None:
    """Refuses an error that mixes the rows of different factors, whose Jacobian would be wrong."""
    count = len(arguments[0])
    moved = _copies(arguments)
    for values, kind in zip(moved, factor.variables, strict=False):
        values[::2] = kind.retract(values[::2].copy(), _PROBE_SHARE * kind.magnitudes(values[::2]))
    before = checked_error(factor, factor.error(*_copies(arguments)), count)
    try:
        after = factor.error(*moved)
    except Exception:  # The moved rows may be none that this function accepts.
        return
    if not np.allclose(before[1::2], after[1::2], rtol=_MAX_RELATIVE_MISMATCH, atol=0.0, equal_nan=True):
        raise ValueError(
            f"{type(factor).__name__}'s error mixes the rows of different factors. "
            "Give each sum, mean or norm an axis other than 0."
        )
