"""Guessing which old variables the next factors will use.

New factors often run along variables that arrived one after another, as when a robot drives an old route again. Each
would reach deep into the tree. So the next few are lifted to its top together, and the large fronts below them are
factorised once for all. A wrong guess costs only time.
"""

from lsq_ros.solver.incremental.state import Record, Records
from lsq_ros.support.jit import compiled_helper, inlined

# Variables lifted on each side of a run's end. More would make the top itself slow to factorise.
_LOOK_AHEAD = 8
# Updates for which a use is remembered, and a guess is kept.
_MEMORY = 16
# Until a front has so many columns, factorising the top again costs less than the guesses that are wrong.
_MIN_FRONT_WIDTH = 200


@inlined
def within_reach(index: int, count: int) -> range:
    """The variables, of `count`, that a use of one can lift."""
    return range(max(index - _LOOK_AHEAD, 0), min(index + _LOOK_AHEAD + 1, count))


@inlined
def is_expected(tally: Record, variable: Record) -> bool:
    """Whether a new factor is likely to use this variable soon."""
    return variable.expected > tally.updates


@compiled_helper
def note_use(tally: Record, variables: Records, index: int) -> None:
    """Notes that a new factor uses a variable. If that continues a run unexpectedly, expects the run to go on."""
    variable = variables[index]
    now = tally.updates
    if tally.longest >= _MIN_FRONT_WIDTH and variable.front >= 0 and max(variable.recent, variable.expected) <= now:
        if max(variables[max(index - 1, 0)].recent, variables[min(index + 1, len(variables) - 1)].recent) > now:
            for other in within_reach(index, len(variables)):
                if variables[other].dim and variables[other].recent <= now:
                    variables[other].expected = now + _MEMORY
    variable.recent = now + _MEMORY
    variable.expected = 0
