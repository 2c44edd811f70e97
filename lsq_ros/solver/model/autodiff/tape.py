"""A traced function as a list of instructions, and the compiled loop that runs each on a block of rows.

One compiled function serves all tapes, so a new factor costs no compilation.
"""

import math

import numpy as np

from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.model.autodiff.expressions import CONSTANT, INPUT, MULTIPLY_ADD, SELECT, Expressions
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper, inlined

# Rows that each instruction works on: enough to hide its dispatch, and few enough for the registers to stay in cache.
_BLOCK_ROWS = 64

_LOAD, _STORE_ERROR, _STORE_JACOBIAN, _FILL = range(4)
_MULTIPLY_ADD, _SELECT, _MULTIPLY, _ADD, _SUBTRACT, _DIVIDE, _NEGATIVE, _SQRT = range(4, 12)
_LESS, _LESS_EQUAL, _GREATER, _GREATER_EQUAL, _EQUAL, _NOT_EQUAL, _MAXIMUM, _MINIMUM = range(12, 20)
_POWER, _REMAINDER, _ARCTAN2, _HYPOT, _ABSOLUTE, _SIGN, _FLOOR, _CEIL, _RINT, _TRUNC, _ISFINITE, _ISNAN = range(20, 32)
_EXP, _EXPM1, _LOG, _LOG1P, _SIN, _COS, _TAN, _ARCSIN, _ARCCOS, _ARCTAN = range(32, 42)
_SINH, _COSH, _TANH, _ARCSINH, _ARCCOSH, _ARCTANH = range(42, 48)
# In the order of the codes above.
_UFUNC_NAMES = """
    multiply add subtract divide negative sqrt
    less less_equal greater greater_equal equal not_equal maximum minimum
    power remainder arctan2 hypot absolute sign floor ceil rint trunc isfinite isnan
    exp expm1 log log1p sin cos tan arcsin arccos arctan
    sinh cosh tanh arcsinh arccosh arctanh
"""
_CODES = {MULTIPLY_ADD: _MULTIPLY_ADD, SELECT: _SELECT}
_CODES.update({getattr(np, name): code for code, name in enumerate(_UFUNC_NAMES.split(), _MULTIPLY)})


