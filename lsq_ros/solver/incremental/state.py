"""What the incremental solver remembers between updates, as arrays that compiled functions share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lsq_ros.solver.model.table import reserved
from lsq_ros.support.arrays import Floats, Ints

Records = NDArray[Any]
Record = Any


def _record(indices: str, integers: str = "", reals: str = "") -> np.dtype[Any]:
    """Indices have 32 bits, so that more records fit the cache."""
    groups = (reals, np.float64), (integers, np.int64), (indices, np.int32)
    return np.dtype([(name, kind) for names, kind in groups for name in names.split()], align=True)


# `dim` is 0 until a factor uses the variable. `seen`, `moved` and `visited` hold the `clock` of a pass. `recent` and
# `expected` hold the update until which it counts as just used by a new factor, or as about to be.
VARIABLE = _record(
    "kind dim offset place size free stale deficient front first_link local",
    "seen moved recent expected",
    "spread_threshold",
)
# A link joins a factor to one of its variables, and is in that variable's list. It repeats where the variable lies in
# `delta`, which saves the hottest loop a look-up.
LINK = _record("variable factor following offset dim")
# At `place` is the factor's model about the linearisation point: the upper triangle of [H b; bᵀ cost], row by row.
# `cost` is at the estimate, and `miss` is that less what the model says there.
FACTOR = _record("batch row first_link arity dim front following code", "place seen", "width chi2 cost miss")
# At `place` is a square of `side` > `width`: the pivots' rows of [U y], then the model that is left on the
# separator. A removed front has no height.
FRONT = _record(
    "parent first_child sibling first_factor member_start pivot_count member_count scalar_start height width side",
    "place visited",
)
# How much of each array is in use, or needed. `longest` is the most scalars in one factor or front, `widest` the
# largest side in the latest top, and `typical` the mean cost of a factor.
TALLY = _record(
    "",
    "clock updates batches kinds longest widest links factors modelled stale models scalars fronts members "
    "front_scalars numbers live_numbers fronts_needed members_needed scalars_needed numbers_needed",
    "chi2 cost miss typical",
)


class State(NamedTuple):
    """The estimate is `theta` ⊞ `delta`: the linearisation point, moved by the solution of the linear system."""

    tally: Records
    variables: Records
    links: Records
    factors: Records
    fronts: Records
    members: Ints
    scalars: Ints
    stale: Ints
    models: Floats
    numbers: Floats
    theta: Floats
    delta: Floats
    previous_delta: Floats
    diagonal: Floats
    scratch: Floats

    def with_room(self, **lengths: int) -> "State":
        """This state, with the named arrays at least so long."""
        # A copy of one of the two largest would double its memory for a moment. Nobody keeps a view of them.
        for name in lengths.keys() & {"models", "numbers"}:
            if lengths[name] > len(getattr(self, name)):
                getattr(self, name).resize(lengths[name] + lengths[name] // 16, refcheck=False)
        grown = {name: reserved(getattr(self, name), n) for name, n in lengths.items() if n > len(getattr(self, name))}
        return self._replace(**grown) if grown else self


def empty_state() -> State:
    """The state of a graph with no factors."""
    records = [np.zeros(0, dtype) for dtype in (VARIABLE, LINK, FACTOR, FRONT)]
    return State(
        np.zeros(1, TALLY), *records, *(np.zeros(0, np.int64) for _ in range(3)), *(np.zeros(0) for _ in range(7))
    )
