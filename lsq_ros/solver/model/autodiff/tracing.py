"""Running an error function on one symbolic row, to record its value and derivatives as scalar expressions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lsq_ros.solver.model.autodiff.array import ActiveArray
from lsq_ros.solver.model.autodiff.expressions import MULTIPLY_ADD, SELECT, Expressions, Scalar
from lsq_ros.solver.model.autodiff.rules import PARTIALS
from lsq_ros.solver.model.autodiff.tape import Tape


class _Jet(NamedTuple):
    """The node of a value, and those of its nonzero derivatives by column of the Jacobian."""

    value: int
    derivatives: dict[int, int]


class _Traced(ActiveArray):
    """Each cell is an index into a list of jets that only grows."""

    def __init__(self, graph: Expressions, jets: list[_Jet], cells: Any) -> None:
        self._graph = graph
        self._jets = jets
        self.cells = cells

    def like(self, cells: Any) -> "_Traced":
        return _Traced(self._graph, self._jets, cells)

    def holding(self, jets: list[_Jet], shape: tuple[int, ...]) -> "_Traced":
        """A new array of these jets."""
        self._jets.extend(jets)
        return self.like(np.arange(len(self._jets) - len(jets), len(self._jets)).reshape(shape))

    def constant_cells(self, values: NDArray[Any]) -> NDArray[Any]:
        return self.holding([_Jet(self._graph.constant(value), {}) for value in values.flat], values.shape).cells

    def apply(self, ufunc: Any, operands: tuple[Any, ...]) -> "_Traced":
        elements = np.broadcast(*map(self.cells_of, operands))
        rule = self._select if ufunc is SELECT else self._chain
        return self.holding([rule(ufunc, [self._jets[cell] for cell in cells]) for cells in elements], elements.shape)

    def where(self, condition: Any, if_true: Any, if_false: Any) -> "_Traced":
        return self.apply(SELECT, (condition, if_true, if_false))

    def _chain(self, ufunc: np.ufunc, operands: list[_Jet]) -> _Jet:
        graph = self._graph
        derivatives: dict[int, int] = {}
        for operand, partial in zip(operands, PARTIALS.get(ufunc, ()), strict=False):
            if operand.derivatives:
                scalars = [Scalar(graph, each.value) for each in operands]
                slope = graph.one if partial is None else scalars[0].node_of(partial(*scalars))
                for column, node in operand.derivatives.items():
                    derivatives[column] = graph.operation(
                        MULTIPLY_ADD, slope, node, derivatives.get(column, graph.zero)
                    )
        value = graph.operation(ufunc, *(each.value for each in operands))
        return _Jet(value, {column: node for column, node in derivatives.items() if node != graph.zero})

    def _select(self, _: Any, operands: list[_Jet]) -> _Jet:
        graph = self._graph
        condition, *branches = operands
        derivatives = {
            column: graph.operation(
                SELECT, condition.value, *(branch.derivatives.get(column, graph.zero) for branch in branches)
            )
            for column in sorted(branches[0].derivatives | branches[1].derivatives)
        }
        return _Jet(graph.operation(SELECT, *(each.value for each in operands)), derivatives)


def trace(function: Callable[..., Any], widths: list[int], dim: int) -> Tape:
    """Records `function(delta, *arguments)` at delta = 0, with its derivatives by delta.

    `delta` has shape (1, dim), argument i has (1, widths[i]), and the result has (1, m).
    Raises whatever the function raises when it asks for a concrete number.
    """
    graph = Expressions()
    jets: list[_Jet] = []
    empty = _Traced(graph, jets, None)
    delta = empty.holding([_Jet(graph.zero, {column: graph.one}) for column in range(dim)], (1, dim))
    inputs = empty.holding([_Jet(graph.input(column), {}) for column in range(sum(widths))], (1, sum(widths)))
    (cells,) = empty.cells_of(function(delta, *np.split(inputs, np.cumsum(widths)[:-1], axis=1)))
    errors = [jets[cell] for cell in cells]
    jacobian = [error.derivatives.get(column, graph.zero) for error in errors for column in range(dim)]
    return Tape(graph, [error.value for error in errors], jacobian)
