"""The base of all factors, with its three levels of effort."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsq_ros.solver.model.autodiff.differences import central_differences
from lsq_ros.solver.model.autodiff.jacobians import checked_error, differentiate
from lsq_ros.solver.model.products import normal_equations, weighted_squares
from lsq_ros.solver.model.variable import Variable
from lsq_ros.support.arrays import Differentiable, Floats


class Factor:
    """A measurement model, evaluated on many factors at once. Name `variables`, and write one of:

    1. `error(*values, measurement)`, in NumPy: the Jacobians come by automatic differentiation;
    2. `linearize(*values, measurement)`: the error and its Jacobian;
    3. `quadratic(*values, measurement, information)`: chi2, H and b themselves.

    Each argument has a row for each factor. A factor whose result is NaN is invalid, and is left out
    until it is valid again. An instance's attributes are parameters shared by its factors.
    """

    variables: tuple[type[Variable], ...] = ()
    # True if moving all its variables together changes nothing, so that it cannot anchor a graph.
    relative: bool = False
    # True to differentiate `error` by central differences, for code that automatic differentiation refuses.
    numeric_jacobians: bool = False
    # Subclasses name their own arguments.
    error: Callable[..., Differentiable]
    linearize: Callable[..., tuple[Floats, Floats]]
    quadratic: Callable[..., tuple[Floats, Floats, Floats]]
    # A compiled shortcut for factors on a hot path: it reads the arrays of `FactorBatch` with no copy.
    evaluate_in_place: Callable[..., None]

    @property
    def dim(self) -> int:
        """The width of the Jacobian: the variables' perturbations side by side."""
        return sum(kind.dim for kind in self.variables)

    def can_evaluate_in_place(self, measurement_size: int, error_size: int) -> bool:
        """Whether `evaluate_in_place` serves factors with measurements and information of these sizes."""
        return False

    def same_model(self, other: "Factor") -> bool:
        """Whether two instances have the same type and parameters, and so can share a batch."""
        if type(self) is not type(other):
            return False
        mine = vars(self)
        theirs = vars(other)
        return mine.keys() == theirs.keys() and all(np.array_equal(mine[name], theirs[name]) for name in mine)


def error_of(factor: Factor, *arguments: Floats) -> Floats:
    """The (n, m) errors of a factor of level 1 or 2."""
    if not hasattr(factor, "error"):
        return factor.linearize(*arguments)[0]
    if not hasattr(factor, "linearize"):
        arguments = tuple(argument.copy() for argument in arguments)  # NumPy code may write to them.
    return checked_error(factor, factor.error(*arguments), len(arguments[0]))


def linearization_of(factor: Factor, *arguments: Floats) -> tuple[Floats, Floats]:
    """The (n, m) errors and (n, m, dim) Jacobians of a factor of level 1 or 2."""
    if hasattr(factor, "linearize"):
        return factor.linearize(*arguments)
    return differentiate(factor, *arguments)


def quadratic_of(factor: Factor, information: Floats, *arguments: Floats) -> tuple[Floats, Floats, Floats]:
    """chi2, H and b of a factor of any level."""
    if hasattr(factor, "quadratic"):
        chi2, H, b = factor.quadratic(*arguments, information)
    else:
        chi2, H, b = normal_equations(*linearization_of(factor, *arguments), information)
    count = len(arguments[0])
    dim = factor.dim
    if (chi2.shape, H.shape, b.shape) != ((count,), (count, dim, dim), (count, dim)):
        shapes = f"{chi2.shape}, {H.shape} and {b.shape}"
        raise ValueError(
            f"{type(factor).__name__} gave chi2, H and b of shapes {shapes} for {count} factors of dim {dim}"
        )
    return chi2, H, b


def chi2_of(factor: Factor, information: Floats, *arguments: Floats) -> Floats:
    """The chi2 of a factor of any level, by the cheapest way that it offers."""
    if hasattr(factor, "error") or hasattr(factor, "linearize"):
        return weighted_squares(error_of(factor, *arguments), information)
    return quadratic_of(factor, information, *arguments)[0]


def check_jacobians(factor: Factor, *arguments: Any, step: float = 1e-6) -> float:
    """The largest difference between a factor's derivatives and central differences.

    Takes the arguments of the factor's `error`. For a factor that writes H and b itself, takes those
    of its `quadratic`, and checks b against the gradient of chi2 / 2.
    """
    rows = [np.array(argument, dtype=np.float64, ndmin=2) for argument in arguments]
    if hasattr(factor, "error") or hasattr(factor, "linearize"):
        claimed = linearization_of(factor, *rows)[1]
        function = getattr(factor, "error", lambda *at: factor.linearize(*at)[0])
    else:
        claimed = 2 * factor.quadratic(*rows)[2]
        function = lambda *at: factor.quadratic(*at)[0]  # noqa: E731
    return float(np.abs(claimed - central_differences(function, factor.variables, rows, step)).max())
