"""Taking a graph's new factors, and the variables that they are the first to use, into the incremental state."""

from typing import NamedTuple

from lsq_ros.solver.incremental.look_ahead import note_use
from lsq_ros.solver.incremental.memory import Handle, Memory, opened
from lsq_ros.solver.incremental.models import mark_stale, model_size
from lsq_ros.solver.incremental.state import State
from lsq_ros.solver.model.batch import EVERY_LEVEL, FactorBatch
from lsq_ros.solver.model.components import ConnectedComponents, join_roots, root_of
from lsq_ros.solver.model.variable import Status
from lsq_ros.solver.model.variable_store import VariableStore
from lsq_ros.solver.optimize.robust_kernels import BY_POLICY, Kernel
from lsq_ros.support.arrays import Bools, Floats, Ints, Keys
from lsq_ros.support.jit import compiled, compiled_helper

_ACTIVE = Status.ACTIVE.value
_DISABLED = Status.DISABLED.value


class _Variables(NamedTuple):
    kinds: Ints
    dims: Ints
    sizes: Ints
    places: Ints
    numbers: Floats


def enter(
    memory: Memory,
    pieces: ConnectedComponents,
    store: VariableStore,
    index: int,
    batch: FactorBatch,
    start: int,
    policy: Kernel,
) -> None:
    """Enters the rows from `start` on of the graph's batch `index`."""
    table = batch.table
    while not _enter(
        memory.handle, pieces.above, pieces.anchored,
        store.key, store.kind, store.dim, store.size, store.place, store.status, store.numbers, len(store.kinds),
        table.variables, table.enabled, table.levels, table.kernel_codes, table.kernel_widths,
        index, start, batch.dim, batch.factor.relative, policy.code, policy.width,
    ):  # fmt: skip
        links, factors, models, scalars = _room_needed(memory.handle, table.variables[start:], batch.dim)
        pieces.reserve(len(store))
        memory.reserve(links=links, models=models, theta=len(store.numbers), scratch=batch.dim)
        memory.reserve(batch_ends=index + 1, kind_ends=len(store.kinds))
        # The arrays of each group grow in step, so `_enter` tests only the first.
        memory.reserve(**dict.fromkeys(("variables", "stale", "places", "offsets"), len(store)))
        memory.reserve(**dict.fromkeys(("factors", "chosen", "rows"), factors))
        memory.reserve(**dict.fromkeys(("delta", "previous_delta", "diagonal"), scalars))


@compiled
def _room_needed(handle: Handle, connections: Ints, dim: int) -> tuple[int, int, int, int]:
    """How many links, factors, numbers of models and scalars there are at most with these new factors."""
    tally = opened(handle).tally[0]
    count = len(connections)
    models = tally.models + count * model_size(dim)
    return tally.links + connections.size, tally.factors + count, models, tally.scalars + count * dim


@compiled_helper
def _enter_variable(state: State, known: _Variables, index: int) -> None:
    tally = state.tally[0]
    variable = state.variables[index]
    variable.kind = known.kinds[index]
    variable.dim = known.dims[index]
    variable.size = known.sizes[index]
    variable.place = known.places[index]
    variable.offset = tally.scalars
    variable.front = -1
    variable.first_link = -1
    tally.scalars += variable.dim
    for place in range(variable.place, variable.place + variable.size):
        state.theta[place] = known.numbers[place]


@compiled
def _enter(
    handle: Handle, above: Ints, anchored: Bools,
    keys: Keys, kinds: Ints, dims: Ints, sizes: Ints, places: Ints, status: Ints, numbers: Floats, kind_count: int,
    connections: Ints, enabled: Bools, levels: Ints, codes: Ints, widths: Floats,
    batch: int, start: int, dim: int, relative: bool, code: int, width: float,
) -> bool:  # fmt: skip
    """False, with nothing entered, if the state must grow first. Tuples of arguments would be slower to pass."""
    state = opened(handle)
    tally = state.tally[0]
    variables = state.variables
    links = state.links
    known = _Variables(kinds, dims, sizes, places, numbers)
    link_count, factor_count, model_numbers, scalars = _room_needed(handle, connections[start:], dim)
    if link_count > len(links) or factor_count > len(state.factors) or model_numbers > len(state.models):
        return False
    if len(keys) > min(len(variables), len(above)) or scalars > len(state.delta) or len(numbers) > len(state.theta):
        return False
    if dim > len(state.scratch) or batch >= len(state.batch_ends) or kind_count > len(state.kind_ends):
        return False
    for row in range(start, len(connections)):
        acts = enabled[row] and (levels[row] == 0 or levels[row] == EVERY_LEVEL)
        anchors = not relative
        for index in connections[row]:
            acts = acts and status[index] != _DISABLED
            anchors = anchors or status[index] != _ACTIVE
        if not acts:
            continue
        factor = state.factors[tally.factors]
        root = -1
        factor.batch = batch
        factor.row = row
        factor.first_link = tally.links
        factor.arity = connections.shape[1]
        factor.place = tally.models
        factor.front = -1
        factor.code, factor.width = (code, width) if codes[row] == BY_POLICY else (codes[row], widths[row])
        for index in connections[row]:
            variable = variables[index]
            link = links[tally.links]
            if variable.dim == 0:
                _enter_variable(state, known, index)
            note_use(tally, variables, index)
            link.variable = index
            link.factor = tally.factors
            link.offset = variable.offset
            link.dim = variable.dim
            link.following = variable.first_link
            variable.first_link = tally.links
            tally.links = tally.links + 1
            factor.dim = factor.dim + variable.dim
            if status[index] == _ACTIVE:
                # A floating component is held at its root, until it is anchored or another root outranks it.
                other = root_of(above, index)
                joined = join_roots(above, anchored, keys, dims, root, other, anchors)
                for former in (root, other):
                    if former >= 0 and not variables[former].free and (former != joined or anchored[joined]):
                        variables[former].free = 1
                        mark_stale(tally, variables, state.stale, former)
                root = joined
        tally.models += model_size(dim)
        tally.longest = max(tally.longest, factor.dim)
        tally.factors += 1
    return True
