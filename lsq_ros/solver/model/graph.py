"""The problem: variables, and factors on them."""

import copy
from typing import Any

import numpy as np

from lsq_ros.solver.model.batch import EVERY_LEVEL, FactorBatch, checked_rows
from lsq_ros.solver.model.correspondences import CorrespondenceFactor
from lsq_ros.solver.model.factor import Factor
from lsq_ros.solver.model.keys import ABSENT, as_keys
from lsq_ros.solver.model.variable import Status, Variable
from lsq_ros.solver.model.variable_store import VariableStore, checked_bounds, checked_values, gather, scatter
from lsq_ros.solver.optimize.robust_kernels import Kernel
from lsq_ros.support.arrays import Floats, Ints, Keys
from lsq_ros.support.errors import InputError


class Graph:
    """A factor graph. Methods take one key or id, or many; a call that is refused changes nothing."""

    def __init__(self) -> None:
        self.store = VariableStore()
        self.batches: list[FactorBatch] = []
        self.next_id = 0
        # Solvers reuse their work while these stand still: `structure` counts every change but of
        # values, and `edits` every change to what was already connected.
        self.structure = 0
        self.edits = 0

    def __len__(self) -> int:
        return len(self.store)

    def __contains__(self, key: int) -> bool:
        return bool(self.store.lookup(key)[0] != ABSENT)

    def add_variables(self, kind: type[Variable], keys: Any, values: Any, fixed: Any = False) -> None:
        """Adds n variables of one type: `keys` (n,), `values` (n, kind.size), and `fixed` for all or for each."""
        self.store.add(kind, as_keys(keys).ravel(), values, np.asarray(fixed, dtype=bool))
        self.structure += 1

    def keys(self, kind: type[Variable] | None = None) -> Keys:
        """The keys of all variables, or of one type, in the order they were added."""
        if kind is None:
            return self.store.key.copy()
        return self.store.key[self.store.kind == (self.store.kinds.index(kind) if kind in self.store.kinds else -1)]

    def kind(self, key: int) -> type[Variable]:
        """A variable's type."""
        return self.store.common_kind(self.store.indices(key))

    def value(self, key: int) -> Floats:
        """A copy of one variable's value."""
        index = self.store.indices(key)[0]
        place = self.store.place[index]
        return self.store.numbers[place : place + self.store.kinds[self.store.kind[index]].size].copy()

    def values(self, keys: Any) -> Floats:
        """A copy of the values of n variables of one type, as (n, size)."""
        indices = self.store.indices(keys).ravel()
        size = self.store.common_kind(indices).size if len(indices) else 0
        return gather(self.store.numbers, self.store.place[indices], size)

    def set_values(self, keys: Any, values: Any) -> None:
        """Overwrites the values of variables of one type."""
        indices = self.store.indices(keys).ravel()
        if len(indices):
            values = checked_values(self.store.common_kind(indices), values, len(indices))
            scatter(self.store.numbers, self.store.place[indices], values)
            self.edits += bool(self.store.linked[indices].any())

    def set_bounds(self, keys: Any, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        """Limits the components of vector variables of one type: one number, one row, or a row for each variable.

        A solve first moves a value that is outside onto its bound. With no limits given, the bounds are removed.
        """
        indices = self.store.indices(keys).ravel()
        if len(indices):
            kind = self.store.common_kind(indices)
            limits = checked_bounds(kind, len(indices), lower, upper)
            bounds = self.store.padded_bounds()
            bounds[self.store.place[indices, None] + np.arange(kind.size)] = limits
            self.store.bounds = bounds if np.isfinite(bounds).any() else None
            self._edited()

    def status(self, keys: Any) -> Ints:
        """Each variable's `Status`."""
        return self.store.status[self.store.indices(keys)]

    def set_status(self, keys: Any, status: Status) -> None:
        """Frees, fixes or disables variables."""
        indices = self.store.indices(keys)
        changed = indices[self.store.status[indices] != Status(status)]
        if changed.size:
            self.store.status[changed] = status
            self.structure += 1
            self.edits += bool(self.store.linked[changed].any())

    def remove_variables(self, keys: Any) -> None:
        """Removes variables, and every factor on them."""
        removed = np.zeros(len(self), bool)
        removed[self.store.indices(keys)] = True
        new_index = np.cumsum(~removed) - 1
        for batch in self.batches:
            batch.table.keep(~removed[batch.table.variables].any(axis=1))
            batch.table.variables[:] = new_index[batch.table.variables]
        self.store.remove(removed)
        self._edited()

    def add_factors(
        self,
        factor: Factor,
        keys: Any,
        measurements: Any = None,
        information: Any = None,
        kernel: Kernel | None = None,
        level: int | None = None,
    ) -> Ints:
        """Adds n factors, with `keys` (n, variables) and `measurements` (n, k), and returns their ids.

        `information` is the inverse covariance of the error, (m, m) or (n, m, m); None is the identity.
        Factors with no `kernel` follow the solver's policy. Those with a `level` act at that level alone.
        """
        variables = self._connect(factor, keys)
        count = len(variables)
        measurements, information = checked_rows(type(factor).__name__, count, measurements, information)
        if level is not None and level < 0:
            raise InputError(f"a level is 0 (the finest) or more, not {level}")
        ids = np.arange(self.next_id, self.next_id + count)
        if count:
            batch = self._batch_for(factor, measurements.shape[1], information.shape[1])
            batch.table.append(
                count,
                ids=ids,
                variables=variables,
                measurements=measurements,
                information=information,
                enabled=True,
                levels=EVERY_LEVEL if level is None else level,
                kernel_codes=batch.code_of(kernel),
                kernel_widths=1.0 if kernel is None else kernel.width,
            )
            self.store.linked[variables] = True
            self.next_id += count
            self.structure += 1
        return ids

    def add_correspondences(
        self, factor: CorrespondenceFactor, keys: Any, kernel: Kernel | None = None, level: int | None = None
    ) -> int:
        """Adds one correspondence-driven factor, and returns its id."""
        return int(self.add_factors(factor, as_keys(keys).reshape(1, -1), kernel=kernel, level=level)[0])

    def remove_factors(self, ids: Any) -> None:
        """Removes factors; the others keep their ids."""
        for batch, rows, _ in self.locate(ids):
            kept = np.ones(len(batch), bool)
            kept[rows] = False
            batch.table.keep(kept)
        self._edited()

    def enable_factors(self, ids: Any, enabled: bool = True) -> None:
        """Switches factors on or off."""
        for batch, rows, _ in self.locate(ids):
            if (batch.enabled[rows] != enabled).any():
                batch.enabled[rows] = enabled
                self._edited()

    def set_kernel(self, ids: Any, kernel: Kernel | None) -> None:
        """Gives factors a kernel of their own; None returns them to the solver's policy."""
        for batch, rows, _ in self.locate(ids):
            batch.table.kernel_codes[rows] = batch.code_of(kernel)
            batch.table.kernel_widths[rows] = 1.0 if kernel is None else kernel.width
            self.edits += 1

    def locate(self, ids: Any) -> list[tuple[FactorBatch, Ints, Ints]]:
        """For each batch that holds some of the factors: their rows in it, and their places in `ids`."""
        ids = np.asarray(ids, dtype=np.int64).ravel()
        missing = np.ones(len(ids), bool)
        located = []
        for batch in self.batches:
            rows = np.searchsorted(batch.ids, ids).clip(max=len(batch) - 1)
            hits = (batch.ids[rows] == ids).nonzero()[0]
            if len(hits):
                located.append((batch, rows[hits], hits))
                missing[hits] = False
        if missing.any():
            raise InputError(f"the graph has no factor {ids[missing][0]}")
        return located

    def factor_chi2(self, ids: Any) -> Floats:
        """The chi2 of factors, enabled or not, with no kernel; NaN where one is invalid."""
        chi2 = np.empty(np.size(ids))
        for batch, rows, hits in self.locate(ids):
            chi2[hits] = self._chi2(batch, rows)
        return chi2

    def chi2(self) -> float:
        """The sum of eᵀΩe over the valid factors that act at the finest level, with no kernel."""
        parts = [self._chi2(batch, rows) for batch in self.batches if len(rows := batch.acting(0))]
        return float(sum(part[np.isfinite(part)].sum() for part in parts))

    def view(self, keys: Any) -> "View":
        """A local part to solve alone: these variables and their factors, with the rest held where it is."""
        return View(self, as_keys(keys).ravel())

    def copy(self) -> "Graph":
        """An independent graph. Factor models, and so correspondences, are shared."""
        return copy.deepcopy(self, {id(batch.factor): batch.factor for batch in self.batches})

    def _connect(self, factor: Factor, keys: Any) -> Ints:
        name = type(factor).__name__
        arity = len(factor.variables)
        keys = as_keys(keys)
        if not arity or keys.size % arity or (keys.ndim > 1 and keys.shape[-1] != arity):
            raise InputError(f"{name} names {arity} variables, which keys of shape {keys.shape} do not fit")
        variables = self.store.indices(keys).reshape(-1, arity)
        kinds = self.store.kinds
        wrong = self.store.kind[variables] != [kinds.index(kind) if kind in kinds else -1 for kind in factor.variables]
        if np.count_nonzero(wrong):
            row, slot = np.argwhere(wrong)[0]
            key = self.store.key[variables[row, slot]]
            needed = factor.variables[slot].__name__
            raise InputError(f"{name} needs a {needed} where variable {key} is a {self.kind(key).__name__}")
        return variables

    def _batch_for(self, factor: Factor, measurement_size: int, error_size: int) -> FactorBatch:
        for batch in () if isinstance(factor, CorrespondenceFactor) else self.batches:
            fits = (batch.measurements.shape[1], batch.information.shape[1]) == (measurement_size, error_size)
            if fits and (batch.factor is factor or batch.factor.same_model(factor)):
                return batch
        self.batches.append(FactorBatch(factor, self.store, measurement_size, error_size))
        return self.batches[-1]

    def _chi2(self, batch: FactorBatch, rows: Ints) -> Floats:
        if isinstance(batch.factor, CorrespondenceFactor):
            values = tuple(self.value(key) for key in batch.keys[0])
            return np.array([batch.factor.accumulate(values, Kernel(), False).chi2])
        return batch.chi2(rows, self.store.numbers)

    def _edited(self) -> None:
        self.batches = [batch for batch in self.batches if len(batch)]
        self.structure += 1
        self.edits += 1


class View:
    """Some variables of a graph. Solving it changes them in the graph itself."""

    def __init__(self, graph: Graph, keys: Keys) -> None:
        graph.store.indices(keys)
        self.graph = graph
        self.keys = keys
