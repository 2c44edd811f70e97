"""The base of all variable types."""

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from typing import Any, ClassVar

import numpy as np

from lsq_ros.solver.model.autodiff import Dual
from lsq_ros.support.arrays import Differentiable, Floats
from lsq_ros.support.errors import InputError


class Status(IntEnum):
    """Active variables are estimated, fixed ones stay, and disabled ones switch their factors off."""

    ACTIVE = 0
    FIXED = 1
    DISABLED = 2


class Variable:
    """A manifold. Subclass it and pass the class around: a graph keeps the values in one array.

    `dim` is the length of a perturbation; `size`, that of a stored value, defaults to it.
    """

    dim: ClassVar[int]
    size: ClassVar[int]
    # A compiled shortcut for `variable_store.retract`. A subclass does not inherit it.
    retract_in_place: ClassVar[Callable[..., None] | None] = None
    # Whether neither `boxplus` nor `retract` is overridden.
    adds_steps: ClassVar[bool] = True

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "dim" in vars(cls) and "size" not in vars(cls):
            cls.size = cls.dim
        cls.retract_in_place = vars(cls).get("retract_in_place")
        own_retract = any("retract" in vars(base) for base in cls.__mro__ if base is not Variable)
        cls.adds_steps = cls.is_vector() and not own_retract

    @staticmethod
    def boxplus(values: Floats, delta: Differentiable) -> Differentiable:
        """Moves (n, size) values by (n, dim) perturbations. NumPy code, so that it can be differentiated."""
        return values + delta

    @classmethod
    def retract(cls, values: Floats, delta: Floats) -> Floats:
        """`boxplus` on plain floats: override it where compiled code is faster."""
        return cls.boxplus(values, delta)

    @staticmethod
    def boxminus(values: Differentiable, origin: Floats) -> Differentiable:
        """The (n, dim) perturbations that move `origin` to `values`, at least to first order. For marginalisation."""
        return values - origin

    @classmethod
    def local_coordinates(cls, values: Floats, origin: Floats) -> tuple[Floats, Floats]:
        """`boxminus`, and its (n, dim, dim) Jacobians by `values`: override it where compiled code is faster."""
        delta = cls.boxminus(cls.boxplus(values, Dual(np.zeros((1, cls.dim)), np.eye(cls.dim))), origin)
        return delta.value, delta.derivative

    @classmethod
    def is_vector(cls) -> bool:
        """Whether perturbations are simply added."""
        return cls.boxplus is Variable.boxplus

    @classmethod
    def magnitudes(cls, values: Floats) -> Floats:
        """The (n, dim) sizes that perturbations are compared with. A manifold's are at most 1, as for an angle."""
        if cls.is_vector():
            return np.abs(values)
        return np.minimum(np.abs(values).max(axis=1, keepdims=True), 1.0).repeat(cls.dim, axis=1)

    @classmethod
    def require_boxminus(cls) -> None:
        """Refuses a manifold that does not say how its values are subtracted."""
        if not cls.is_vector() and cls.boxminus is Variable.boxminus:
            raise InputError(f"a marginal prior on a {cls.__name__} needs its boxminus: define the inverse of boxplus")

    @classmethod
    def relative_jacobians(cls, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """How "b seen from a" is perturbed by perturbations of a and of b, for relative covariances."""
        raise InputError(f"a relative covariance needs two poses, not {cls.__name__}")


@cache
def vector(dim: int) -> type[Variable]:
    """The type of plain vectors of this length."""
    return type(f"Vector{dim}", (Variable,), {"dim": dim})
