"""The connected components of a graph, and which of them float: nothing says where they are as a whole."""

import numpy as np

from lsq_ros.solver.model.table import reserved
from lsq_ros.solver.model.variable_store import VariableStore
from lsq_ros.support.arrays import Bools, Ints, Keys
from lsq_ros.support.jit import compiled, compiled_helper


class ConnectedComponents:
    """Union-find over variables. A floating component is solved about its root: its lowest key of the largest type."""

    def __init__(self) -> None:
        self.above: Ints = np.empty(0, np.int64)
        self.anchored: Bools = np.empty(0, bool)

    def join(self, store: VariableStore, variables: Ints, free: Bools, relative: bool) -> None:
        """Adds factors on rows of variables. One that is not relative, or has a variable that is not free, anchors."""
        self.reserve(len(store))
        _join(self.above, self.anchored, store.key, store.dim, variables, free, relative)

    def reserve(self, count: int) -> None:
        """Makes room for `count` variables."""
        if count > len(self.above):
            self.above = reserved(self.above, count, -1)
            self.anchored = reserved(self.anchored, count)

    def is_floating_root(self, variables: Ints) -> Bools:
        """Whether each variable is the one that a floating component is solved about."""
        return (self.above[variables] < 0) & ~self.anchored[variables]

    def roots(self, variables: Ints) -> Ints:
        """The root of each variable's component."""
        roots = variables
        while ((above := self.above[roots]) >= 0).any():
            roots = np.where(above >= 0, above, roots)
            self.above[variables[roots != variables]] = roots[roots != variables]
        return roots

    def floating_root(self, variables: Ints) -> Ints:
        """The root of each variable's component if nothing anchors that, and otherwise -1."""
        roots = self.roots(variables)
        return np.where(self.anchored[roots], -1, roots)


@compiled_helper
def root_of(above: Ints, variable: int) -> int:
    """The root of a variable's component."""
    while above[variable] >= 0:
        if above[above[variable]] >= 0:
            above[variable] = above[above[variable]]
        variable = above[variable]
    return variable


@compiled_helper
def join_roots(above: Ints, anchored: Bools, keys: Keys, dims: Ints, root: int, other: int, anchors: bool) -> int:
    """Makes one component of two, of which the first may be -1, and returns its root."""
    if root < 0 or dims[other] > dims[root] or (dims[other] == dims[root] and keys[other] < keys[root]):
        root, other = other, root
    if 0 <= other != root:
        above[other] = root
        anchors = anchors or anchored[other]
    anchored[root] |= anchors
    return root


@compiled
def _join(above: Ints, anchored: Bools, keys: Keys, dims: Ints, variables: Ints, free: Bools, relative: bool) -> None:
    for row in range(len(variables)):
        root = -1
        anchors = not relative
        for slot in range(variables.shape[1]):
            anchors |= not free[row, slot]
        for slot in range(variables.shape[1]):
            if free[row, slot]:
                root = join_roots(above, anchored, keys, dims, root, root_of(above, variables[row, slot]), anchors)
