"""Four doubles as one value of compiled code, for loops that the compiler will not vectorise by itself.

`Lanes` take + - * / with each other and with numbers, and are indexed like a tuple. They fill one register with AVX
and two with NEON or SSE. Only compiled functions can use them, and cannot return them to Python.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.linear.tiles import LANES
from lsq_ros.support.jit import inlined

Lanes = Any
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _LanesType()


def _pack(builder: Any, numbers: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, number in enumerate(numbers):
        vector = builder.insert_element(vector, number, cgutils.int32_t(lane))
    return vector


def _lanes(context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers as `Lanes`."""
    return _LANES(*[types.float64] * LANES), lambda target, builder, signature, numbers: _pack(builder, numbers)


def _square_roots(context: Any, squares: Any) -> Any:
    """The square root of each lane."""

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        prototype = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, prototype, "llvm.sqrt.v4f64"), arguments)

    return _LANES(_LANES), generate


lanes: Callable[[float, float, float, float], Lanes] = cast(Any, intrinsic(_lanes))
square_roots: Callable[[Lanes], Lanes] = cast(Any, intrinsic(_square_roots))


@inlined
def four_rows(first: int, stride: int, last: int) -> tuple[int, int, int, int]:
    """The rows of a step of a loop. At its end, row `last` fills the spare lanes."""
    return first, min(first + stride, last), min(first + 2 * stride, last), min(first + 3 * stride, last)


@inlined
def gather(numbers: Pointer, rows: tuple[int, int, int, int], stride: int) -> Lanes:
    """The first number of four rows."""
    a, b, c, d = rows
    return lanes(numbers[stride * a], numbers[stride * b], numbers[stride * c], numbers[stride * d])


@inlined
def gather_points(points: Pointer, rows: tuple[int, int, int, int]) -> tuple[Lanes, Lanes, Lanes]:
    """The x, y and z of four rows of an (n, 3) array."""
    return gather(points, rows, 3), gather(at(points, 1), rows, 3), gather(at(points, 2), rows, 3)


@intrinsic
def _lane(context: Any, vector: Any, index: Any) -> Any:
    return types.float64(_LANES, types.int64), lambda target, builder, signature, given: builder.extract_element(*given)


@overload(operator.getitem)
def _index(vector: Any, index: Any) -> Any:
    def implementation(vector: Any, index: Any) -> Any:
        return _lane(vector, index)

    return implementation if vector == _LANES and isinstance(index, types.Integer) else None


def _define(instruction: str, *operators: Any) -> None:
    @intrinsic
    def apply(context: Any, a: Any, b: Any) -> Any:
        def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vectors = [each if each.type == _VECTOR else _pack(builder, [each] * LANES) for each in arguments]
            return getattr(builder, instruction)(*vectors, flags=("contract",))

        return _LANES(*(each if each == _LANES else types.float64 for each in (a, b))), generate

    def choose(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if _LANES in (a, b) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
