"""A graph of scalar operations, in which constants are folded and each distinct operation stands once."""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

# Operations beside NumPy's ufuncs: a * b + c, and b if a else c.
MULTIPLY_ADD = "multiply_add"
SELECT = "select"
INPUT = "input"
CONSTANT = "constant"
# Tracing this many operations takes about half a second, and their registers would no longer fit the cache.
_MAX_NODES = 100_000


class Expressions:
    """Nodes are numbered in order of creation, so operands come before their results."""

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: dict[int, float] = {}
        self._numbers: dict[tuple[Any, ...], int] = {}
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def input(self, column: int) -> int:
        """The node of a column of the arguments."""
        return self._intern((INPUT, column))

    def constant(self, value: float) -> int:
        """The node of a number."""
        node = self._intern((CONSTANT, float(value) + 0.0))
        self.constants[node] = float(value) + 0.0
        return node

    def operation(self, operator: Any, *operands: int) -> int:
        """The node of a ufunc, `MULTIPLY_ADD` or `SELECT` on other nodes."""
        if any(operand in self.constants for operand in operands):
            if (simpler := self._simplified(operator, *operands)) is not None:
                return simpler
        if operator is SELECT and operands[1] == operands[2]:
            return operands[1]
        if operator is np.add or operator is np.multiply:
            operands = tuple(sorted(operands))
        return self._intern((operator, *operands))

    def _simplified(self, operator: Any, *operands: int) -> int | None:
        values = [self.constants.get(operand) for operand in operands]
        if operator is SELECT:
            return None if values[0] is None else operands[1 if values[0] else 2]
        if operator is MULTIPLY_ADD:
            if values[2] == 0 or {0.0, 1.0} & {*values[:2]} or None not in values[:2]:
                return self.operation(np.add, self.operation(np.multiply, *operands[:2]), operands[2])
            return None
        if None not in values:
            return self.constant(operator(*values))
        first, second = operands
        if operator is np.multiply:
            if self.zero in operands:
                return self.zero
            return second if first == self.one else first if second == self.one else None
        if operator is np.add and first == self.zero:
            return second
        if second == (self.zero if operator in (np.add, np.subtract) else self.one):
            return first if operator in (np.add, np.subtract, np.divide, np.power) else None
        if operator is np.power and values[1] == 2:
            return self.operation(np.multiply, first, first)
        return None

    def _intern(self, node: tuple[Any, ...]) -> int:
        number = self._numbers.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            if number > _MAX_NODES:
                raise OverflowError("the function is too long to trace")
            self.nodes.append(node)
        return number


class Scalar(NDArrayOperatorsMixin):
    """One node, on which the rules of differentiation can be evaluated as on a number."""

    def __init__(self, graph: Expressions, node: int) -> None:
        self.graph = graph
        self.node = node

    def node_of(self, operand: Any) -> int:
        """The node of another scalar, or of a number."""
        return operand.node if isinstance(operand, Scalar) else self.graph.constant(operand)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any) -> "Scalar":
        return Scalar(self.graph, self.graph.operation(ufunc, *map(self.node_of, operands)))

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> "Scalar":
        assert function is np.where
        return self.__array_ufunc__(SELECT, "__call__", *arguments)
