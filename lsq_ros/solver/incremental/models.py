"""Each factor's quadratic model: storing it, and noticing when it no longer fits."""

import math

import numpy as np

from lsq_ros.solver.incremental.state import Record, Records, State
from lsq_ros.solver.linear.pointers import Pointer, at
from lsq_ros.solver.optimize.robust_kernels import robustify
from lsq_ros.support.arrays import Floats, Ints
from lsq_ros.support.jit import compiled, compiled_helper, inlined

# The cost of a typical factor is taken to be at least this, so that exact data does not chase rounding errors.
MIN_TYPICAL_COST = 1e-8
# Staleness spreads until squared displacements are this share of where it began.
_STALE_SPREAD_RATIO = 0.1


@compiled_helper
def mark_stale(tally: Record, variables: Records, stale: Ints, index: int) -> None:
    """Lists a variable to be linearised anew."""
    if variables[index].free and not variables[index].stale:
        variables[index].stale = 1
        stale[tally.stale] = index
        tally.stale += 1


@compiled_helper
def factors_on(state: State, chosen: Ints, also: Ints) -> Ints:
    """The factors in `also` and those on the chosen variables, each once."""
    tally = state.tally[0]
    variables = state.variables
    factors = state.factors
    links = state.links
    tally.clock += 1
    found = np.empty(tally.factors, np.int64)
    count = 0
    for factor in also:
        factors[factor].seen = tally.clock
        found[count] = factor
        count += 1
    for variable in chosen:
        link = variables[variable].first_link
        while link >= 0:
            factor = links[link].factor
            if factors[factor].seen != tally.clock:
                factors[factor].seen = tally.clock
                found[count] = factor
                count += 1
            link = links[link].following
    return found[:count]


@inlined
def _displacement(variable: Record, delta: Pointer, diagonal: Pointer) -> float:
    total = 0.0
    for scalar in range(variable.offset, variable.offset + variable.dim):
        total += diagonal[scalar] * delta[scalar] * delta[scalar]
    return total


@compiled_helper
def _spread_staleness(state: State) -> None:
    """Adds the neighbours that have moved nearly as far as a stale variable.

    Models stay good where variables move together. They are worst on a seam between a variable that
    has just been linearised and one that is far from its own point, so the seam is pushed outwards.
    """
    tally = state.tally[0]
    variables = state.variables
    factors = state.factors
    links = state.links
    stale = state.stale
    delta = at(state.delta, 0)
    diagonal = at(state.diagonal, 0)
    done = 0
    for index in range(tally.stale):
        variables[stale[index]].spread_threshold = _STALE_SPREAD_RATIO * _displacement(
            variables[stale[index]], delta, diagonal
        )
    while done < tally.stale:
        link = variables[stale[done]].first_link
        spread_threshold = variables[stale[done]].spread_threshold
        done = done + 1
        while link >= 0 and spread_threshold > 0:
            factor = factors[links[link].factor]
            link = links[link].following
            for other in range(factor.first_link, factor.first_link + factor.arity):
                neighbour = variables[links[other].variable]
                if not neighbour.stale and _displacement(neighbour, delta, diagonal) > spread_threshold:
                    neighbour.spread_threshold = spread_threshold
                    mark_stale(tally, variables, stale, links[other].variable)


@compiled
def relinearize(state: State, numbers: Floats) -> Ints:
    """Moves the stale variables' linearisation points to their estimates. Returns the factors that need new models."""
    _spread_staleness(state)
    tally = state.tally[0]
    stale = state.stale[: tally.stale]
    new = np.empty(tally.factors - tally.modelled, np.int64)
    for index in stale:
        variable = state.variables[index]
        variable.stale = 0
        for place in range(variable.place, variable.place + variable.size):
            state.theta[place] = numbers[place]
        for scalar in range(variable.offset, variable.offset + variable.dim):
            state.delta[scalar] = 0.0
    for index in range(len(new)):
        new[index] = tally.modelled + index
    tally.stale = 0
    return factors_on(state, stale, new)


@compiled
def select(state: State, chosen: Ints, batch: int, arity: int) -> tuple[Ints, Ints, Ints]:
    """Those of the chosen factors that are in a batch, their rows, and the places of their variables' values."""
    variables = state.variables
    factors = state.factors
    links = state.links
    count = 0
    own = np.empty(len(chosen), np.int64)
    rows = np.empty(len(chosen), np.int64)
    for index in chosen:
        if factors[index].batch == batch:
            own[count] = index
            rows[count] = factors[index].row
            count = count + 1
    places = np.empty((arity, count), np.int64)
    for index in range(count):
        for slot in range(arity):
            places[slot, index] = variables[links[factors[own[index]].first_link + slot].variable].place
    return own[:count], rows[:count], places


