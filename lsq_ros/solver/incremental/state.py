"""What the incremental solver remembers between updates, as arrays that compiled functions share."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
    "clock updates chosen longest widest links factors modelled stale models scalars fronts members "
    "front_scalars numbers live_numbers fronts_needed members_needed scalars_needed numbers_needed",
    "chi2 cost miss typical",
)


class State(NamedTuple):
    """The estimate is `theta` ⊞ `delta`: the linearisation point, moved by the solution of the linear system.

    `chosen` and `rows` list the factors that Python must evaluate next, sorted by batch. `places` and `offsets` list
    the variables that it must move, sorted by kind. `batch_ends` and `kind_ends` say where each group ends.
    """

    tally: Records
    variables: Records
    links: Records
    factors: Records
    fronts: Records
    members: Ints
    scalars: Ints
    stale: Ints
    chosen: Ints
    rows: Ints
    batch_ends: Ints
    places: Ints
    offsets: Ints
    kind_ends: Ints
    models: Floats
    numbers: Floats
    theta: Floats
    delta: Floats
    previous_delta: Floats
    diagonal: Floats
    scratch: Floats


def empty_state() -> State:
    """The state of a graph with no factors."""
    dtypes = [VARIABLE, LINK, FACTOR, FRONT, *[np.int64] * 9, *[np.float64] * 7]
    return State(np.zeros(1, TALLY), *(np.zeros(0, dtype) for dtype in dtypes))
