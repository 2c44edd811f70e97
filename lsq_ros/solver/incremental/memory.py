"""The owner of the incremental state. It grows the arrays, and lends them to compiled functions as one handle.

Passing the arrays themselves would take several microseconds a call, and an update makes five such calls.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numba import typeof
from numba.core import cgutils
from numba.extending import intrinsic

from lsq_ros.solver.incremental.state import State, empty_state
from lsq_ros.solver.model.table import reserved
from lsq_ros.support.arrays import Ints

# The address and the length of each array of a `State`. It is valid until its `Memory` grows.
Handle = Ints
# The least that the two largest arrays grow by, in numbers, so that a small graph seldom stops for room.
_MIN_GROWTH = 32_768


class Memory:
    """Holds a `state`, its `handle`, and its `tally` as a record."""

    def __init__(self, state: State | None = None) -> None:
        self._hold(state or empty_state())
        self.tally = self.state.tally[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (self.state,)  # A copy needs a handle of its own.

    def reserve(self, **lengths: int) -> None:
        """Makes the named arrays at least so long."""
        grown = {}
        for name, length in lengths.items():
            array = getattr(self.state, name)
            if length <= len(array):
                continue
            if name in ("models", "numbers") and array.flags.owndata:
                # A copy would double the memory for a moment. Nobody keeps a view of these two.
                array.resize(length + max(length // 16, _MIN_GROWTH), refcheck=False)
            grown[name] = reserved(array, length)
        if grown:
            self._hold(self.state._replace(**grown))

    def _hold(self, state: State) -> None:
        self.state = state
        self.handle: Handle = np.array([(array.ctypes.data, len(array)) for array in state], np.int64)


def _open(context: Any, handle: Any) -> Any:
    kinds = typeof(empty_state())

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = target.make_array(handle)(target, builder, arguments[0]).data
        arrays = []
        for index, kind in enumerate(kinds):
            address, length = (builder.load(cgutils.gep(builder, words, 2 * index + word)) for word in range(2))
            size = length.type(target.get_abi_sizeof(target.get_data_type(kind.dtype)))
            array = target.make_array(kind)(target, builder)
            data = builder.inttoptr(address, array.data.type)
            target.populate_array(array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None)
            arrays.append(array._getvalue())
        return target.make_tuple(builder, kinds, arrays)

    return kinds(handle), generate


# In compiled code, the state that a handle stands for.
opened: Callable[[Handle], State] = cast(Any, intrinsic(_open))