@inlined
def _quadratic_form(model: Pointer, x: Pointer, dim: int) -> float:
    total = model[dim * (dim + 2)]
    for r in range(dim):
        row = at(model, r * (dim + 1))
        inner = 2.0 * row[dim]
        for c in range(dim):
            inner += row[c] * x[c]
        total += x[r] * inner
    return total


@inlined
def _modelled_cost(
    factor: Record, variables: Records, links: Records, models: Pointer, delta: Pointer, x: Pointer
) -> float:
    count = 0
    model = at(models, factor.place)
    for link in range(factor.first_link, factor.first_link + factor.arity):
        variable = variables[links[link].variable]
        for scalar in range(variable.offset, variable.offset + variable.dim):
            x[count] = delta[scalar]
            count = count + 1
    return _quadratic_form(model, x, 6) if count == 6 else _quadratic_form(model, x, count)


@compiled
def store_models(state: State, chosen: Ints, chi2: Floats, H: Floats, b: Floats) -> None:
    """Replaces the models of factors by these linearisations, weighted by their kernels."""
    tally = state.tally[0]
    factors = state.factors
    links = state.links
    variables = state.variables
    dim = b.shape[1]
    models = at(state.models, 0)
    diagonal = at(state.diagonal, 0)
    for index in range(len(chosen)):
        factor = factors[chosen[index]]
        model = at(models, factor.place)
        valid = math.isfinite(chi2[index])
        r = 0
        cost, weight = robustify(factor.code, factor.width, chi2[index]) if valid else (0.0, 0.0)
        for link in range(factor.first_link, factor.first_link + factor.arity):
            variable = variables[links[link].variable]
            for scalar in range(variable.offset, variable.offset + variable.dim):
                row = at(model, r * (dim + 1))
                source = at(H, (index * dim + r) * dim)
                diagonal[scalar] -= row[r]
                for c in range(dim):
                    row[c] = weight * source[c] if valid else 0.0
                row[dim] = weight * b[index, r] if valid else 0.0
                diagonal[scalar] += row[r]
                r += 1
        model[dim * (dim + 2)] = cost
        if chosen[index] >= tally.modelled:
            # What a new factor costs before the step, closely enough to judge the step by.
            factor.cost = _modelled_cost(factor, variables, links, models, at(state.delta, 0), at(state.scratch, 0))
            factor.chi2 = chi2[index] if valid else 0.0
            tally.cost += factor.cost
            tally.chi2 += factor.chi2


@compiled
def store_costs(state: State, chosen: Ints, chi2: Floats, threshold: float) -> None:
    """Records factors' chi2 at the estimate, and marks stale those whose model misses by `threshold` of a typical cost.

    A factor that turns invalid keeps its cost, so that this is no gain.
    """
    tally = state.tally[0]
    factors = state.factors
    links = state.links
    variables = state.variables
    models = at(state.models, 0)
    delta = at(state.delta, 0)
    x = at(state.scratch, 0)
    largest = tally.chi2
    for index in range(len(chosen)):
        factor = factors[chosen[index]]
        valid = math.isfinite(chi2[index])
        cost = robustify(factor.code, factor.width, chi2[index])[0] if valid else factor.cost
        miss = cost - _modelled_cost(factor, variables, links, models, delta, x) if valid else 0.0
        tally.chi2 += (chi2[index] if valid else 0.0) - factor.chi2
        tally.cost += cost - factor.cost
        tally.miss += miss - factor.miss
        factor.chi2 = chi2[index] if valid else 0.0
        factor.cost = cost
        factor.miss = miss
    if largest > 1e6 * max(tally.chi2, 1e-6):
        # The running sums have just lost their digits.
        tally.chi2 = tally.cost = tally.miss = 0.0
        for index in range(tally.factors):
            tally.chi2 += factors[index].chi2
            tally.cost += factors[index].cost
            tally.miss += factors[index].miss
    tally.typical = max(tally.cost / max(tally.factors, 1), MIN_TYPICAL_COST)
    for index in chosen:
        if abs(factors[index].miss) > threshold * tally.typical:
            for link in range(factors[index].first_link, factors[index].first_link + factors[index].arity):
                mark_stale(tally, variables, state.stale, links[link].variable)


@compiled
def steps_of(state: State, chosen: Ints, kind: int, dim: int, delta: Floats) -> tuple[Ints, Floats]:
    """The places, and the rows of `delta`, of those chosen variables that are of one kind."""
    places = np.empty(len(chosen), np.int64)
    steps = np.empty((len(chosen), dim))
    count = 0
    for index in chosen:
        variable = state.variables[index]
        if variable.kind == kind:
            for axis in range(dim):
                steps[count, axis] = delta[variable.offset + axis]
            places[count] = variable.place
            count = count + 1
    return places[:count], steps[:count]