class Tape:
    """The instructions that give some nodes of a graph. Each is (code, result, three operands), mostly registers."""

    def __init__(self, graph: Expressions, errors: list[int], jacobian: list[int]) -> None:
        self._error_size = len(errors)
        self._jacobian_size = len(jacobian)
        stores: dict[int, list[tuple[int, int]]] = {}
        for code, nodes in ((_STORE_ERROR, errors), (_STORE_JACOBIAN, jacobian)):
            for column, node in enumerate(nodes):
                stores.setdefault(node, []).append((code, column))
        last_use = _last_uses(graph, list(stores))
        self._constants = np.array([graph.constants.get(node, 0.0) for node in range(len(graph.nodes))])
        self._register_count = 0
        registers: dict[int, int] = {}
        free: list[int] = []
        instructions = []
        for node in sorted(last_use):
            operator, *operands = graph.nodes[node]
            # Taken before the operands' are freed: a result that overlaps an operand would not be vectorised.
            registers[node] = free.pop() if free else self._register_count
            self._register_count = max(self._register_count, registers[node] + 1)
            if operator in (INPUT, CONSTANT):
                instruction = [_LOAD, operands[0]] if operator is INPUT else [_FILL, node]
                operands = []
            else:
                instruction = [_CODES[operator], *(registers[operand] for operand in operands)]
            instructions.append([instruction[0], registers[node], *instruction[1:], 0, 0][:5])
            instructions += [[code, registers[node], column, 0, 0] for code, column in stores.get(node, ())]
            free += [registers[each] for each in {node, *operands} if last_use[each] == node]
        self._instructions = np.array(instructions, np.int64).reshape(-1, 5)

    def run(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The (n, m) errors and (n, m · dim) Jacobians, from the arguments' columns, of shape (k, n)."""
        count = inputs.shape[1]
        errors = np.empty((count, self._error_size))
        jacobians = np.empty((count, self._jacobian_size))
        registers = np.empty(self._register_count * min(count, _BLOCK_ROWS))
        _run(self._instructions, self._constants, inputs, errors, jacobians, registers)
        return errors, jacobians


def _last_uses(graph: Expressions, outputs: list[int]) -> dict[int, int]:
    """For each node that the outputs need, the last node that reads it; or itself."""
    last_use: dict[int, int] = {}
    wanted = set(outputs)
    for node in range(len(graph.nodes) - 1, -1, -1):
        if node in wanted or node in last_use:
            last_use.setdefault(node, node)
            operator, *operands = graph.nodes[node]
            for operand in () if operator in (INPUT, CONSTANT) else operands:
                last_use.setdefault(operand, node)
    return last_use


@compiled
def _run(
    instructions: Ints, constants: Floats, inputs: Floats, errors: Floats, jacobians: Floats, registers: Floats
) -> None:
    for first in range(0, len(errors), _BLOCK_ROWS):
        rows = min(len(errors) - first, _BLOCK_ROWS)
        for index in range(len(instructions)):
            code = instructions[index, 0]
            result = at(registers, instructions[index, 1] * rows)
            a = instructions[index, 2]
            if code >= _MULTIPLY_ADD:
                b = at(registers, instructions[index, 3] * rows)
                c = at(registers, instructions[index, 4] * rows)
                _compute(code, rows, result, at(registers, a * rows), b, c)
            elif code == _LOAD:
                for row in range(rows):
                    result[row] = inputs[a, first + row]
            elif code == _FILL:
                for row in range(rows):
                    result[row] = constants[a]
            elif code == _STORE_ERROR:
                for row in range(rows):
                    errors[first + row, a] = result[row]
            else:
                for row in range(rows):
                    jacobians[first + row, a] = result[row]


@inlined
def _compute(code: int, rows: int, result: Pointer, a: Pointer, b: Pointer, c: Pointer) -> None:
    """The commonest operations have a loop each, which is vectorised."""
    if code == _MULTIPLY_ADD:
        for row in range(rows):
            result[row] = a[row] * b[row] + c[row]
    elif code == _MULTIPLY:
        for row in range(rows):
            result[row] = a[row] * b[row]
    elif code == _ADD:
        for row in range(rows):
            result[row] = a[row] + b[row]
    elif code == _SUBTRACT:
        for row in range(rows):
            result[row] = a[row] - b[row]
    elif code == _DIVIDE:
        for row in range(rows):
            result[row] = a[row] / b[row]
    elif code == _SELECT:
        for row in range(rows):
            result[row] = b[row] if a[row] != 0 else c[row]
    elif code <= _ISNAN:
        for row in range(rows):
            result[row] = _algebraic(code, a[row], b[row])
    else:
        for row in range(rows):
            result[row] = _transcendental(code, a[row])


@compiled_helper
def _algebraic(code: int, a: float, b: float) -> float:
    if code == _NEGATIVE:
        return -a
    if code == _SQRT:
        return math.sqrt(a)
    if code == _LESS:
        return 1.0 if a < b else 0.0
    if code == _LESS_EQUAL:
        return 1.0 if a <= b else 0.0
    if code == _GREATER:
        return 1.0 if a > b else 0.0
    if code == _GREATER_EQUAL:
        return 1.0 if a >= b else 0.0
    if code == _EQUAL:
        return 1.0 if a == b else 0.0
    if code == _NOT_EQUAL:
        return 1.0 if a != b else 0.0
    if code == _MAXIMUM:
        return a if a >= b or math.isnan(a) else b
    if code == _MINIMUM:
        return a if a <= b or math.isnan(a) else b
    if code == _POWER:
        return a**b
    if code == _REMAINDER:
        return a % b
    if code == _ARCTAN2:
        return math.atan2(a, b)
    if code == _HYPOT:
        return math.hypot(a, b)
    if code == _ABSOLUTE:
        return abs(a)
    if code == _SIGN:
        return 1.0 if a > 0 else -1.0 if a < 0 else a
    if code == _FLOOR:
        return np.floor(a)
    if code == _CEIL:
        return np.ceil(a)
    if code == _RINT:
        return np.rint(a)
    if code == _TRUNC:
        return np.trunc(a)
    if code == _ISFINITE:
        return 1.0 if math.isfinite(a) else 0.0
    return 1.0 if math.isnan(a) else 0.0


@compiled_helper
def _transcendental(code: int, a: float) -> float:
    if code == _EXP:
        return math.exp(a)
    if code == _EXPM1:
        return math.expm1(a)
    if code == _LOG:
        return math.log(a)
    if code == _LOG1P:
        return math.log1p(a)
    if code == _SIN:
        return math.sin(a)
    if code == _COS:
        return math.cos(a)
    if code == _TAN:
        return math.tan(a)
    if code == _ARCSIN:
        return math.asin(a)
    if code == _ARCCOS:
        return math.acos(a)
    if code == _ARCTAN:
        return math.atan(a)
    if code == _SINH:
        return math.sinh(a)
    if code == _COSH:
        return math.cosh(a)
    if code == _TANH:
        return math.tanh(a)
    if code == _ARCSINH:
        return math.asinh(a)
    if code == _ARCCOSH:
        return math.acosh(a)
    return math.atanh(a)
