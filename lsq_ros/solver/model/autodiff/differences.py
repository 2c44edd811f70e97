"""Central differences, for errors that cannot be differentiated and for checking those that can."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from lsq_ros.support.arrays import Floats

# The step as a share of a value's size: the cube root of a double's precision balances truncation and rounding.
_RELATIVE_STEP = 6e-6
# Differences over a step and over its half that agree to this share have a step short enough.
_MAX_DISAGREEMENT = 1e-7
# Each further trial shortens the step by this factor, within which any step is good to seven digits.
_SHRINK_FACTOR = 100.0


def central_differences(
    function: Callable[..., Floats], kinds: Sequence[Any], arguments: Sequence[Floats], step: float | None = None
) -> Floats:
    """The derivatives of `function(*arguments)` by the perturbations of the variables `kinds`, on a last axis.

    With no `step`, one is chosen for each row and coordinate.
    """
    columns = []
    for slot, kind in enumerate(kinds):
        for axis, magnitudes in zip(np.eye(kind.dim), kind.magnitudes(arguments[slot]).T, strict=True):
            quotient = partial(_quotient, function, arguments, slot, kind, axis)
            columns.append(
                _adaptive(quotient, magnitudes) if step is None else quotient(np.full(len(magnitudes), step))
            )
    return np.stack(columns, -1)


def _quotient(
    function: Callable[..., Floats], arguments: Sequence[Floats], slot: int, kind: Any, axis: Floats, steps: Floats
) -> Floats:
    ends = []
    for sign in (1, -1):
        moved = [argument.copy() for argument in arguments]
        moved[slot] = kind.retract(moved[slot], sign * np.outer(steps, axis))
        ends.append(function(*moved))
    return ((ends[0] - ends[1]).T / (2 * steps)).T


def _adaptive(quotient: Callable[[Floats], Floats], magnitudes: Floats) -> Floats:
    """A small value may be a coordinate near zero, or a quantity in large units. So steps shrink until they agree."""
    scales = np.maximum(magnitudes, 1.0)
    best = quotient(_RELATIVE_STEP * scales)
    trial = best.copy()
    least = np.full(len(scales), np.inf)
    searching = (magnitudes > 0) & (magnitudes * _SHRINK_FACTOR < scales)
    while searching.any():
        disagreement = np.abs(trial - quotient(_RELATIVE_STEP * scales / 2)).max(axis=1) / np.abs(trial).max(axis=1)
        better = searching & (disagreement < least)
        best[better] = trial[better]
        least[better] = disagreement[better]
        searching &= (least > _MAX_DISAGREEMENT) & (magnitudes < scales)
        if searching.any():
            scales[searching] /= _SHRINK_FACTOR
            trial = quotient(_RELATIVE_STEP * scales)
    return best
