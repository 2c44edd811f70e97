"""Each factor's quadratic model: storing it, and noticing when it no longer fits."""

import math

import numpy as np

from lsq_ros.solver.incremental.groups import choose_factors
from lsq_ros.solver.incremental.memory import Handle, opened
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
def relinearize(handle: Handle, numbers: Floats) -> int:
    """Moves the stale variables' linearisation points to their estimates.

    Chooses the factors that need new models, and returns their number.
    """
    state = opened(handle)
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
    tally.updates += len(new) > 0
    choose_factors(state, factors_on(state, stale, new))
    return tally.chosen


@inlined
def model_size(dim: int) -> int:
    """The numbers in the model of a factor."""
    return (dim + 1) * (dim + 2) >> 1


@inlined
def model_row(model: Pointer, dim: int, r: int) -> Pointer:
    """A row of a model, to be indexed by column from `r` to `dim`."""
    return at(model, r * (2 * dim + 1 - r) >> 1)


@inlined
def _quadratic_form(model: Pointer, x: Pointer, dim: int) -> float:
    total = model_row(model, dim, dim)[dim]
    for r in range(dim):
        row = model_row(model, dim, r)
        beyond = row[dim]
        for c in range(r + 1, dim):
            beyond += row[c] * x[c]
        total += x[r] * (row[r] * x[r] + 2.0 * beyond)
    return total


@inlined
def _pair_form(model: Pointer, first: Pointer, second: Pointer, dim: int) -> float:
    """The same for a factor on two variables of one dim. If that is a constant, the loops unroll."""
    last = 2 * dim
    total = model_row(model, last, last)[last]
    for r in range(dim):
        upper = model_row(model, last, r)
        lower = model_row(model, last, dim + r)
        with_first = upper[last] + 0.5 * upper[r] * first[r]
        with_second = lower[last] + 0.5 * lower[dim + r] * second[r]
        for c in range(dim):
            with_first += upper[dim + c] * second[c]
            if c > r:
                with_first += upper[c] * first[c]
                with_second += lower[dim + c] * second[c]
        total += 2.0 * (first[r] * with_first + second[r] * with_second)
    return total


@inlined
def _modelled_cost(factor: Record, links: Records, models: Pointer, delta: Pointer, x: Pointer) -> float:
    model = at(models, factor.place)
    first = links[factor.first_link]
    if factor.arity == 2 and factor.dim == 2 * first.dim:
        second = links[factor.first_link + 1]
        if first.dim == 3:
            return _pair_form(model, at(delta, first.offset), at(delta, second.offset), 3)
        if first.dim == 6:
            return _pair_form(model, at(delta, first.offset), at(delta, second.offset), 6)
    count = 0
    for link in range(factor.first_link, factor.first_link + factor.arity):
        for scalar in range(links[link].offset, links[link].offset + links[link].dim):
            x[count] = delta[scalar]
            count = count + 1
    return _quadratic_form(model, x, count)


@compiled
def store_models(handle: Handle, start: int, chi2: Floats, H: Floats, b: Floats) -> None:
    """Gives the chosen factors from `start` on these linearisations as models, weighted by their kernels."""
    state = opened(handle)
    chosen = state.chosen[start : start + len(chi2)]
    tally = state.tally[0]
    factors = state.factors
    links = state.links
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
            for scalar in range(links[link].offset, links[link].offset + links[link].dim):
                row = model_row(model, dim, r)
                source = at(H, (index * dim + r) * dim)
                diagonal[scalar] -= row[r]
                for c in range(r, dim):
                    row[c] = weight * source[c] if valid else 0.0
                row[dim] = weight * b[index, r] if valid else 0.0
                diagonal[scalar] += row[r]
                r += 1
        model_row(model, dim, dim)[dim] = cost
        if chosen[index] >= tally.modelled:
            # What a new factor costs before the step, closely enough to judge the step by.
            factor.cost = _modelled_cost(factor, links, models, at(state.delta, 0), at(state.scratch, 0))
            factor.chi2 = chi2[index] if valid else 0.0
            tally.cost += factor.cost
            tally.chi2 += factor.chi2


@compiled
def store_costs(handle: Handle, start: int, chi2: Floats, threshold: float) -> None:
    """Records the chi2 at the estimate of the chosen factors from `start` on.

    Marks stale those whose model misses by `threshold` of a typical cost. A factor that turns invalid keeps its cost,
    so that this is no gain.
    """
    state = opened(handle)
    chosen = state.chosen[start : start + len(chi2)]
    tally = state.tally[0]
    factors = state.factors
    links = state.links
    variables = state.variables
    models = at(state.models, 0)
    delta = at(state.delta, 0)
    x = at(state.scratch, 0)
    largest = tally.chi2
    chi2_change = cost_change = miss_change = 0.0
    for index in range(len(chosen)):
        factor = factors[chosen[index]]
        valid = math.isfinite(chi2[index])
        cost = robustify(factor.code, factor.width, chi2[index])[0] if valid else factor.cost
        miss = cost - _modelled_cost(factor, links, models, delta, x) if valid else 0.0
        chi2_change += (chi2[index] if valid else 0.0) - factor.chi2
        cost_change += cost - factor.cost
        miss_change += miss - factor.miss
        factor.chi2 = chi2[index] if valid else 0.0
        factor.cost = cost
        factor.miss = miss
    tally.chi2 += chi2_change
    tally.cost += cost_change
    tally.miss += miss_change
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
