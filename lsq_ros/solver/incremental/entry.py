"""Taking a graph's new factors, and the variables that they are the first to use, into the incremental state."""

from typing import NamedTuple

from lsq_ros.solver.incremental.look_ahead import note_use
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
    keys: Keys
    kinds: Ints
    dims: Ints
    sizes: Ints
    places: Ints
    status: Ints
    numbers: Floats


def enter(
    state: State,
    pieces: ConnectedComponents,
    store: VariableStore,
    index: int,
    batch: FactorBatch,
    start: int,
    policy: Kernel,
) -> State:
    """Enters the rows from `start` on of the graph's batch `index`. Returns the state, which may have grown."""
    factor = batch.factor
    table = batch.table
    pieces.reserve(len(store))
    known = store.key, store.kind, store.dim, store.size, store.place, store.status, store.numbers
    rows = table.variables, table.enabled, table.levels, table.kernel_codes, table.kernel_widths
    model = batch.dim, factor.relative, policy.code, policy.width
    while not _enter(state, pieces.above, pieces.anchored, known, index, start, rows, model):
        variables, links, factors, models, scalars = _room_needed(state, len(store), table.variables[start:], batch.dim)
        state = state.with_room(
            variables=variables,
            stale=variables,
            links=links,
            factors=factors,
            models=models,
            theta=len(store.numbers),
            delta=scalars,
            previous_delta=scalars,
            diagonal=scalars,
            scratch=batch.dim,
        )
    return state


@compiled
def _room_needed(state: State, variable_count: int, connections: Ints, dim: int) -> tuple[int, int, int, int, int]:
    """How many variables, links, factors, numbers of models and scalars there are at most with these new factors."""
    tally = state.tally[0]
    count = len(connections)
    models = tally.models + count * model_size(dim)
    return variable_count, tally.links + connections.size, tally.factors + count, models, tally.scalars + count * dim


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
    tally.kinds = max(tally.kinds, variable.kind + 1)
    for place in range(variable.place, variable.place + variable.size):
        state.theta[place] = known.numbers[place]


@compiled
def _enter(
    state: State,
    above: Ints,
    anchored: Bools,
    columns: tuple[Keys, Ints, Ints, Ints, Ints, Ints, Floats],
    batch: int,
    start: int,
    rows: tuple[Ints, Bools, Ints, Ints, Floats],
    model: tuple[int, bool, int, float],
) -> bool:
    """False, with nothing entered, if the state must grow first."""
    known = _Variables(*columns)
    tally = state.tally[0]
    variables = state.variables
    links = state.links
    status = known.status
    connections, enabled, levels, codes, widths = rows
    dim, relative, code, width = model
    needed = _room_needed(state, len(status), connections[start:], dim)
    if needed[0] > min(len(variables), len(state.stale)) or needed[1] > len(links) or needed[2] > len(state.factors):
        return False
    if needed[3] > len(state.models) or needed[4] > len(state.delta):
        return False
    if len(known.numbers) > len(state.theta) or dim > len(state.scratch):
        return False
    tally.batches = max(tally.batches, batch + 1)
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
                joined = join_roots(above, anchored, known.keys, known.dims, root, other, anchors)
                for former in (root, other):
                    if former >= 0 and not variables[former].free and (former != joined or anchored[joined]):
                        variables[former].free = 1
                        mark_stale(tally, variables, state.stale, former)
                root = joined
        tally.models += model_size(dim)
        tally.longest = max(tally.longest, factor.dim)
        tally.factors += 1
    return True
