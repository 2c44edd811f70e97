"""The base of all variable types."""

from enum import IntEnum
from functools import cache
from typing import Any, ClassVar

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

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "dim" in vars(cls) and "size" not in vars(cls):
            cls.size = cls.dim

    @staticmethod
    def boxplus(values: Floats, delta: Differentiable) -> Differentiable:
        """Moves (n, size) values by (n, dim) perturbations. NumPy code, so that it can be differentiated."""
        return values + delta

    @classmethod
    def retract(cls, values: Floats, delta: Floats) -> Floats:
        """`boxplus` on plain floats: override it where a kernel is faster."""
        return cls.boxplus(values, delta)

    @classmethod
    def relative_jacobians(cls, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """How "b seen from a" is perturbed by perturbations of a and of b, for relative covariances."""
        raise InputError(f"a relative covariance needs two poses, not {cls.__name__}")


@cache
def vector(dim: int) -> type[Variable]:
    """The type of plain vectors of this length."""
    return type(f"Vector{dim}", (Variable,), {"dim": dim})
